"""The two ways to fill a round from the host: in compiled stretches, or by calling Python."""

import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._driver import compiled
from jaxabc._driver.watch import Watch
from jaxabc._engine.fill import Round
from jaxabc._engine.settings import Settings
from jaxabc._model.host_simulation import host_summaries
from jaxabc._numerics import counts
from jaxabc._numerics.bundle import Bundle
from jaxabc._results.result import Provenance

# Compiled code cannot be interrupted, so it is given about this many seconds at a time.
_STRETCH = 0.1
# The share of an iteration's trials that a host simulator may run beyond the last one needed.
_OVERSHOOT = 0.04


class CompiledRoute:
    def __init__(self, bundle: Bundle, origin: Provenance, watch: Watch):
        self._bundle, self._kind, self._watch = bundle, origin.key_kind, watch
        self._batch_size, self._batches_at_a_time = bundle.tree.batch_size, 1
        self.unrecorded = 0

    def fill(self, round_: Round, most_simulations: float = np.inf) -> Round:
        most = most_simulations / self._batch_size
        done = int(round_.batches)
        # A new proposal can make the simulator much slower.
        self._batches_at_a_time = max(self._batches_at_a_time // 16, 1)
        while done < most:
            self._watch.check_time()
            started = time.perf_counter()
            batches = np.int32(min(self._batches_at_a_time, most - done))
            round_, is_open = compiled.fill(self._bundle, round_, self._kind, batches)
            # Waiting here, in Python, is what lets Ctrl-C through.
            is_open = bool(is_open)
            self._watch.saw(round_)
            ran, done = int(round_.batches) - done, int(round_.batches)
            if ran:
                rate = ran / (time.perf_counter() - started)
                size = min(max(int(_STRETCH * rate), 1), 16 * self._batches_at_a_time, 2**20)
                self._batches_at_a_time = int(self._watch.agreed(size))
            if not is_open:
                break
        return round_

    def replay(self, key_data: Any, points: Array) -> np.ndarray:
        keys = jax.random.wrap_key_data(key_data, impl=self._kind)
        return np.asarray(compiled.simulate(self._bundle, keys, points))


class HostRoute:
    def __init__(self, bundle: Bundle, origin: Provenance, watch: Watch):
        self._bundle, self._kind, self._watch = bundle, origin.key_kind, watch
        self._settings: Settings = bundle.tree
        self._labels = origin.labels
        self.unrecorded = 0  # Simulations that came back from a batch cut short.

    def fill(self, round_: Round, most_simulations: float = np.inf) -> Round:
        settings = self._settings
        while most_simulations > 0:
            round_, keys, points, is_open = compiled.propose(self._bundle, round_, self._kind)
            if not is_open:
                break
            count = self._count(round_, most_simulations)
            summaries = np.zeros((settings.batch_size, settings.distance.layout.size))
            self._watch.check_time()
            for row in self._simulate(jax.random.key_data(keys), points, count):
                summaries[self.unrecorded] = row
                self.unrecorded += 1
                self._watch.check_time()
            round_ = compiled.absorb(self._bundle, round_, keys, points, summaries, np.int32(count))
            self.unrecorded = 0
            self._watch.saw(round_)
            most_simulations -= count
        return round_

    def replay(self, key_data: Any, points: Array) -> np.ndarray:
        return np.array(list(self._simulate(key_data, points, len(points))))

    def _count(self, round_: Round, most: float) -> int:
        """As many as cannot overshoot, or a small share of the trials so far."""
        settings = self._settings
        missing = int(round_.wanted) - int(round_.filled)
        draws = max(missing, int(_OVERSHOOT * counts.value(round_.trials)))
        left = counts.value(settings.budget) - counts.value(round_.ledger.simulations)
        count = int(min(draws * settings.repeats, settings.batch_size, left, most))
        return count - count % settings.repeats

    def _simulate(self, key_data: Any, points: Array, count: int) -> Any:
        thetas = compiled.evaluate(self._bundle, points)[0]
        seeds, thetas = jax.tree.map(lambda x: np.array(x)[:count], (key_data, thetas))
        model, layout = self._settings.model, self._settings.distance.layout
        return host_summaries(model, layout, self._labels, seeds, thetas)
