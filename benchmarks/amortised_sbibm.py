"""`amortise` on the sbibm tasks: one training for each, with no guidance."""

import argparse
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxabc
from benchmarks.c2st import c2st
from benchmarks.sbibm import errors
from benchmarks.sbibm_tasks import TASKS, load
from benchmarks.timing import print_table


def rows(given: argparse.Namespace) -> Iterator[list[object]]:
    scores = []
    for task in given.tasks:
        cases = [load(task, number, given.data) for number in given.observations]
        (training, drawing), started = jax.random.split(jax.random.key(0)), time.perf_counter()
        trained = jaxabc.amortise(
            training, cases[0][0], max_simulations=given.budget, progress=False
        )
        seconds = time.perf_counter() - started
        own = [c2st(exact, np.asarray(trained.sample(drawing, x, 10_000))) for _, x, exact in cases]
        judged = [errors(trained.posterior(drawing, x), exact) for _, x, exact in cases]
        scores.append(np.mean(own))
        warned = sum(x["warned"] for x in judged)
        held = np.mean([x["within the error"] for x in judged], axis=0)
        yield [task, f"{scores[-1]:.3f}", f"{seconds:.0f}", warned, *(f"{x:.0%}" for x in held)]
    yield ["mean", f"{np.mean(scores):.3f}", *[""] * 4]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the `tasks` folder of the sbibm package")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--budget", type=int, default=100_000)
    warnings.simplefilter("ignore", jaxabc.ABCWarning)  # They have a column.
    held = ["medians within the error", "widths within it"]
    print_table(["task", "score", "seconds", "warned", *held], rows(parser.parse_args()))


if __name__ == "__main__":
    main()
