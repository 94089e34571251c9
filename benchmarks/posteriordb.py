"""`infer` on the raw data of six posteriordb models, against their reference posteriors."""

import argparse
import itertools
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxabc
from benchmarks.posteriordb_models import PROBLEMS, load
from benchmarks.timing import print_table
from benchmarks.verdicts import LEVELS, verdict


def run(folder: Path, budget: int, name: str, seed: int) -> list[object]:
    problem, reference = load(name, folder)
    running, drawing = jax.random.split(jax.random.key(seed))
    started = time.perf_counter()
    posterior = jaxabc.infer(
        running, problem.model, problem.observed, max_simulations=budget, progress=False
    )
    seconds = time.perf_counter() - started
    draws = problem.reported(jax.device_get(posterior.sample(drawing, 10_000)))
    outcome = verdict(np.quantile(draws, LEVELS, axis=0), reference, bool(posterior.warning))
    codes = ", ".join(finding.code for finding in posterior.diagnostics)
    return [name, budget, seed, *outcome, f"{seconds:.0f}", codes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a clone of github.com/stan-dev/posteriordb")
    parser.add_argument("--models", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--budgets", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore", jaxabc.ABCWarning)  # They have a column.
    runs = itertools.product(given.budgets, given.models, range(given.seeds))
    header = ["model", "budget", "seed", "shift", "widths", "verdict", "seconds", "findings"]
    print_table(header, (run(given.data, *each) for each in runs))


if __name__ == "__main__":
    main()
