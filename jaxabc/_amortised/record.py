"""What a trained network keeps outside its pytree, and how a file holds it."""

import dataclasses
from typing import Any

import jax

from jaxabc._amortised.checkpoint import Checkpoint
from jaxabc._driver.reasons import StopReason
from jaxabc._files import storage
from jaxabc._findings import Finding, finding
from jaxabc._model.model import Model
from jaxabc._model.probe import Probe
from jaxabc._model.space import evaluate
from jaxabc._model.traced import TracedModel
from jaxabc._numerics.layout import PyTree
from jaxabc._results.roles import Roles


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrainingRecord:
    checkpoint: Checkpoint
    stop_reason: StopReason
    parameters: PyTree  # Some draws, which show their structure and any fixed values.
    roles: Roles
    probe: Probe  # Of the prior.
    model: Model | None = None  # Without its simulator, if its prior or summary runs in Python.

    @classmethod
    def of(cls, model: TracedModel, checkpoint: Checkpoint, reason: StopReason) -> "TrainingRecord":
        (space, layout, _, atlas), source = model.prior, model.source
        points = checkpoint.state.rounds[0].pieces[0].points[:64]
        leaves, probe = jax.device_get((evaluate(space, points)[0], Probe.at(space, points)))
        is_needed = space._evaluate.calls_back or (source.summary and model.simulator is None)
        kept = Model(source.prior, None, source.summary) if is_needed else None
        return cls(checkpoint, reason, layout.unflatten(leaves), Roles.of(atlas), probe, kept)

    @property
    def findings(self) -> list[Finding]:
        early = finding("stopped_early", "The training is unfinished.", self.stop_reason.message)
        return [early] * (self.stop_reason != StopReason.MAX_SIMULATIONS) + self.checkpoint.findings

    def stored(self, programs: dict[str, Any]) -> storage.Contents:
        groups, facts = self.checkpoint.stored()
        groups["trained"] = programs | {"parameters": self.parameters, "probe": self.probe.stored()}
        facts |= {"stop_reason": self.stop_reason.name} | self.roles.stored()
        return storage.Contents(groups, facts)

    @classmethod
    def read(cls, contents: storage.Contents) -> "TrainingRecord":
        group, facts = contents.groups["trained"], contents.facts
        checkpoint, reason = Checkpoint.read(contents), StopReason[facts["stop_reason"]]
        assert checkpoint is not None
        probe = Probe.read(group["probe"])
        return cls(checkpoint, reason, group["parameters"], Roles.read(facts), probe)
