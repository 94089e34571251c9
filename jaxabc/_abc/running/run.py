"""One run of `sample`: the loop of `Algorithm.run`, with the host in charge."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._abc.engine.options import Engine
from jaxabc._abc.engine.settings import Settings
from jaxabc._abc.engine.state import Info, State
from jaxabc._abc.result import Result, assemble, provenance, with_prior_findings
from jaxabc._abc.running import pausing, pieces
from jaxabc._abc.running.fused_route import FusedRoute, Paused
from jaxabc._abc.running.host_route import HostRoute
from jaxabc._abc.running.rounds import Rounds
from jaxabc._abc.unfinished import Unfinished
from jaxabc._driver.checkpoints import require
from jaxabc._driver.driver import Driver
from jaxabc._driver.errors import with_cause
from jaxabc._driver.reasons import StopReason
from jaxabc._model.identity import agree
from jaxabc._model.observed import Observed
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import counter
from jaxabc._numerics.layout import Layout
from jaxabc._simulating.backend import Backend, placed
from jaxabc._simulating.resuming import OTHER_SHAPES, check_same_model


class Run:
    def __init__(
        self, key: Array, model: TracedModel, observed: Observed, engine: Engine, driver: Driver
    ):
        self._model, self._observed, self._driver = model, observed, driver
        self._backend = Backend.of(model, observed, driver)
        self._engine, self._devices = engine, engine.settings.devices
        key_data = jax.random.key_data(key)  # A typed key is slow to pass to compiled code.
        key_data, self._settings, batches = self._placed(
            (key_data, engine.settings, engine.batches)
        )
        self._route = (
            FusedRoute(self._settings, batches, driver)
            if self._backend.can_fuse(batches.size)
            else HostRoute(self._settings, batches, self._backend)
        )
        self._rounds = Rounds(self._settings, key_data, self._route, driver)
        state = engine.initial_state(observed.summaries, engine.archive_rows)
        simulations, failures = counter.of([model.num_trials, model.num_failed_trials])
        state = state._replace(
            ledger=state.ledger._replace(simulations=simulations, failures=failures)
        )
        state = self._placed(state) if self._devices else state
        # One attribute for both, so that Ctrl-C cannot come between them.
        self._progress: tuple[State, list[Info]] = state, []
        self._key_data, self._begun = np.asarray(key_data), None
        self.unfinished: Unfinished | None = None  # The iteration after `state`, as last seen.

    @property
    def state(self) -> State:
        return self._progress[0]

    @property
    def has_result(self) -> bool:
        return bool(self._progress[1])

    def resume(self, stored: Result | Unfinished) -> None:
        if isinstance(stored, Unfinished):
            paused = self._go_on_with(stored)
            require(paused, "is in its first iteration, with another key, model or options")
            observed, probe = paused.plan.observed, stored.probe  # type: ignore[union-attr]
            check_same_model(self._backend, probe, observed, probe.summaries)
        elif stored.num_iterations:
            self._resume(stored)
            if stored._unfinished is not None and not self.state.done:
                self._go_on_with(stored._unfinished)
        self._model.remember(stored.first_failure)

    def _go_on_with(self, unfinished: Unfinished) -> Paused | None:
        if unfinished.signature != self._signature():
            return None
        if paused := pausing.restored(unfinished, self._engine, self._rounds.shapes(self.state)):
            self._begun, self.unfinished = paused[:2], unfinished  # type: ignore[assignment]
            if isinstance(self._route, HostRoute):
                self._route.finished = paused.rows
        return paused

    def _signature(self) -> str:
        return pausing.signature(self._engine, self._key_data, len(self._progress[1]))

    def _resume(self, stored: Result) -> None:
        state = _same_run(stored, self._backend, self._settings, self._observed)
        state = self._resized(state, self._engine.archive_rows)
        history = jax.device_get(stored.history.structured(self._model.prior.layout))
        rows = [jax.tree.map(lambda x, t=t: x[t], history) for t in range(stored.num_iterations)]
        self._progress = self._placed(state), rows

    def advance(self) -> None:
        """Iterates until a stopping rule holds."""
        for state, info in self._rounds.after(self.state, self._begun):
            before, history = self._progress
            if info is None:
                self._progress = state, history
            else:
                info = info.structured(self._model.prior.layout)
                self._progress, self.unfinished = (state, [*history, info]), None
                self._driver.report(info, partial(_describe, len(history) + 1, info))
            if self.has_result:
                # Resuming would repeat an iteration that was given up, and count it twice.
                is_spent = int(state.stop_reason) == StopReason.MAX_SIMULATIONS
                if info or is_spent or state.num_simulations == before.num_simulations:
                    self._driver.save()
        self.unfinished = None

    def checkpoint(self) -> Result | Unfinished | None:
        if (paused := self._route.paused()) is not None:
            facts = self._signature(), self._model.first_failure
            self.unfinished = pausing.stored(paused, self._engine, *facts)
        return self.result() if self.has_result else self.unfinished

    def why_no_result(self) -> str | None:
        if self.has_result:
            return None
        reason, spent = StopReason(int(self.state.stop_reason)), self.state.num_simulations
        remedy = "Raise max_seconds." if reason is StopReason.MAX_SECONDS else reason.message
        message = f"The first population is incomplete after {spent:,} simulations. {remedy}"
        return with_cause(message, self._model.first_failure)

    def stop(self, reason: StopReason) -> None:
        """Ends the run from outside, at its last complete population."""
        state, history = self._progress
        ledger, spent = state.ledger, self._route.spent()
        if spent is not None and spent.simulations > state.num_simulations:
            simulations, failures = counter.of([spent.simulations, spent.failures])
            ledger = ledger._replace(simulations=simulations, failures=failures)
        stopped = state._replace(ledger=ledger, stop_reason=np.int32(reason))  # type: ignore[arg-type]
        self._progress = self._placed(stopped), history

    def result(self) -> Result:
        state, rows = self._progress
        # Put together by NumPy: JAX would compile anew for each number of iterations.
        history = jax.device_put(jax.tree.map(lambda *xs: np.array(xs), *rows))
        last = rows[-1] if isinstance(rows[-1].ess, Array) else self._placed(rows[-1])
        if self._engine.archive_rows > self._engine.archive_size:
            state = self._resized(state, self._engine.archive_size)
        result = assemble(self._model, self._settings, self._observed, state, last, history)
        result = with_prior_findings(result, self._model.prior)
        return dataclasses.replace(result, _unfinished=self.unfinished)

    def _resized(self, state: State, rows: int) -> State:
        archive = self._placed(state.ledger.archive.resized(self._engine.archive_size, rows))
        return state._replace(ledger=state.ledger._replace(archive=archive))

    def _placed(self, tree: Any) -> Any:
        return placed(tree, self._devices)


def _describe(iteration: int, info: Info) -> str:
    return (
        f"iteration {iteration}: threshold {info.threshold:.4g}, "
        f"acceptance rate {info.acceptance_rate:.1%}, ESS {info.ess:,.0f}"
    )


def _same_run(stored: Result, backend: Backend, settings: Settings, observed: Observed) -> State:
    """Refuses a run of another model or other data. Returns its state under `settings`."""
    model = backend.model
    state, before, origin = stored._state, stored._provenance, provenance(model, settings, observed)
    size = len(stored.weights)
    require(size == settings.num_particles, f"has num_particles={size}")
    require(before.distance == origin.distance, f"has another distance ({before.distance})")
    require(
        (before.kernel, before.repeats) == (origin.kernel, origin.repeats),
        f'has kernel="{before.kernel}" and repeats={before.repeats}',
    )
    require(before.key_kind == origin.key_kind, f"has keys of another kind ({before.key_kind})")
    shapes = Layout.of(stored._inferred, leading=1).shapes
    require(shapes == model.prior.layout.shapes, OTHER_SHAPES)
    also = "" if before.unconstrained == origin.unconstrained else ", or a sampler in another space"
    probe, summaries = state.ledger.probe, state.population.summaries
    probe = check_same_model(backend, probe, state.observed, summaries, also)
    state = state._replace(ledger=state.ledger._replace(probe=probe))
    stop_reason, distances = pieces.review(settings, pieces.with_rows(state))
    require(agree(state.population.distances, distances, state.threshold), "has another distance")
    return state._replace(stop_reason=stop_reason)
