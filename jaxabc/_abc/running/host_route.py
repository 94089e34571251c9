"""Filling a round by calling Python, with as many calls under way as are sure to be wanted.

The round needs every draw up to its last acceptance. That one comes no sooner than if all that are
unfinished were accepted, so calls are submitted up to there, and a fixed share beyond. Which calls
are made thus depends on their outcomes alone.
"""

import math
from typing import Any

import numpy as np

from jaxabc._abc.engine.round import Plan, Tally
from jaxabc._abc.engine.settings import Batches, Settings
from jaxabc._abc.running import pieces
from jaxabc._abc.running.fused_route import Paused, Stretch
from jaxabc._abc.running.pieces import Status, with_rows
from jaxabc._compiling.cache import Bound
from jaxabc._model.probe import HOST_PROBE_SIZE, PROBE_SIZE, Probe
from jaxabc._numerics import counter
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.host.stream import Chunks, Stream, as_rows

_OVERSHOOT = 0.04  # Of an iteration's trials.
# Single calls finish a few at a time, and a distance may be costly.
_MEASURED_AT_ONCE = {False: 16, True: 2048}


class _Batch:
    """Its draws, and what is known of them so far."""

    def __init__(self, draws: pieces.Draws, width: int, repeats: int):
        size, real = len(draws.points), draws.points.dtype
        self.draws, self.is_done = draws, np.zeros(size, bool)
        self.summaries, self.distances = np.zeros((size, width), real), np.full(size, np.nan, real)
        self.may_pass = np.ones(size // repeats, bool)


class HostRoute:
    can_run_ahead = False

    def __init__(self, settings: Settings, batches: Batches, backend: Backend):
        assert backend.observed is not None
        self._settings, self._batches, self._backend = settings, batches, backend
        self._model, self._observed, self._driver = backend.model, backend.observed, backend.driver
        self._status: Status | None = None
        self._open: tuple[Plan, Tally] | None = None
        self._live: dict[int, _Batch] = {}  # By number, until the tally has them.
        self.finished: Chunks = {}  # Those that are in no batch yet.

    def spent(self) -> Status | None:
        """The counts so far, with the simulations that the tally does not have yet."""
        if (status := self._status) is None:
            return None
        rows = list(self._rows().values())
        failures = status.failures + sum(not np.isfinite(row).all() for row in rows)
        return status._replace(simulations=status.simulations + len(rows), failures=failures)

    def paused(self) -> Paused | None:
        if self._open is None:
            return None
        (plan, tally), rows = self._open, self._rows()
        if tally.ledger.archive.size:
            return Paused(plan, tally, rows, tally.ledger.probe)
        lanes = sorted(row for row in rows if row < self._batches.size)[:HOST_PROBE_SIZE]
        if 0 not in self._live or not lanes or (self._model.form.is_batched and lanes[0]):
            return None  # Nothing could show that a later model is this one.
        draws = self._live[0].draws
        lanes = 2 * np.pad(lanes, (0, PROBE_SIZE - len(lanes)), "edge").tolist()
        points, keys = np.asarray(draws.points)[lanes], np.asarray(draws.key_data)[lanes]
        probe = Probe.at(self._settings.space, points, keys, np.vstack([rows[x] for x in lanes]))
        return Paused(plan, tally, rows, probe)

    def prepare(self, plan: Plan, tally: Tally) -> Bound:
        self._draw = pieces.draw.call(
            self._settings, self._batches, plan, with_rows(tally), np.int32(0)
        )
        return self._draw

    def start(self, plan: Plan, tally: Tally) -> Stretch:
        """Nothing runs on the device alone."""
        return Stretch(tally, None, 0)

    def complete(self, plan: Plan, stretch: Stretch) -> Tally:
        self._open, self._live = (plan, stretch.tally), {}
        self._status = Status.read(pieces.status(self._settings, plan, with_rows(stretch.tally)))
        if self._status.is_open and self._model.simulator is not None:
            self._fill_in_batches()
        elif self._status.is_open:
            try:
                self._fill(self._status)
            finally:
                self._model.workers.cancel()
        spent, tally = self.spent(), self._open[1]
        if spent and spent != self._status:  # The round was given up.
            counts = counter.of([spent.simulations, spent.failures])
            tally = tally._replace(
                ledger=tally.ledger._replace(simulations=counts[0], failures=counts[1])
            )
        self._status, self._open, self._live, self.finished = spent, None, {}, {}
        return tally

    def _fill_in_batches(self) -> None:
        """For a compiled simulator that runs on several threads, or under `jax.debug_nans`."""
        size = self._batches.size
        share = size // math.gcd(size, 2 ** int(math.log2(self._backend.threads(size))))
        while self._status and self._status.is_open:
            self._driver.check_time()
            batch = self._new_batch(self._status.batches)
            if not batch.draws.stop_reason:
                summaries = self._backend.simulate(batch.draws.key_data, batch.draws.leaves, share)
                self.finished[self._status.batches * size] = summaries
                self._take_in(np.inf)
            self._absorb()
            self._driver.show(self._status.filled, self._status.wanted)

    def _fill(self, status: Status) -> None:
        assert self._open is not None
        (plan, tally), size = self._open, self._batches.size
        left = counter.value(self._settings.limits.budget) - status.simulations
        if is_pilot := bool(plan.is_pilot):
            left = min(left, self._settings.pilot - int(tally.ledger.archive.size))
        first = status.batches * size
        rows = range(first, first + left - left % self._settings.kernel.repeats)

        def draw(number: int) -> Any:
            draws = self._new_batch(number).draws
            return None if draws.stop_reason else (draws.key_data, draws.leaves)

        def span(row: int) -> float:
            """Vectorised calls grow with the round, and stay well within its overshoot."""
            so_far = row - first + status.trials * self._settings.kernel.repeats
            calls = self._model.source.simulator.num_calls
            return max(self._settings.num_particles, 64, _OVERSHOOT * so_far * max(calls / 4, 1))

        stream = Stream(self._model, self._observed, draw, size, rows, self.finished, span)
        while self._status and self._status.is_open:
            self._take_in(stream.submitted)
            needed, allowed = (rows.stop, 0) if is_pilot else self._limits(self._status)
            stream.submit(needed, allowed)
            start, batch = self._status.batches * size, self._live[self._status.batches]
            done = sum(np.count_nonzero(each.is_done) for each in self._live.values())
            # Batches are taken one by one, so that a round is given up where it always would be.
            if batch.is_done.all() and min(needed, stream.end) > start + size:
                self._absorb()
            elif start + done == stream.submitted:
                while self._live:
                    self._absorb()
            elif not any(row < stream.submitted for row in self.finished):
                self._model.workers.wait()

    def _limits(self, status: Status) -> tuple[int, int]:
        """The rows that are sure to be needed, and those that may be simulated."""
        repeats, missing = self._settings.kernel.repeats, status.wanted - status.filled
        may_pass = np.concatenate(
            [np.zeros(0, bool), *(batch.may_pass for batch in self._live.values())]
        )
        places = np.flatnonzero(may_pass)
        draws = (
            places[missing - 1] + 1
            if len(places) >= missing
            else len(may_pass) + missing - len(places)
        )
        done = (x.may_pass & x.is_done[::repeats] for x in self._live.values())
        self._driver.show(
            min(status.filled + sum(map(np.count_nonzero, done)), status.wanted), status.wanted
        )
        needed = status.batches * self._batches.size + int(draws) * repeats
        return needed, needed + int(_OVERSHOOT * (status.trials + draws)) * repeats

    def _new_batch(self, number: int) -> _Batch:
        assert self._open is not None
        (plan, tally), settings = self._open, self._settings
        draws = self._draw.function(
            settings, self._batches, plan, with_rows(tally), np.int32(number)
        )
        self._live[number] = _Batch(draws, self._observed.layout.size, settings.kernel.repeats)
        return self._live[number]

    def _take_in(self, end: float) -> None:
        """Judges the finished rows below `end`."""
        assert self._open is not None
        plan, size, fresh = self._open[0], self._batches.size, dict[int, list[Any]]()
        for start in [row for row in self.finished if row < end]:
            number, lane = divmod(start, size)
            batch, lanes = self._live[number], slice(lane, lane + len(self.finished[start]))
            with np.errstate(over="ignore"):
                batch.summaries[lanes] = self.finished.pop(start)
            batch.is_done[lanes] = True
            fresh.setdefault(number, []).append(np.arange(lanes.start, lanes.stop))
        is_batched = self._model.form.is_batched or self._model.simulator is not None
        at_once = min(size, _MEASURED_AT_ONCE[is_batched])
        for number, chunks in fresh.items():
            batch, rows = self._live[number], np.concatenate(chunks)
            for some in np.split(rows, range(at_once, len(rows), at_once)):
                padded = np.full((at_once, batch.summaries.shape[1]), np.nan, batch.summaries.dtype)
                padded[: len(some)] = batch.summaries[some]
                found = pieces.measure(self._settings.distance, plan.metric, padded, plan.observed)
                batch.distances[some] = np.asarray(found)[: len(some)]
            batch.may_pass = self._passes(plan, number, batch.distances)
            batch.may_pass |= ~batch.is_done.reshape(len(batch.may_pass), -1).all(axis=1)

    def _passes(self, plan: Plan, number: int, distances: np.ndarray) -> np.ndarray:
        if (kernel := self._settings.kernel).is_sharp:  # NumPy is quicker to call.
            return (distances <= np.asarray(plan.threshold)) & np.isfinite(distances)
        arguments = plan.key_data, np.int32(number), distances, plan.threshold
        return np.array(pieces.judge(*arguments, kernel=kernel))

    def _absorb(self) -> None:
        """The first of the batches."""
        assert self._open is not None
        (plan, tally), self._open = self._open, None  # The tally is donated.
        batch = self._live.pop(next(iter(self._live)))
        found = batch.summaries, batch.distances, np.int32(batch.is_done.sum())
        tally, status = pieces.absorb(
            self._settings, plan, tally, batch.draws, *found, kind=self._batches.key_kind
        )
        self._open, self._status = (plan, tally), Status.read(status)

    def _rows(self) -> Chunks:
        rows, size = as_rows(self.finished), self._batches.size
        for number, batch in self._live.items():
            for lane in np.flatnonzero(batch.is_done).tolist():
                rows[number * size + lane] = batch.summaries[lane : lane + 1]
        return rows
