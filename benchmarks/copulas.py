"""The time of every copula and marginal family on two-moons, relative to `blocked`."""

import warnings
from functools import partial

import jaxabc
from benchmarks.timing import print_table, side_by_side
from jaxabc.samplers import Blocked

COPULAS = ["gaussian", "t"]
MARGINALS = ["triangular", "normal", "uniform", "logistic", "gumbel", "t", "mixed"]


def main() -> None:
    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    task = jaxabc.tasks.two_moons()
    run = partial(
        jaxabc.sample, model=task.model, observed=task.observed, progress=False, **task.settings
    )
    samplers = {f"{c} {m}": Blocked(copula=c, marginals=m) for c in COPULAS for m in MARGINALS}
    runs = {
        name: partial(run, sampler=s) for name, s in (samplers | {"blocked": Blocked()}).items()
    }
    times = side_by_side(runs, repeats=9)
    rows = (
        [c, *(f"{times[f'{c} {m}'] / times['blocked']:.2f}" for m in MARGINALS)] for c in COPULAS
    )
    print_table(["copula", *MARGINALS], rows)


if __name__ == "__main__":
    main()
