"""Time and memory of `infer` at ten times the budget, the data or the parameters.

Each case has a process of its own. Time includes compiling.
"""

import argparse
import itertools
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import random

import jaxabc
from benchmarks.timing import peak_gigabytes, print_table, seconds

Simulator = Callable[[jax.Array, jax.Array], jax.Array]


def regression(num_parameters: int, size: int) -> Simulator:
    design = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, size), num_parameters - 2)
    return lambda key, theta: design @ theta[:-1] + jnp.exp(theta[-1]) * random.normal(key, (size,))


def habit(num_parameters: int, size: int) -> Simulator:
    """Choices that lean on a fading memory of the earlier ones. They need a trained summary."""

    def simulate(key: jax.Array, theta: jax.Array) -> jax.Array:
        def step(memory: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
            choice = jnp.sign(theta[0] / 4 - 3 * theta[1] * memory + noise)
            return memory + jax.nn.sigmoid(theta[2] - 2) * (choice - memory), choice

        return jax.lax.scan(step, 0.0, random.logistic(key, (size,)))[1]

    return simulate


# With the number of parameters, and the numbers in a data set.
CASES = [
    *[(regression, 3, size) for size in (100, 1000, 10_000)],
    (regression, 30, 200),
    *[(habit, 3, size) for size in (200, 2000)],
]


def measure(budget: int, make: Callable[..., Simulator], d: int, size: int) -> list[str]:
    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    model = jaxabc.Model(dist.Normal(jnp.zeros(d), 2.0), simulate := make(d, size))
    observed = simulate(random.key(1), jnp.ones(d))
    options = {"max_simulations": budget, "progress": False}
    taken = seconds(lambda: jaxabc.infer(random.key(0), model, observed, **options))
    case = [make.__name__, f"{budget:,}", str(d), f"{size:,}"]
    return [*case, f"{taken:.0f}", f"{peak_gigabytes():.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", nargs="+", type=int, default=[10_000, 100_000])
    cases = itertools.product(parser.parse_args().budgets, CASES)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        rows = (pool.submit(measure, budget, *case).result() for budget, case in cases)
        print_table(["model", "simulations", "parameters", "numbers", "seconds", "GB"], rows)


if __name__ == "__main__":
    main()
