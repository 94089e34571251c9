"""Simulating many times at each of some points, and counting the calls."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._model.space import evaluate
from jaxabc._numerics import hardware, random
from jaxabc._numerics.batching import padded_size
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.table import count_failed
from jaxabc._synthetic.stepping import keys_of


class Repeater:
    def __init__(self, backend: Backend, budget: int):
        assert backend.observed is not None
        self.backend, self.budget = backend, budget
        self.model, self.observed, self.driver = backend.model, backend.observed, backend.driver
        self.num_simulations = self.num_failed = 0
        # An outside program may name its files by its seed, or have one for a whole batch.
        is_compiled = self.model.simulator is not None
        self.may_repeat_keys = is_compiled and random.is_per_draw(self.model.key_kind)
        # A compiled simulator does whole batches, of one size so that it compiles once.
        device = hardware.in_use()
        size = np.clip(budget // (200 if device.has_large_batches else 1000), 8, device.batch)
        self.batch = padded_size(int(size), len(self.driver.devices) or 1)

    def __call__(
        self, key: Array, points: np.ndarray, size: int, seeds: Any = None, batch: int = 0
    ) -> np.ndarray:
        """Flat summaries, of shape (points, size, entries).

        `seeds` has a row of blocks for each point. Without it, the points share their random
        numbers if they may.
        """
        if seeds is None:
            seeds = np.arange(len(points), dtype=np.int32)[:, None] * (not self.may_repeat_keys)
        model, wanted, real = self.model, len(points) * size, self.observed.summaries.dtype
        batch = batch or self.batch
        total = wanted if model.simulator is None else padded_size(wanted, batch)

        def draw(first: int) -> tuple[Any, Any]:
            rows = first + np.arange(batch)
            at, numbers = np.minimum(rows // size, len(points) - 1), rows % size
            own = seeds[at, numbers % seeds.shape[1]]
            keys = keys_of(key, own, numbers, kind=model.key_kind)
            return keys, evaluate(model.prior.space, points[at])[0]

        pieces = [np.zeros((0, self.observed.layout.size), real)]
        for piece in self.backend.start(draw, range(total), batch, {}):
            pieces.append(piece)
            self.count(len(piece), 0)
        with np.errstate(over="ignore"):
            summaries = np.concatenate(jax.device_get(pieces), dtype=real)
        self.count(0, count_failed(summaries))
        return summaries[:wanted].reshape(len(points), size, summaries.shape[1])

    def count(self, simulations: int, failures: int) -> None:
        self.num_simulations += int(simulations)
        self.num_failed += int(failures)
        self.driver.show(self.num_simulations, self.budget)
