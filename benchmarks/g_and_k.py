"""The defaults and `refine` on the g-and-k study: errors, and the honesty of the intervals."""

import argparse
from pathlib import Path

import jax
import numpy as np

import jaxabc
from benchmarks.studies import load_task


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the authors' data as CSV")
    parser.add_argument("--budget", type=int, default=100_000)
    arguments = parser.parse_args()
    task, keys = load_task("g_and_k", arguments.data), jax.random.split(jax.random.key(0), 3)
    result = jaxabc.sample(keys[0], task.model, task.observed, max_simulations=arguments.budget)
    draws = np.asarray(
        jaxabc.refine(keys[1], task.model, result).sample(keys[2], 4000)["locations"]
    )
    truth = np.asarray(jaxabc.tasks.g_and_k().true_parameters["locations"])
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    errors = draws.mean(0) - truth
    print(f"Mean sd: {result.std()['locations'].mean():.3f}, and {draws.std(0).mean():.4f} refined")
    print(f"Largest error: {np.abs(errors).max():.4f}")
    print(f"Root mean square of error / sd: {np.sqrt(np.mean(errors**2 / draws.var(0))):.2f}")
    print(f"90% intervals that hold the truth: {np.sum((low < truth) & (truth < high))} of 20")


if __name__ == "__main__":
    main()
