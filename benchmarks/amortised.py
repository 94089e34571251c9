"""`amortise` on a study of thirty data sets, beside sbi's NPE, and at ten times the budget."""

import argparse
import multiprocessing
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.distributions import biject_to

import jaxabc
from benchmarks.amortised_models import PROBLEMS, race, references
from benchmarks.references import flat
from benchmarks.timing import peak_gigabytes, print_table, seconds
from benchmarks.verdicts import LEVELS, verdict, within_error

KEY, OTHER = jax.random.key(0), jax.random.key(10**6)
JUDGED = ["right", "median of the worst shifts", "widths"]


def cpu_seconds(function: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return jax.block_until_ready(function()), time.process_time() - started


def judged(draws: list[np.ndarray], exact: list[np.ndarray]) -> list[str]:
    """The widths are the central 90% of all parameters' ratios."""
    found, truth = np.quantile(draws, LEVELS, axis=1).swapaxes(0, 1), np.array(exact)
    shifts, _, words = zip(*map(verdict, found, truth, [False] * len(exact)), strict=True)
    low, high = np.quantile(np.ptp(found, axis=1) / np.ptp(truth, axis=1), [0.05, 0.95])
    right, shift = f"{words.count('right')} of {len(exact)}", np.median(np.float64(shifts))
    return [right, f"{shift:.2f}", f"{low:.2f} to {high:.2f}"]


def study(given: argparse.Namespace) -> None:
    problem = race()
    model = jaxabc.Model(problem.prior, problem.simulate)
    people = jaxabc.simulate(OTHER, model, 30, progress=False)
    lengths = np.random.default_rng(0).integers(80, 401, 30)
    padded = np.where(np.c_[:400] < lengths[:, None, None], people.data, np.nan)
    data = [rows[:length] for rows, length in zip(people.data, lengths, strict=True)]
    options = {"max_simulations": 20_000, "progress": False}
    unit = cpu_seconds(lambda: jaxabc.infer(KEY, model, people.data[0], **options))[1]

    def row(around: Any) -> list[object]:
        trained, taken = cpu_seconds(
            lambda: jaxabc.amortise(KEY, model, around=around, progress=False)
        )
        posteriors = [trained.posterior(KEY, x) for x in data]
        held = sum(
            np.array(within_error(x.table(), y)) for x, y in zip(posteriors, exact, strict=True)
        )
        found = judged([flat(x.particles) for x in posteriors], exact)
        costs = f"{taken:.0f}", f"{taken / unit:.1f}"
        warned = sum(bool(x.warning) for x in posteriors)
        return [bool(around), *found, warned, *(f"{x / 120:.0%}" for x in held), *costs]

    exact = list(references(problem, people.parameters, padded))
    errors = ["warned", "medians within the error", "widths within it"]
    header = ["guided", *JUDGED, *errors, "CPU seconds", "over one infer's"]
    print_table(header, map(row, [data, None]))


def beside_npe(name: str, python: Path) -> Iterator[list[object]]:
    problem = PROBLEMS[name]()
    model = jaxabc.Model(problem.prior, problem.simulate)
    table, tests = (
        jaxabc.simulate(*x, progress=False) for x in [(KEY, model, 20_000), (OTHER, model, 20)]
    )
    exact = list(references(problem, tests.parameters, tests.data))
    options = {"simulations": table, "max_simulations": 0, "progress": False}
    trained, taken = cpu_seconds(lambda: jaxabc.amortise(KEY, model, **options))
    many = jax.jit(jax.vmap(lambda data: trained.sample(KEY, data, 1000)))
    seconds(lambda: many(tests.data))
    rate = 20 / cpu_seconds(lambda: many(tests.data))[1]
    draws = [flat(trained.sample(KEY, x, 4000)) for x in tests.data]
    yield [name, "jaxabc", *judged(draws, exact), f"{taken:.0f}", f"{rate:.0f}"]

    # Both libraries learn the parameters without their bounds.
    links = {k: jax.vmap(biject_to(law.support)) for k, law in problem.prior.items()}
    free = {k: biject_to(law.support).inv(table.parameters[k]) for k, law in problem.prior.items()}
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "given.npz"), Path(folder, "found.npz")
        np.savez(files[0], theta=flat(free), x=table.data, observed=tests.data)
        script = Path(__file__).parent / "peers" / "npe.py"
        subprocess.run(
            [python, "-P", script, name, *files], check=True, capture_output=True, cwd=folder
        )
        theirs = dict(np.load(files[1]))
    unravel = jax.vmap(ravel_pytree({k: x[0] for k, x in free.items()})[1])
    draws = [flat({k: links[k](x) for k, x in unravel(each).items()}) for each in theirs["draws"]]
    yield [name, "sbi", *judged(draws, exact), f"{theirs['seconds']:.0f}", f"{theirs['rate']:.0f}"]


def peers(given: argparse.Namespace) -> None:
    rows = (row for name in given.problems for row in beside_npe(name, given.python.absolute()))
    print_table(["problem", "library", *JUDGED, "CPU seconds", "posteriors a second"], rows)


def measure(budget: int) -> list[str]:
    problem = race()
    model = jaxabc.Model(problem.prior, problem.simulate)
    taken = seconds(lambda: jaxabc.amortise(KEY, model, max_simulations=budget, progress=False))
    return [
        f"{budget:,}",
        f"{3200 * budget / 2**30:.1f}",
        f"{peak_gigabytes():.1f}",
        f"{taken:.0f}",
    ]


def memory(given: argparse.Namespace) -> None:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        header = ["simulations", "GB simulated", "GB at the peak", "seconds"]
        print_table(header, pool.map(measure, [100_000, 1_000_000]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = parser.add_subparsers(required=True)
    for part in study, memory, peers:
        (own := parts.add_parser(part.__name__)).set_defaults(run=part)
    own.add_argument("python", type=Path, help="the Python of an environment that has sbi")
    own.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    warnings.simplefilter("ignore", jaxabc.ABCWarning)  # They have a column.
    (given := parser.parse_args()).run(given)


if __name__ == "__main__":
    main()
