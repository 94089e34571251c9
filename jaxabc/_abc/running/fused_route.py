"""Filling a round in compiled stretches, with the host in charge between them."""

import contextlib
import time
from typing import Any, NamedTuple

import numpy as np

from jaxabc._abc.engine.round import Plan, Tally
from jaxabc._abc.engine.settings import Batches, Settings
from jaxabc._abc.running import pieces
from jaxabc._abc.running.pieces import Status
from jaxabc._compiling.cache import Bound
from jaxabc._driver.driver import Driver
from jaxabc._model.probe import Probe

# Compiled code cannot be interrupted, so it is given about this many seconds at a time.
_STRETCH = 0.1


class Stretch(NamedTuple):
    """Simulations that were asked of the device, which may still be running them."""

    tally: Tally
    status: Any
    started: float
    most: int = 0  # Batches.


class Paused(NamedTuple):
    """A round from which one can go on."""

    plan: Plan
    tally: Tally
    rows: dict[int, np.ndarray]  # A host simulator's finished ones that the tally lacks.
    probe: Probe


class FusedRoute:
    def __init__(self, settings: Settings, batches: Batches, driver: Driver):
        self._settings, self._batches, self._driver = settings, batches, driver
        self._batches_at_a_time, self._seen_at = 1, 0.0
        self._calls_back = any(p.calls_back for p in batches.simulator if p)
        self._latest: Stretch | None = None
        self._seen: Status | None = None
        self._paused: Paused | None = None

    def paused(self) -> Paused | None:
        """The round, between two stretches."""
        return self._paused

    @property
    def can_run_ahead(self) -> bool:
        """Not if Ctrl-C would have to wait, or if a callback could raise out of turn."""
        return self._batches_at_a_time >= 16 and not self._calls_back

    def spent(self) -> Status | None:
        """The counts so far, once the device has done all that was asked of it."""
        with contextlib.suppress(Exception):  # The stretch may be what failed.
            self._seen = self._latest and Status.read(self._latest.status)
        return self._seen

    def prepare(self, plan: Plan, tally: Tally) -> Bound:
        """The compiled code that rounds of these shapes will call."""
        self._fill = pieces.fill.call(self._settings, self._batches, plan, tally, np.int32(1))
        return self._fill

    def start(self, plan: Plan, tally: Tally) -> Stretch:
        # A new proposal can make the simulator much slower.
        return self._run(plan, tally, max(self._batches_at_a_time // 4, 1))

    def complete(self, plan: Plan, stretch: Stretch) -> Tally:
        """The round when it has closed: the stretch's own tally, if that had."""
        done = 0
        while True:
            started = max(stretch.started, self._seen_at)
            status = Status.read(stretch.status)
            self._driver.show(status.filled, status.wanted)
            self._seen, self._seen_at = status, time.perf_counter()
            if ran := min(status.batches - done, stretch.most):  # A resumed round has more.
                size = min(_STRETCH * ran / (self._seen_at - started), 128 * ran, 2**20)
                self._batches_at_a_time = int(self._driver.agreed(max(int(size), 1)))
            if not status.is_open:
                return stretch.tally
            self._paused = Paused(plan, stretch.tally, {}, stretch.tally.ledger.probe)
            self._driver.check_time()
            self._paused = None  # The tally is donated.
            stretch, done = self._run(plan, stretch.tally, self._batches_at_a_time), status.batches

    def _run(self, plan: Plan, tally: Tally, most: int) -> Stretch:
        started, arguments = time.perf_counter(), (self._settings, self._batches, plan, tally)
        tally, status = self._fill.function(*arguments, np.int32(most))
        self._latest = Stretch(tally, status, started, most)
        return self._latest
