"""Timing on a noisy machine, and printing the outcome."""

import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def side_by_side(runs: Mapping[str, Callable[[jax.Array], Any]], repeats: int) -> dict[str, float]:
    """Median seconds once compiled. The runs take turns, so that all meet the same noise."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for seed in range(repeats + 1):
        key = jax.random.key(seed)
        for name, run in runs.items():
            times[name].append(seconds(lambda run=run, key=key: run(key)))
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def peak_gigabytes() -> float:
    """Of this process."""
    import resource  # Only Unix has it.

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**30 if sys.platform == "darwin" else 2**20)


def print_table(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    print("\n|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
