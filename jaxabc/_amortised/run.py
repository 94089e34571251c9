"""One run of `amortise`: rounds of proposing, simulating and training."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxabc._amortised import examples, guiding, learning
from jaxabc._amortised.checkpoint import Checkpoint
from jaxabc._amortised.masks import Masks
from jaxabc._amortised.network import Network
from jaxabc._amortised.schedule import Schedule
from jaxabc._amortised.state import Round, State
from jaxabc._amortised.trained import Amortised
from jaxabc._driver.driver import Counts
from jaxabc._driver.errors import RunError, with_cause
from jaxabc._driver.reasons import StopReason
from jaxabc._driver.signals import uninterrupted
from jaxabc._model.drawing import from_prior
from jaxabc._numerics import random
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.stored import UsersTable
from jaxabc._simulating.table import Filler, Table

_PROPOSING, _DRAWING, _SIMULATING, _STARTING, _HIDING, _LEARNING = range(6)  # Streams of keys.


class AmortiseRun:
    def __init__(
        self,
        key: Array,
        backend: Backend,
        budget: int,
        start: Checkpoint,
        around: np.ndarray,
        table: UsersTable | None,
        kinds: Sequence[str],
    ):
        self._key, self._backend, self._driver = key, backend, backend.driver
        self._space, self._around, self._table = backend.model.prior.space, around, table
        self._done, self._kinds = start, kinds
        self._schedule = Schedule.of(backend, budget, start)
        self._filler: Filler | None = None
        self._stop_reason = StopReason.MAX_SIMULATIONS

    @property
    def _state(self) -> State:
        return self._done.state

    def _stream(self, purpose: int) -> Array:
        return random.fold(random.fold(self._key, purpose), self._state.num_simulations)

    def _keep(self, state: State, **changes: Any) -> None:
        self._done = dataclasses.replace(self._done, state=state, **changes)

    def advance(self) -> None:
        while True:
            state, due = self._state, self._schedule.due(self._done)
            is_open = bool(state.rounds) and not state.rounds[-1].is_learned
            if not (is_open or due):
                return
            self._driver.check_time()
            if not is_open:
                self._begin_round()
            elif not due or self._schedule.ends_round(state):
                self._learn(is_last=not due)
            else:
                self._take(*self._next_piece(due))

    def _begin_round(self) -> None:
        state, proposal = self._state, None
        if state.network and len(self._around) and state.num_simulations >= self._schedule.given:
            key = self._stream(_PROPOSING)
            proposal = guiding.propose(key, state.network, self._space, self._around)
        self._keep(state._replace(rounds=(*self._schedule.kept(state), Round(proposal))))

    def _next_piece(self, due: int) -> tuple[np.ndarray, np.ndarray]:
        """Its points and its flat data."""
        used, (given, total, _, batch, _) = self._state.num_simulations, self._schedule
        if used < given:
            assert self._table is not None
            return self._table.points[used : used + due], self._table.summaries[used : used + due]
        points, size = self._points(), self._done.form.observed.size
        table = self._done.waiting or Table.of(points[:0], np.zeros((0, size), points.dtype))
        self._filler = Filler(self._backend, self._stream(_SIMULATING), table, points, batch)
        self._filler.ask(due)
        self._filler.wait(due, total - given, used - given)
        with uninterrupted():
            self._done, self._filler = self._so_far(), None
        self._driver.save()
        assert self._done.waiting is not None
        return self._done.waiting.points[:due], self._done.waiting.data[:due]

    def _points(self) -> np.ndarray:
        key, count = self._stream(_DRAWING), self._schedule.planned(self._done)
        if (proposal := self._state.rounds[-1].proposal) is None:
            return from_prior(key, self._space, count)
        return guiding.draw(key, proposal, self._space, count)

    def _take(self, points: np.ndarray, data: np.ndarray) -> None:
        network = self._state.network or self._first_network(points, data)
        masks = Masks.of(self._done.form, network.absent, self._around)
        new, failed = examples.examples_of(self._stream(_HIDING), network, masks, points, data)
        self._keep(
            self._state._replace(network=network).added(new, len(data), failed), waiting=None
        )

    def _first_network(self, points: np.ndarray, data: np.ndarray) -> Network:
        setting = self._stream(_STARTING), self._space, self._done.form, self._kinds, self._around
        if (network := examples.first_network(*setting, points, data)) is None:
            message = (
                f"Almost all of the first {len(data):,} simulations failed, or they are too few. "
                "Call the simulator on a draw from the prior to see why."
            )
            raise RunError(with_cause(message, self._backend.model.first_failure))
        return network

    def _learn(self, is_last: bool) -> None:
        state, driver, key = self._state, self._driver, self._stream(_LEARNING)
        driver.describe(lambda: f"training on {state.num_simulations:,} simulations")
        room = self._schedule.most_examples(state)
        with driver.timing_training():
            self._keep(learning.learn(key, state, self._space, room, is_last))
        counts = Counts(self._done.num_simulations, state.num_failed)
        driver.report(counts, lambda: f"learned from {counts.num_simulations:,} simulations")

    def _so_far(self) -> Checkpoint:
        """With the simulations that are under way."""
        done = dataclasses.replace(self._done, first_failure=self._backend.model.first_failure)
        if (filler := self._filler) is None:
            return done
        table = filler.so_far(len(filler.table.points))
        probe = filler.probe(table) if filler.count else done.probe
        return dataclasses.replace(done, waiting=table, probe=probe)

    def checkpoint(self) -> Checkpoint | None:
        done = self._so_far()
        return done if done.num_simulations > done.num_trials else None

    def stop(self, reason: StopReason) -> None:
        self._stop_reason = reason

    def why_no_result(self) -> str | None:
        if self._state.num_rounds:
            return None
        count = self._so_far().num_simulations
        return f"The first round is incomplete after {count:,} simulations. Raise max_seconds."

    def result(self) -> Amortised:
        return Amortised.of(self._backend.model, self._so_far(), self._stop_reason)
