"""Host simulators: how busy the workers are kept, and what the library costs for each draw."""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxabc
from benchmarks.timing import print_table

PRIOR = jaxabc.Prior(lambda key: 3 * jax.random.normal(key), lambda theta: -(theta**2) / 18)
BUDGET = {"max_simulations": 6000, "progress": False}
METHODS: dict[str, Callable[..., Any]] = {
    "sample": lambda *run: jaxabc.sample(*run, num_particles=200, **BUDGET),
    "sample, five thresholds": lambda *run: jaxabc.sample(
        *run, num_particles=200, thresholds=[1, 0.5, 0.25, 0.15, 0.1], **BUDGET
    ),
    "infer": lambda *run: jaxabc.infer(*run, **BUDGET),
}


def busy(method: str, workers: int, seeds: int, mean: float) -> list[object]:
    """The share of the workers' time that is spent in the simulator, over a whole call."""
    slept: list[float] = []

    def run(seed: int, pace: float) -> tuple[float, float]:
        def simulate(rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
            slept.append(seconds := mean * rng.lognormal(-0.5, 1))
            time.sleep(pace * seconds)
            return theta + rng.normal()

        slept.clear()
        with ThreadPoolExecutor(workers) as pool:
            model = jaxabc.Model(PRIOR, jaxabc.HostSimulator(simulate, executor=pool))
            started = time.perf_counter()
            METHODS[method](jax.random.key(seed), model, 1.0)
            seconds = time.perf_counter() - started
        return seconds, sum(slept) / workers / seconds

    run(0, pace=0)  # It compiles.
    seconds, shares = np.transpose([run(seed, pace=1) for seed in range(seeds)])
    spread = f"{shares.min():.0%} to {shares.max():.0%}"
    return [method, workers, f"{seconds.mean():.1f}", f"{shares.mean():.0%}", spread]


def overhead(name: str, particles: int) -> list[object]:
    """Of a vectorised simulator: a run's time, less that in the simulator and the summary."""
    own = [0.0]

    def simulate(rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        started = time.perf_counter()
        data = theta[:, None] + rng.normal(size=(len(theta), 2))
        own[0] += time.perf_counter() - started
        return data

    summary = None if name == "none" else lambda y: (y[0], y[1])
    model = jaxabc.Model(PRIOR, jaxabc.HostSimulator(simulate, vectorised=True), summary)
    rows, costs = np.zeros((300_000, 2)), []
    for seed in range(4):
        started, own[0] = time.perf_counter(), 0
        options = {"max_simulations": len(rows), "num_particles": particles, "progress": False}
        result = jaxabc.sample(jax.random.key(seed), model, [1.0, 1.0], **options)
        costs.append((time.perf_counter() - started - own[0]) / result.num_simulations)
    if summary is not None:
        listed, started = list(rows), time.perf_counter()
        for row in listed:
            summary(row)
        costs = [cost - (time.perf_counter() - started) / len(rows) for cost in costs]
    return [name, particles, f"{1e6 * np.median(costs[1:]):.2f}"]


def work(rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
    until = time.process_time() + 0.01
    while time.process_time() < until:  # A sleep would not compete for the cores.
        pass
    return theta + rng.normal()


def on_processes(workers: int) -> list[object]:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, spawn, spawn.Barrier(workers).wait) as pool:
        # A worker takes seconds to start, and a run would not wait for the second one.
        list(pool.map(int, range(workers)))
        model = jaxabc.Model(PRIOR, jaxabc.HostSimulator(work, executor=pool))
        options = {"num_particles": 200, "thresholds": [2.0, 1.0, 0.5], "progress": False}
        # One iteration compiles everything.
        jaxabc.sample(jax.random.key(0), model, 1.0, max_iterations=1, **options)
        started = time.perf_counter()
        result = jaxabc.sample(jax.random.key(0), model, 1.0, **options)
        seconds = time.perf_counter() - started
    overshoot = result.num_simulations / result.history.num_trials.sum() - 1
    return [workers, result.num_simulations, f"{overshoot:.1%}", f"{seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", nargs="*", type=int, default=[8, 64, 256])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--mean", type=float, default=0.5, help="of a call's seconds")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    runs = (
        busy(method, n, given.seeds, given.mean) for method in given.methods for n in given.workers
    )
    print_table(["method", "workers", "seconds", "busy", "over the seeds"], runs)
    runs = (overhead(name, n) for name in ("none", "a pair") for n in (1000, 200))
    print_table(["summary", "particles", "µs a draw"], runs)
    print_table(["processes", "simulations", "overshoot", "seconds"], map(on_processes, (1, 2)))


if __name__ == "__main__":
    main()
