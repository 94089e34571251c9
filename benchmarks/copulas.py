"""The time of every copula and marginal family on two-moons, relative to `blocked`."""

import warnings
from functools import partial

import jaxabc
from benchmarks.timing import print_table, side_by_side
from jaxabc.samplers import Blocked

COPULAS = ["gaussian", "t"]
MARGINALS = ["triangular", "normal", "uniform", "logistic", "gumbel", "t", "mixed"]


def row(copula: str) -> list[str]:
    """One copula at a time: the library keeps the compiled code of only 12 kinds of run."""
    task = jaxabc.tasks.two_moons()
    run = partial(
        jaxabc.sample, model=task.model, observed=task.observed, progress=False, **task.settings
    )
    samplers = {"blocked": Blocked()} | {m: Blocked(copula=copula, marginals=m) for m in MARGINALS}
    times = side_by_side({name: partial(run, sampler=s) for name, s in samplers.items()}, repeats=9)
    return [copula, *(f"{times[m] / times['blocked']:.2f}" for m in MARGINALS)]


def main() -> None:
    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    print_table(["copula", *MARGINALS], map(row, COPULAS))


if __name__ == "__main__":
    main()
