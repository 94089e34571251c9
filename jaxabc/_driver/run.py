"""One run of `sample`: the loop of `Algorithm.run`, with the host in charge."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._driver import compiled
from jaxabc._driver.resume import restore
from jaxabc._driver.routes import CompiledRoute, HostRoute
from jaxabc._driver.watch import Watch
from jaxabc._engine import iteration
from jaxabc._engine.settings import Settings
from jaxabc._engine.state import Info, State
from jaxabc._engine.stopping import StopReason
from jaxabc._model.model import runs_on_host
from jaxabc._numerics import batching, counts
from jaxabc._numerics.bundle import Bundle
from jaxabc._numerics.layout import PyTree
from jaxabc._results.result import Provenance, Result


class Run:
    def __init__(
        self, settings: Settings, key: Array, observed: PyTree, origin: Provenance, watch: Watch
    ):
        self._settings, self._origin, self._watch = settings, origin, watch
        self._bundle, self._key = self._placed((Bundle.of(settings), key))
        route = HostRoute if runs_on_host(settings.model) else CompiledRoute
        self._route = route(self._bundle, origin, watch)
        state, self._pilot = self._placed(compiled.start(self._bundle, self._key, observed))
        # One attribute for both, so that Ctrl-C cannot come between them.
        self._progress: tuple[State, list[Info]] = state, []

    @property
    def state(self) -> State:
        return self._progress[0]

    @property
    def has_population(self) -> bool:
        return bool(self._progress[1])

    def resume(self, stored: Result) -> None:
        state, history = restore(self._bundle, stored, self.state, self._origin, self._route.replay)
        self._progress = self._placed(state), history

    def advance(self, checkpoint: Path | None) -> None:
        """Iterates until a stopping rule holds."""
        if isinstance(self._route, CompiledRoute):
            kind = self._origin.key_kind
            compiled.compile_together(self._bundle, self._key, self.state, self._pilot, kind)
        if not self.has_population and self._settings.pilot:
            pilot = self._route.fill(self._pilot, self._settings.pilot)
            self._progress = iteration.after_pilot(self.state, pilot), []
        while not int(self.state.stop_reason):
            before, history = self._progress
            round_ = self._route.fill(compiled.begin(self._bundle, self._key, before))
            state, info = compiled.finish(self._bundle, before, round_)
            self._progress = state, [*history, info] if info else history
            if info:
                self._watch.finished(len(history) + 1, info)
            # Resuming would repeat an iteration that was given up, and count it twice.
            is_repeatable = bool(info) or int(state.stop_reason) == StopReason.MAX_SIMULATIONS
            is_repeatable |= state.num_simulations == before.num_simulations
            if checkpoint and self.has_population and is_repeatable and self._watch.is_leader:
                self.result().save(checkpoint)

    def stop(self, reason: StopReason) -> None:
        """Ends the run from outside, at its last complete population."""
        state, history = self._progress
        spent = (self._watch.round or state).ledger
        total = max(counts.value(spent.simulations), state.num_simulations) + self._route.unrecorded
        ledger = state.ledger._replace(
            simulations=jnp.asarray(counts.of(total)), failures=spent.failures
        )
        self._progress = state._replace(ledger=ledger, stop_reason=jnp.int32(reason)), history

    def result(self) -> Result:
        state, rows = self._progress
        # Put together by NumPy: JAX would compile anew for each number of iterations.
        history = jax.tree.map(lambda *xs: np.stack([np.asarray(x) for x in xs]), *rows)
        layout = self._settings.distance.layout
        flat = np.asarray(state.population.summaries), np.asarray(state.observed)
        history, summaries, observed = jax.device_put(
            (history, *(layout.unravel(x, cast=False) for x in flat))
        )
        last = jax.tree.map(lambda x: x if isinstance(x, Array) else jax.device_put(x), rows[-1])
        return Result(
            last.particles,
            last.weights,
            summaries,
            observed,
            last.ess,
            history,
            state,
            self._origin,
        )

    def _placed(self, tree: Any) -> Any:
        """On every device from the start, or each piece would be compiled twice."""
        return batching.replicated(tree, self._settings.devices)
