"""How well `impute` finds one hidden number behind a series, against its posterior on a grid.

It calls the learner directly, so that one training serves many data sets.
"""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import signal, special, stats

from benchmarks.timing import print_table
from jaxabc._imputing.learning import learn
from jaxabc._imputing.variables import variables_of

DAYS, DATA_SETS, DRAWS = np.arange(80), 100, 1000


class Problem(NamedTuple):
    grid: np.ndarray  # The number's values, which are equally likely.
    parameter: Any  # Its posterior.
    shocks: Callable[[Any, Any], Any]  # From the parameter and the number, each day's distribution.
    memory: float = 0.0  # A reading is its shock, plus so much of the reading before.


_CHANGES = np.arange(5.0, 75)
PROBLEMS = {
    "mean changes": Problem(_CHANGES, stats.norm(1, 0.2), lambda a, x: stats.norm(a * (x <= DAYS))),
    "rate changes": Problem(
        _CHANGES, stats.norm(1, 0.15), lambda a, x: stats.poisson(np.where(x <= DAYS, a, 3))
    ),
    "spread changes": Problem(
        _CHANGES, stats.norm(2.5, 0.2), lambda a, x: stats.norm(0, np.where(x <= DAYS, a, 1))
    ),
    "peak": Problem(
        np.linspace(5, 75, 281),
        stats.norm(3, 0.4),
        lambda a, x: stats.poisson(1 + a * np.exp(-((DAYS - x) ** 2) / 32)),
    ),
    "scale": Problem(
        np.linspace(-1, 1, 201),
        stats.norm(1, 0.2),
        lambda a, x: stats.norm(a, np.exp(x + 0 * DAYS)),
    ),
    "start of growth": Problem(
        np.linspace(5, 60, 221),
        stats.norm(0.15, 0.02),
        lambda a, x: stats.poisson(1 + np.exp(a * np.minimum(DAYS - x, 25))),
    ),
    # These were written after the design was fixed.
    "period": Problem(
        np.linspace(10, 30, 401),
        stats.norm(0.6, 0.1),
        lambda a, x: stats.norm(a * np.sin(2 * np.pi * DAYS / x)),
    ),
    "half-life": Problem(
        np.linspace(5, 40, 351),
        stats.norm(6, 0.5),
        lambda a, x: stats.poisson(a * 0.5 ** (DAYS / x)),
    ),
    "trend starts": Problem(
        _CHANGES, stats.norm(0.04, 0.005), lambda a, x: stats.norm(a * np.maximum(DAYS - x, 0)), 0.6
    ),
}


def simulated(rng: np.random.Generator, problem: Problem, n: int) -> np.ndarray:
    """Rows for the parameter, the number and each day."""
    parameter, number = problem.parameter.rvs(n, random_state=rng), rng.choice(problem.grid, n)
    shocks = problem.shocks(parameter[:, None], number[:, None]).rvs(random_state=rng)
    readings = signal.lfilter([1], [1, -problem.memory], shocks.astype(float))
    return np.vstack([parameter, number, readings.T], dtype=np.float32)


def shift_and_width(problem: Problem, data: np.ndarray, draws: np.ndarray) -> tuple[float, float]:
    each = problem.shocks(data[0], problem.grid[:, None])
    shocks = signal.lfilter([1, -problem.memory], [1], data[2:])
    logs = each.logpmf(shocks) if hasattr(each.dist, "pmf") else each.logpdf(shocks)
    chances = special.softmax(logs.sum(axis=1))
    mean = chances @ problem.grid
    sd = np.sqrt(chances @ (problem.grid - mean) ** 2)
    return abs(draws.mean() - mean) / sd, draws.std() / sd


def scored(problem: Problem, budget: int) -> str:
    rng, (learning, drawing) = np.random.default_rng(1), jax.random.split(jax.random.key(0))
    tests, values = (simulated(rng, problem, n) for n in (DATA_SETS, budget))
    variables, is_missing = variables_of([(), (), DAYS.shape]), np.arange(len(values)) == 1
    imputers = learn(learning, values, variables, is_missing)
    draws = imputers.fill(drawing, tests.repeat(DRAWS, axis=1))[1].reshape(DATA_SETS, DRAWS)
    pairs = zip(tests.T, draws, strict=True)
    shifts, widths = np.transpose([shift_and_width(problem, *pair) for pair in pairs])
    right = np.sum((shifts < 0.5) & (widths > 0.75) & (widths < 1.35))
    return f"{right}; {np.median(shifts):.2f}; {np.median(widths):.2f}; {np.sum(widths < 0.7)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", nargs="+", type=int, default=[20_000, 10_000, 3000])
    budgets = parser.parse_args().budgets
    print(f"Of {DATA_SETS} data sets: right; median shift; median width; under 0.7 times as wide")
    rows = ([name, *(scored(x, budget) for budget in budgets)] for name, x in PROBLEMS.items())
    print_table(["problem", *(f"{budget:,} simulations" for budget in budgets)], rows)


if __name__ == "__main__":
    main()
