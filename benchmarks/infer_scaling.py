"""Time and memory of `infer` at ten times the budget, the data or the parameters.

Each case is a polynomial regression, in a process of its own. Time includes compiling.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks.timing import peak_gigabytes, print_table, seconds

# Parameters, and numbers in a data set.
SHAPES = [(3, 100), (3, 1000), (3, 10_000), (30, 200)]
CASES = [(budget, *shape) for shape in SHAPES for budget in (10_000, 100_000)]


def measure(budget: int, num_parameters: int, size: int) -> list[str]:
    design = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, size), num_parameters - 2)

    def simulate(key: jax.Array, theta: jax.Array) -> jax.Array:
        return design @ theta[:-1] + jnp.exp(theta[-1]) * jax.random.normal(key, (size,))

    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    model = jaxabc.Model(dist.Normal(jnp.zeros(num_parameters), 2.0), simulate)
    observed = simulate(jax.random.key(1), jnp.ones(num_parameters))
    options = {"max_simulations": budget, "progress": False}
    taken = seconds(lambda: jaxabc.infer(jax.random.key(0), model, observed, **options))
    gigabytes = peak_gigabytes()
    return [f"{budget:,}", str(num_parameters), f"{size:,}", f"{taken:.0f}", f"{gigabytes:.1f}"]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = (pool.submit(measure, *case).result() for case in CASES)
        print_table(["simulations", "parameters", "numbers in a data set", "seconds", "GB"], rows)


if __name__ == "__main__":
    main()
