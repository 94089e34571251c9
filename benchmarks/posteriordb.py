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


def verdict(found: np.ndarray, reference: np.ndarray, has_warned: bool) -> list[str]:
    """From the 5%, 50% and 95% quantiles: the worst shift in sds, the widths, and a word."""
    width, true_width = found[2] - found[0], reference[2] - reference[0]
    gaps, ratios = np.abs(found[1] - reference[1]), width / true_width
    shift = np.max(gaps / (true_width / 3.29))
    is_right = shift <= 0.5 and ratios.min() >= 0.75 and ratios.max() <= 1.35
    misleads = not has_warned and (ratios.min() < 0.7 or np.any(gaps > width / 2))
    word = "right" if is_right else "misleads" if misleads else "not right"
    return [f"{shift:.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}", word]


def run(folder: Path, budget: int, name: str, seed: int) -> list[object]:
    problem, reference = load(name, folder)
    running, drawing = jax.random.split(jax.random.key(seed))
    started = time.perf_counter()
    posterior = jaxabc.infer(
        running, problem.model, problem.observed, max_simulations=budget, progress=False
    )
    seconds = time.perf_counter() - started
    draws = problem.reported(jax.device_get(posterior.sample(drawing, 10_000)))
    outcome = verdict(
        np.quantile(draws, [0.05, 0.5, 0.95], axis=0), reference, bool(posterior.warning)
    )
    return [name, budget, seed, *outcome, f"{seconds:.0f}", (posterior.warning or "")[:40]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a clone of github.com/stan-dev/posteriordb")
    parser.add_argument("--models", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--budgets", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--seeds", type=int, default=5)
    given = parser.parse_args()
    warnings.simplefilter("ignore", jaxabc.ABCWarning)  # They have a column.
    runs = itertools.product(given.budgets, given.models, range(given.seeds))
    header = ["model", "budget", "seed", "shift", "widths", "verdict", "seconds", "warning"]
    print_table(header, (run(given.data, *each) for each in runs))


if __name__ == "__main__":
    main()
