"""Time one entrant in this process, which may have nothing but that entrant installed.

Usage: ``python -m benchmarks.peers.worker NAME REPEATS OUTPUT``.
"""

import importlib
import json
import platform
import sys
import time
from pathlib import Path
from typing import Any

from .entrants import ENTRANTS
from .runners import Runner

PATIENCE = 60.0  # seconds of later calls after which no further one starts


def watch_compilations() -> list[float]:
    """A list that gains an item whenever JAX compiles, if the entrant uses JAX."""
    durations: list[float] = []

    def listen(event: str, seconds: float, **_: object) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            durations.append(seconds)

    if jax := sys.modules.get("jax"):
        jax.monitoring.register_event_duration_secs_listener(listen)
    return durations


def time_calls(run: Runner, repeats: int) -> list[dict[str, Any]]:
    """A first call and up to ``repeats`` later ones, each with a seed of its own."""
    compilations = watch_compilations()
    calls: list[dict[str, Any]] = []
    for seed in range(1 + repeats):
        compilations.clear()
        start = time.perf_counter()
        posterior = run(seed)
        seconds = time.perf_counter() - start
        calls.append(
            {
                "seconds": seconds,
                "compilations": len(compilations),
                "simulations": int(posterior.num_simulations),
                "particles": posterior.particles.tolist(),
                "weights": posterior.weights.tolist(),
            }
        )
        if sum(call["seconds"] for call in calls[1:]) > PATIENCE:
            break
    return calls


def main(name: str, repeats: str, output: str) -> None:
    entrant = ENTRANTS[name]
    module = importlib.import_module(f".runners.with_{entrant.library}", __package__)
    calls = time_calls(module.build(*entrant.arguments), int(repeats))
    backend = sys.modules.get("jax") or sys.modules["numpy"]
    stack = f"Python {platform.python_version()}, {backend.__name__} {backend.__version__}"
    Path(output).write_text(json.dumps({"stack": stack, "calls": calls}))


if __name__ == "__main__":
    main(*sys.argv[1:])
