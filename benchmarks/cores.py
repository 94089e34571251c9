"""How many cores a simulator with a long loop keeps busy, with no setting."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax

import jaxabc
from benchmarks.timing import print_table, seconds


def busy(run: Callable[[jax.Array], Any]) -> str:
    """CPU time over wall time, once compiled."""
    run(jax.random.key(0))
    started = time.process_time()
    wall = seconds(lambda: run(jax.random.key(1)))
    return f"{(time.process_time() - started) / wall:.2f} ({wall:.0f} s)"


def diffusion(key: jax.Array, theta: jax.Array) -> jax.Array:
    """In a double well, by 100,000 Euler steps. It is seen ten times."""

    def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        return x + 1e-4 * (theta[0] + theta[1] * x - x**3) + 0.01 * jax.random.normal(key), None

    def interval(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        x = jax.lax.scan(step, x, jax.random.split(key, 10_000))[0]
        return x, x

    return jax.lax.scan(interval, 0.0, jax.random.split(key, 10))[1]


def row(name: str, model: jaxabc.Model, observed: Any, budget: int) -> list[str]:
    runs = (
        lambda key: jaxabc.simulate(key, model, budget).data,
        lambda key: jaxabc.sample(key, model, observed, max_simulations=budget),
        lambda key: jaxabc.infer(key, model, observed, max_simulations=budget),
    )
    return [name, f"{budget:,}", *map(busy, runs)]


def main() -> None:
    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    task = jaxabc.tasks.lotka_volterra()
    prior = jaxabc.Prior(lambda key: jax.random.normal(key, (2,)), lambda x: -(x @ x) / 2)
    observed = diffusion(jax.random.key(2), jax.numpy.ones(2))
    cases = [
        ("a diffusion", jaxabc.Model(prior, diffusion), observed, 10_000),
        ("Lotka-Volterra", task.model, task.observed, 50_000),
    ]
    header = ["simulator", "simulations", "simulate", "sample", "infer"]
    print_table(header, (row(*case) for case in cases))


if __name__ == "__main__":
    main()
