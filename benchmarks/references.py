"""The methods that the paper judges its samplers against. Each run is kept in a file."""

import time
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxabc
from benchmarks.abc_gibbs import abc_gibbs
from jaxabc.tasks import Task

KEY = jax.random.key(10**6)
BURN_IN = 20  # Sweeps of ABC-Gibbs.


class Draws(NamedTuple):
    points: np.ndarray  # A column for each parameter.
    weights: np.ndarray
    simulations: int
    seconds: float
    warning: str

    @classmethod
    def of(cls, run: Callable[[], Any]) -> "Draws":
        started = time.perf_counter()
        found = run()
        points, weights = flat(found.particles), np.asarray(found.weights, float)
        seconds = time.perf_counter() - started
        facts = found.num_simulations, seconds, found.warning or ""
        return cls(points, weights / weights.sum(), *facts)


def flat(particles: Any) -> np.ndarray:
    leaves = jax.tree.leaves(particles)
    return np.column_stack([np.reshape(x, (len(x), -1)) for x in leaves]).astype(float)


def folder(output: Path, study: str, task: Task) -> Path:
    """Where a study's runs are kept. Its own data and the authors' each have their own."""
    checksum = zlib.crc32(np.asarray(task.observed, np.float32).tobytes())
    path = output / f"{study}_{checksum:08x}"
    path.mkdir(parents=True, exist_ok=True)
    return path


def kept(file: Path, make: Callable[[], Draws]) -> Draws:
    if not file.exists():
        np.savez(file, **make()._asdict())
    with np.load(file) as stored:
        return Draws(**{name: x[()] for name, x in stored.items()})


def gibbs(task: Task, key: jax.Array, candidates: int, draws: int = 1000) -> Draws:
    started, sweeps = time.perf_counter(), BURN_IN + draws
    points = flat(abc_gibbs(key, task.model.simulator, task.observed, sweeps, candidates))[BURN_IN:]
    seconds = time.perf_counter() - started
    return Draws(points, np.full(draws, 1 / draws), sweeps * candidates, seconds, "")


def synthetic(task: Task, key: jax.Array, **options: Any) -> Draws:
    def run() -> jaxabc.Posterior:
        print(posterior := jaxabc.synthetic_likelihood(key, task.model, task.observed, **options))
        return posterior

    return Draws.of(run)


METHODS: dict[str, tuple[str, Callable[[Task, jax.Array], Draws]]] = {
    "boom_bust": ("semiBSL", partial(synthetic, method="semiparametric", max_simulations=10**7)),
    "g_and_k": ("ABC-Gibbs", partial(gibbs, candidates=10_000)),
    "cell_145": ("BSL", partial(synthetic, max_simulations=2 * 10**6)),
}


def reference(study: str, task: Task, output: Path) -> tuple[str, Draws]:
    name, method = METHODS[study]
    return name, kept(folder(output, study, task) / "reference.npz", partial(method, task, KEY))
