"""One run of `infer` on a table of rows: rounds of simulating, learning and sampling."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxabc._driver.driver import Counts
from jaxabc._driver.errors import RunError, with_cause
from jaxabc._driver.reasons import StopReason
from jaxabc._driver.signals import uninterrupted
from jaxabc._model.drawing import from_prior
from jaxabc._numerics import random
from jaxabc._rows import diagnosing, steps
from jaxabc._rows.checkpoint import Checkpoint, Simulated, Stage
from jaxabc._rows.hierarchy import parameters_of, roles_of, shared_log_prior, values_on_host
from jaxabc._rows.posterior import RowPosterior
from jaxabc._rows.record import RowRecord
from jaxabc._rows.simulating import Simulator
from jaxabc._rows.steps import Problem
from jaxabc._simulating.table import Filler, Table, count_failed

# The budget is spent in equal pieces. A round that locates the posterior has one.
_PIECES, _MOST_TO_LOCATE, _TO_CHECK = 16, 7, 2
_PROPOSING, _SIMULATING, _LEARNING = range(3)  # Streams of keys.


class RowRun:
    def __init__(self, key: Array, simulator: Simulator, problem: Problem, start: Checkpoint):
        self._key, self._backend, self._driver = key, simulator.backend, simulator.backend.driver
        self._problem, self._done = problem, start
        self._order = [list(simulator.outcomes).index(name) for name in problem.rows.names.outcomes]
        piece = (start.budget - start.num_trials) // _PIECES
        self._batch = self._backend.batch_size(piece)
        self._step = 1 if self._backend.model.simulator is None else self._batch
        self._piece = piece - piece % self._step
        self._filler: Filler | None = None
        self._stop_reason = StopReason.MAX_SIMULATIONS

    def _stream(self, purpose: int) -> Array:
        return random.fold(random.fold(self._key, purpose), self._done.num_done)

    def _keep(self, **changes: Any) -> None:
        self._done = dataclasses.replace(self._done, **changes)

    @property
    def _pieces_left(self) -> int:
        return (self._done.budget - self._done.num_done) // self._piece

    def advance(self) -> None:
        self._go_on()
        while (stage := self._done.stage) != Stage.DONE:
            self._driver.check_time()
            if stage == Stage.LOCATING:
                is_short = not self._done.new
            else:
                is_short = self._pieces_left > _TO_CHECK * (stage == Stage.LEARNING)
            if is_short or not self._done.new:
                self._simulate()
            else:
                self._finish() if stage == Stage.CHECKING else self._learn()
                counts = Counts(self._done.num_done, self._done.num_failed)
                self._driver.report(counts, lambda: f"learned from {self._done.num_done:,} rows")

    def _go_on(self) -> None:
        """From a stored run, whose budget may have been smaller."""
        waiting = self._done.waiting
        if waiting and (len(waiting.points) != self._piece or waiting.count % self._step):
            self._take(waiting)
        done = self._done
        if done.stage in (Stage.CHECKING, Stage.DONE) and self._pieces_left > _TO_CHECK:
            self._keep(stage=self._next_stage(), kept=done.kept + done.new, new=())
        elif done.stage == Stage.DONE and self._pieces_left:
            self._keep(stage=Stage.CHECKING)

    def _next_stage(self) -> Stage:
        is_settled = self._done.fit and self._done.fit.is_settled
        has_room = self._pieces_left > _PIECES - _MOST_TO_LOCATE
        return Stage.LOCATING if has_room and not is_settled else Stage.LEARNING

    def _sources(self, count: int) -> np.ndarray:
        """The table's rows take turns, in an order that has nothing to do with their own."""
        order = np.random.default_rng(0).permutation(len(self._problem.rows.groups))
        return order[(self._done.num_done + np.arange(count)) % len(order)].astype(np.int32)

    def _points(self) -> np.ndarray:
        problem, fit, key = self._problem, self._done.fit, self._stream(_PROPOSING)
        hierarchy, sources = problem.hierarchy, self._sources(self._piece)
        if fit is None:
            pairs = from_prior(key, hierarchy.space, self._piece)
            values = values_on_host(hierarchy.space, pairs)[0]
        else:
            proposal, is_wide = problem.proposal(fit.flat), self._done.stage != Stage.CHECKING
            values = proposal.draw(key, hierarchy, problem.rows.groups[sources], is_wide)
        return np.hstack([values, problem.rows.covariates[sources]])

    def _simulate(self) -> None:
        done, points = self._done, self._points()
        table = done.waiting or Table.of(points[:0], np.zeros((0, len(self._order)), points.dtype))
        self._filler = Filler(self._backend, self._stream(_SIMULATING), table, points, self._batch)
        self._filler.ask(self._piece)
        self._filler.wait(self._piece, done.budget, done.num_done)
        with uninterrupted():
            self._done, self._filler = self._so_far(), None
            self._take(self._done.waiting)

    def _take(self, table: Any) -> None:
        done, sources = self._done, self._sources(len(table.points))
        new = Simulated(table.points, table.data[:, self._order], sources).take(table.is_done)
        is_complete = ~np.isnan(done.rows.outcomes).any(axis=0)  # Elsewhere NaN may be an outcome.
        self._keep(
            new=done.new + (new,) * bool(len(new.points)),
            waiting=None,
            num_done=done.num_done + len(new.points),
            num_failed=done.num_failed + count_failed(new.outcomes[:, is_complete]),
        )

    def _learn(self) -> None:
        done, driver, new = self._done, self._driver, Simulated.joined(self._done.new)
        driver.save()
        if np.isfinite(new.outcomes).any(axis=1).sum() < 20:
            message = (
                f"Almost all of {len(new.points):,} simulated rows failed. Call the simulator on a "
                "draw from the prior to see why."
            )
            raise RunError(with_cause(message, self._backend.model.first_failure))
        if done.fit is None:
            diagnosing.refuse_impossible(self._problem.rows, new.outcomes)
        driver.describe(lambda: f"learning from {done.num_done:,} rows")
        is_last, key = done.stage == Stage.LEARNING, self._stream(_LEARNING)
        with driver.timing_training():
            fit, used = steps.learn(key, self._problem, done.fit, list(done.kept), new, is_last)
        with uninterrupted():
            self._keep(fit=fit, kept=(used,), new=())
            self._keep(stage=Stage.CHECKING if is_last else self._next_stage())

    def _finish(self) -> None:
        done = self._done
        assert done.fit is not None
        self._driver.describe(lambda: "sampling")
        used, fresh = Simulated.joined(done.kept), Simulated.joined(done.new)
        fit = steps.finish(self._stream(_LEARNING), self._problem, done.fit, used, fresh)
        self._keep(fit=fit, stage=Stage.DONE)

    def _so_far(self) -> Checkpoint:
        """With the simulations that are under way."""
        done = dataclasses.replace(self._done, first_failure=self._backend.model.first_failure)
        if (filler := self._filler) is None:
            return done
        table = filler.so_far(self._piece)
        probe = filler.probe(table) if filler.count else done.of_simulator
        return dataclasses.replace(done, waiting=table, of_simulator=probe)

    def checkpoint(self) -> Checkpoint | None:
        done = self._so_far()
        return done if done.of_simulator or done.num_simulations > done.num_done else None

    def stop(self, reason: StopReason) -> None:
        self._stop_reason = reason

    def why_no_result(self) -> str | None:
        if self._done.fit:
            return None
        count = self._so_far().num_simulations
        return f"The first round is incomplete after {count:,} simulated rows. Raise max_seconds."

    def result(self) -> RowPosterior:
        done, problem = self._so_far(), self._problem
        assert done.fit is not None
        values = problem.values(done.fit.flat)
        findings = diagnosing.findings(done, problem.prior.layout, values, self._stop_reason)
        layout = problem.prior.layout
        record = RowRecord(done, layout, findings, shared_log_prior(problem.prior, values))
        particles, roles = parameters_of(layout, values), roles_of(problem.prior)
        return RowPosterior.of_rows(record, particles, self._stop_reason, roles)
