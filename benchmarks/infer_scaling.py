"""Time and memory of `infer` at ten times the budget, and at ten times the data.

Each case is a regression with three parameters, in a process of its own. Time includes compiling.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

import jaxabc
from benchmarks.timing import peak_gigabytes, print_table, seconds

CASES = [(budget, size) for size in (100, 1000, 10_000) for budget in (10_000, 100_000)]


def measure(budget: int, size: int) -> list[str]:
    def simulate(key: jax.Array, theta: jax.Array) -> jax.Array:
        line = theta[0] + theta[1] * jnp.linspace(-1, 1, size)
        return line + jnp.exp(theta[2]) * jax.random.normal(key, (size,))

    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    model = jaxabc.Model(dist.Normal(jnp.zeros(3), 2.0), simulate)
    observed = simulate(jax.random.key(1), jnp.ones(3))
    options = {"max_simulations": budget, "progress": False}
    taken = seconds(lambda: jaxabc.infer(jax.random.key(0), model, observed, **options))
    return [f"{budget:,}", f"{size:,}", f"{taken:.0f}", f"{peak_gigabytes():.1f}"]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = (pool.submit(measure, *case).result() for case in CASES)
        print_table(["simulations", "numbers in a data set", "seconds", "GB"], rows)


if __name__ == "__main__":
    main()
