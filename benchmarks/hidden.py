"""`impute` against exact smoothing on a grid."""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxabc
from benchmarks.hidden_models import DEVELOPED_ON, HELD_OUT, Problem
from benchmarks.timing import print_table

PROBLEMS = DEVELOPED_ON | HELD_OUT


def observed_of(problem: Problem) -> dict[str, np.ndarray]:
    readings = problem.simulate(jax.random.key(2026), problem.truth)["reading"]
    readings = np.where(problem.is_read, np.asarray(readings, float), np.nan)
    return {"state": np.full(len(readings), np.nan), "reading": readings}


def filtered(problem: Problem, readings: np.ndarray, theta: Any) -> tuple[float, Any, Any]:
    """The log likelihood; each day's chances of the states, given the days so far; the steps."""
    steps, likelihoods = problem.chain(readings, *theta)
    steps = np.broadcast_to(steps, (len(readings), *steps.shape[-2:]))
    chances, total = [problem.start], 0.0
    for step, likelihood, reading in zip(steps, likelihoods, readings, strict=True):
        joint = chances[-1] @ step * (1 if np.isnan(reading) else likelihood) + 1e-300
        total += np.log(joint.sum())
        chances.append(joint / joint.sum())
    return total, chances[1:], steps


def exact(problem: Problem, readings: np.ndarray, n: int = 20_000) -> np.ndarray:
    """Paths that are drawn backwards in time, each with its parameters from a grid."""
    axes = [np.linspace(*ends, 81)[1::2] for ends in problem.ranges.values()]
    grid, rng, paths = np.array(list(itertools.product(*axes))), np.random.default_rng(0), []
    logs = np.array([filtered(problem, readings, theta)[0] for theta in grid])
    counts = rng.multinomial(n, np.exp(logs - np.logaddexp.reduce(logs)))
    for theta, count in zip(grid[counts > 0], counts[counts > 0], strict=True):
        _, chances, steps = filtered(problem, readings, theta)
        path, onward = [], np.ones((count, 1))
        for chance, step in zip(chances[::-1], steps[::-1], strict=True):
            sums = np.cumsum(chance * onward, axis=1)
            path.append(np.sum(sums < rng.random((count, 1)) * sums[:, -1:], axis=1))
            onward = step[:, path[-1]].T
        paths.append(problem.states[np.transpose(path[::-1])])
    return np.vstack(paths)


def compared(draws: np.ndarray, reference: np.ndarray) -> list[str]:
    """The worst shift of a mean; the widths of each day, and of the daily changes; a verdict."""
    draws, reference = draws.astype(float), reference.astype(float)
    shift = np.max(np.abs(draws.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0))
    # The sd of a count that is all but certain rests on a handful of draws.
    widths = (draws.std(axis=0) / reference.std(axis=0))[reference.std(axis=0) > 0.15]
    changes = np.sqrt(np.diff(draws).var(axis=0).sum() / np.diff(reference).var(axis=0).sum())
    is_right = shift < 0.5 and widths.min() > 0.75 and widths.max() < 1.35
    figures = f"{shift:.2f}", f"{widths.min():.2f} to {widths.max():.2f}", f"{changes:.2f}"
    return [*figures, "right" if is_right else "wrong"]


def imputed(name: str, budgets: list[int]) -> Iterator[list[object]]:
    observed = observed_of(problem := PROBLEMS[name]())
    model, key = jaxabc.Model(problem.prior, problem.simulate), jax.random.key(0)
    reference = exact(problem, observed["reading"])
    posterior = jaxabc.infer(key, model, observed, max_simulations=20_000, progress=False)
    for budget in budgets:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxabc.ABCWarning)
            options = {"max_simulations": budget, "progress": False}
            draws = np.asarray(
                jaxabc.impute(key, model, posterior, observed, 4000, **options)["state"]
            )
        warns = any(x.category is jaxabc.ABCWarning for x in caught)
        yield [name, f"{budget:,}", *compared(draws, reference), "yes" * warns]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--budgets", nargs="+", type=int, default=[20_000, 1000])
    given = parser.parse_args()
    header = ["problem", "simulations", "shift", "widths", "changes", "verdict", "warns"]
    print_table(header, (row for name in given.problems for row in imputed(name, given.budgets)))


if __name__ == "__main__":
    main()
