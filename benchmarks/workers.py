"""A 10 ms NumPy simulator on one worker process and on two."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxabc
from benchmarks.timing import print_table


def simulate(rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
    until = time.process_time() + 0.01
    while time.process_time() < until:  # Real work: a sleep would not compete for the cores.
        pass
    return theta + rng.normal()


def main() -> None:
    prior = jaxabc.Prior(jax.random.normal, lambda theta: -(theta**2) / 2)

    def run(workers: int) -> tuple[float, jaxabc.Result]:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            model = jaxabc.Model(prior, jaxabc.HostSimulator(simulate, executor=pool))
            options = {"num_particles": 200, "thresholds": [2.0, 1.0, 0.5], "progress": False}
            # One iteration compiles everything and starts the workers.
            jaxabc.sample(jax.random.key(0), model, 1.0, max_iterations=1, **options)
            started = time.perf_counter()
            result = jaxabc.sample(jax.random.key(0), model, 1.0, **options)
            return time.perf_counter() - started, result

    (one, result), (two, _) = run(1), run(2)
    overshoot = result.num_simulations / result.history.num_trials.sum() - 1
    row = [
        result.num_simulations,
        f"{overshoot:.1%}",
        f"{one:.1f}",
        f"{two:.1f}",
        f"{one / two:.2f}",
    ]
    print_table(["simulations", "overshoot", "one worker, s", "two, s", "speed-up"], [row])


if __name__ == "__main__":
    main()
