"""What `infer` keeps of a run, and how a file holds it."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxabc._densities.region import Region
from jaxabc._driver.checkpoints import require
from jaxabc._files import storage
from jaxabc._files.parts import decoded, encoded
from jaxabc._findings import Finding
from jaxabc._model.absences import Absences
from jaxabc._model.model import Model
from jaxabc._model.observed import Observed
from jaxabc._model.probe import Probe
from jaxabc._model.space import evaluate
from jaxabc._neural.learned_summary import LearnedSummary, Like
from jaxabc._neural.proposing import CLOUD
from jaxabc._neural.schedule import Round
from jaxabc._numerics.layout import Layout
from jaxabc._results import posterior_files
from jaxabc._results.errors import Replicates
from jaxabc._results.records import Record
from jaxabc._results.simulations import Simulations
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.resuming import check_same_model
from jaxabc._simulating.table import Table, count_failed
from jaxabc._summaries.features import Feature
from jaxabc._summaries.regression import Trial


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    """The simulations so far, with what is needed to go on from them. It is on the host."""

    table: Table  # Up to the last row that is planned.
    observed: np.ndarray
    probe: Probe
    key_kind: str
    round: Round
    cloud: np.ndarray
    region: Region
    num_given: int  # The first rows, which are from the user's `Simulations`.
    num_failed_trials: int
    first_failure: str | None
    absences: Absences | None = None
    finds_absences: bool = True  # A run of version 2 took every NaN for a gap, and goes on so.
    trial: Trial = dataclasses.field(default_factory=Trial)
    without: tuple[str, ...] = ()  # The names of the features that were erased.

    def __repr__(self) -> str:
        return f"<{self.table.count:,} simulations of infer, for resume=>"

    @property
    def num_failed(self) -> int:
        return count_failed(self.table.data, self.table.is_done) + self.num_failed_trials

    def recognise(self, backend: Backend, budget: int) -> Probe:
        """Refuses to go on with another model, or too small a budget. Returns the model's probe."""
        model, count = backend.model, self.table.count
        own, typical = count - self.num_given, self.table.data[:count][-1000:]
        require(self.key_kind == model.key_kind, f"has keys of another kind ({self.key_kind})")
        require(own <= budget, f"has {own:,} simulations, more than max_simulations")
        model.remember(self.first_failure)
        return check_same_model(backend, self.probe, self.observed, typical, replays=own > 0)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        due, _, length = self.round
        group = self.table.stored() | {
            "observed": self.observed,
            "probe": self.probe.stored(),
            "round": {"due": np.int64(due), "length": np.int64(length), "cloud": self.cloud},
            "absences": encoded(self.absences),
            "region": encoded(self.region),
            "row_network": encoded(self.trial.weights),
            "num_stored": np.int64(self.num_given),
            "num_failed_trials": np.int64(self.num_failed_trials),
        }
        facts = {
            "kind": "posterior",
            "key_kind": self.key_kind,
            "first_failure": self.first_failure,
            "finds_absences": self.finds_absences,
            "row_network_failed": self.trial.has_failed,
            "without": self.without,
        }
        return {"simulations": group}, facts

    def save(self, path: str | os.PathLike[str]) -> None:
        storage.write(path, *self.stored())

    @classmethod
    def read(cls, contents: storage.Contents) -> "Checkpoint | None":
        """None for a file of another method."""
        groups, facts, version = contents
        if facts.get("kind") != "posterior" or "simulations" not in groups:
            return None
        group = groups["simulations"] if version > 2 else _from_version_2(groups["simulations"])
        table, latest = Table.read(group), group["round"]
        return cls(
            table=table,
            observed=group["observed"],
            probe=Probe.read(group["probe"]),
            key_kind=facts["key_kind"],
            round=Round(int(latest["due"]), len(table.points), int(latest["length"])),
            cloud=latest["cloud"],
            region=decoded(group["region"]),
            num_given=int(group.get("num_stored", 0)),
            num_failed_trials=int(group.get("num_failed_trials", 0)),
            first_failure=facts.get("first_failure"),
            absences=decoded(group.get("absences")),
            finds_absences=facts.get("finds_absences", False),
            trial=Trial(decoded(group.get("row_network")), facts.get("row_network_failed", False)),
            without=tuple(facts.get("without", ())),
        )


