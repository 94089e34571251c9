"""One run of `sample`: the loop of `Algorithm.run`, with the host in charge."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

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
        self._route = route(self._bundle, origin.key_kind, watch)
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
        if not self.has_population and self._settings.pilot:
            pilot = self._route.fill(self._pilot, self._settings.pilot)
            self._progress = iteration.after_pilot(self.state, pilot), []
        while not int(self.state.stop_reason):
            before, history = self._progress
            round_ = self._route.fill(compiled.begin(self._bundle, self._key, before))
            state, info = compiled.finish(self._bundle, before, round_)
            is_complete = int(state.num_iterations) > len(history)
            self._progress = state, [*history, info] if is_complete else history
            if is_complete:
                self._watch.finished(len(history) + 1, info)
            # Resuming would repeat an iteration that was given up, and count it twice.
            is_repeatable = is_complete or int(state.stop_reason) == StopReason.MAX_SIMULATIONS
            is_repeatable |= state.num_simulations == before.num_simulations
            if checkpoint and self.has_population and is_repeatable and self._watch.is_leader:
                self.result().save(checkpoint)

    def stop(self, reason: StopReason) -> None:
        """Ends the run from outside, at its last complete population."""
        state, history = self._progress
        spent = (self._watch.round or state).ledger
        total = max(counts.value(spent.simulations), state.num_simulations) + self._route.unrecorded
        ledger = state.ledger._replace(simulations=counts.of(total), failures=spent.failures)
        self._progress = state._replace(ledger=ledger, stop_reason=np.int32(reason)), history

    def result(self) -> Result:
        state, rows = self._progress
        # Stacked by NumPy: JAX would compile anew for each number of iterations.
        history = jax.tree.map(lambda *xs: np.stack([np.asarray(x) for x in xs]), *rows)
        result = compiled.result(self._bundle, self._placed(state), self._origin)
        return dataclasses.replace(result, history=jax.device_put(history))

    def _placed(self, tree: Any) -> Any:
        """On every device from the start, or each piece would be compiled twice."""
        if not self._settings.devices:
            return tree
        everywhere = NamedSharding(batching.mesh_of(self._settings.devices), PartitionSpec())
        return jax.device_put(tree, everywhere)
