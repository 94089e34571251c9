"""How many cores a simulator with a long loop keeps busy, with no setting."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax

import jaxabc
from benchmarks.timing import print_table, seconds


def busy(name: str, run: Callable[[jax.Array], Any]) -> list[str]:
    """CPU time over wall time, once compiled."""
    run(jax.random.key(0))
    started = time.process_time()
    wall = seconds(lambda: run(jax.random.key(1)))
    return [name, f"{wall:.1f}", f"{(time.process_time() - started) / wall:.2f}"]


def main() -> None:
    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    task, budget = jaxabc.tasks.lotka_volterra(), {"max_simulations": 50_000}
    runs = {
        "simulate": lambda key: jaxabc.simulate(key, task.model, 50_000).data,
        "sample": lambda key: jaxabc.sample(key, task.model, task.observed, **budget),
        "infer": lambda key: jaxabc.infer(key, task.model, task.observed, **budget),
    }
    header = ["Lotka-Volterra, 50,000 simulations", "seconds", "busy cores"]
    print_table(header, (busy(*each) for each in runs.items()))


if __name__ == "__main__":
    main()