def _from_version_2(group: dict[str, Any]) -> dict[str, Any]:
    """It has the finished rows, those that finished out of turn, and its round's proposals."""
    plan, count = group["plan"], len(group["points"])
    later = group.get("later") or {"rows": np.zeros(0, int)}
    rows = np.arange(count, np.max(later["rows"] + 1, initial=count))
    waiting = plan["proposals"].take(rows - plan["start"], axis=0, mode="clip")
    table = Table.of(group["points"], group["data"]).padded(count + len(rows))
    table.points[count:] = waiting
    if len(at := later["rows"]):
        table.points[at], table.data[at], table.is_done[at] = later["points"], later["data"], True
    cloud = np.resize(plan["proposals"], (CLOUD, waiting.shape[1]))
    latest = {"due": len(table.points), "length": 0, "cloud": cloud}
    return group | table.stored() | {"round": latest, "region": plan["region"]}


@dataclasses.dataclass(eq=False, repr=False)
class InferRecord(Record):
    checkpoint: Checkpoint
    findings: list[Finding]
    summary: Any
    first: Any  # The model's own summary; True if it has one that is not at hand.
    observed: Observed | None = None  # A file does not have their structure.
    replicates: Replicates | None = None
    without: Sequence[Feature] = ()
    layout: Layout | None = None  # Of the summaries. A file of version 2 does not have it.

    def learned_summary(self, observed: Any) -> LearnedSummary:
        """`observed` has NaN in its gaps."""
        if self.first is True:
            raise ValueError(
                "The learned summary starts with the model's own, which is not in the file. "
                "Load it with jaxabc.load(path, model)."
            )
        embedding = getattr(getattr(self.summary, "statistics", None), "embedding", None)
        if embedding and embedding.encoder.program is None:
            raise ValueError(
                "The file has no copy of the embedding that this JAX can run. Call infer with "
                "the embedding and resume=path, which learns again from the same simulations."
            )
        absences = self.checkpoint.absences
        fill = np.where(self._gaps(observed), self.checkpoint.observed[: len(observed)], np.nan)
        like = self.observed and Like(self.observed)
        return LearnedSummary(self.first, self.summary, fill, like, absences, tuple(self.without))

    def _gaps(self, observed: Any) -> np.ndarray:
        absences, size = self.checkpoint.absences, len(observed)
        return np.isnan(absences(np.asarray(observed))[:size] if absences else observed)

    def simulations(self, posterior: Any) -> Simulations | None:
        if posterior._prior is None:
            return None
        (points, data, is_done), absences = self.checkpoint.table, self.checkpoint.absences
        data = absences.unmarked(data[is_done]) if absences else data[is_done]
        data = np.where(self._gaps(posterior._observed), np.nan, data)
        leaves = jax.device_get(evaluate(posterior._prior[0], points[is_done])[0])
        parameters = jax.tree.unflatten(jax.tree.structure(posterior.particles), leaves)
        if posterior._roles.derived:
            parameters = {k: x for k, x in parameters.items() if k not in posterior._roles.derived}
        return Simulations(
            parameters, self.layout.unravel(data, cast=False) if self.layout else data
        )

    def meet(self, model: Model) -> None:
        if self.first is True and model.summary is not None:
            self.first = model.summary

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        groups, facts = self.checkpoint.stored()
        groups["summary"] = encoded(self.summary)
        groups["replicates"] = self.replicates and self.replicates._asdict()
        groups["layout"] = self.layout and self.layout.unravel(np.zeros(self.layout.size))
        groups["erased"] = [{"places": x.places, "others": x.others} for x in self.without]
        facts["erased"] = [{"kind": x.kind, "name": x.name, "lag": x.lag} for x in self.without]
        return groups, facts | {"has_own_summary": self.first is not None}

    @classmethod
    def read(cls, contents: storage.Contents) -> "InferRecord | None":
        groups, facts, version = contents
        if (checkpoint := Checkpoint.read(contents)) is None:
            return None
        findings = posterior_files.findings(facts["findings" if version > 2 else "warning"])
        summaries = decoded(groups["summary"]), facts["has_own_summary"] or None
        replicates = groups.get("replicates") and Replicates(**groups["replicates"])
        erased = zip(groups.get("erased", []), facts.get("erased", []), strict=True)
        without = [Feature(**arrays, **rest) for arrays, rest in erased]
        layout = None if groups.get("layout") is None else Layout.of(groups["layout"])
        return cls(checkpoint, findings, *summaries, None, replicates, without, layout)
