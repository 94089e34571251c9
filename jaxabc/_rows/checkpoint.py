"""All that a run on a table of rows needs to go on, and how a file holds it."""

import dataclasses
import enum
import os
from typing import Any, NamedTuple

import numpy as np

from jaxabc._densities.row_likelihood import RowLikelihood
from jaxabc._files import storage, values
from jaxabc._files.parts import decoded, encoded
from jaxabc._findings import Finding
from jaxabc._model.probe import Probe
from jaxabc._results.errors import Replicates
from jaxabc._rows.rows import Names, Rows
from jaxabc._simulating.table import Table


class Stage(enum.Enum):
    """Files hold these names."""

    LOCATING = enum.auto()  # Short rounds, until the posterior stays where it is.
    LEARNING = enum.auto()  # One round with most of the budget.
    CHECKING = enum.auto()  # Fresh rows from the posterior.
    DONE = enum.auto()


class Simulated(NamedTuple):
    points: Any  # The entries of the parameters, and then the covariates.
    outcomes: Any
    sources: Any  # The row of the user's table whose covariates and group each has.

    def take(self, rows: Any) -> "Simulated":
        return Simulated._make(x[rows] for x in self)

    @classmethod
    def joined(cls, parts: Any) -> "Simulated":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Fit(NamedTuple):
    """What the latest round has learned."""

    likelihoods: list[RowLikelihood]  # The one in use, and then any replicates.
    points: Any  # (chains, steps, coordinates)
    is_divergent: Any
    is_settled: Any  # Whether the round simulated around this posterior.
    tilts: Any = None
    shift: Any = None  # From the check on fresh rows, like the next.
    is_unlikely: Any = None  # For each row.
    replicates: Replicates | None = None

    @property
    def flat(self) -> np.ndarray:
        return self.points.reshape(-1, self.points.shape[-1])

    def stored(self) -> dict[str, Any]:
        return {
            "likelihoods": encoded(self.likelihoods),
            "points": self.points,
            "is_divergent": self.is_divergent,
            "is_settled": self.is_settled,
            "tilts": self.tilts,
            "shift": self.shift,
            "is_unlikely": self.is_unlikely,
            "replicates": self.replicates and self.replicates._asdict(),
        }

    @classmethod
    def read(cls, group: dict[str, Any]) -> "Fit":
        replicates = group["replicates"] and Replicates(**group["replicates"])
        parts: Any = {"likelihoods": decoded(group["likelihoods"]), "replicates": replicates}
        return cls(**group | parts)


_FACTS = "key_kind", "num_trials", "num_done", "num_failed", "first_failure", "budget"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    rows: Rows
    read: np.ndarray  # The entries of the parameters that the simulator reads.
    of_prior: Probe
    key_kind: str
    budget: int
    findings: list[Finding]
    num_trials: int  # The first simulations, which showed what the simulator takes and gives.
    num_done: int  # The simulations before the `waiting` ones,
    num_failed: int  # and the failures among them.
    stage: Stage = Stage.LOCATING
    kept: tuple[Simulated, ...] = ()  # Those of earlier rounds that are near the posterior.
    new: tuple[Simulated, ...] = ()  # This round's, in pieces.
    waiting: Table | None = None  # The piece that is under way.
    of_simulator: Probe | None = None
    fit: Fit | None = None
    first_failure: str | None = None

    @property
    def num_simulations(self) -> int:
        return self.num_done + (int(self.waiting.is_done.sum()) if self.waiting else 0)

    def __repr__(self) -> str:
        return f"<{self.num_simulations:,} simulated rows of infer, for resume=>"

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        def pieces(parts: tuple[Simulated, ...]) -> list[dict[str, Any]]:
            return [{"points": a, "outcomes": b, "sources": c} for a, b, c in parts]

        run = {
            "table": values.stored(self.rows.frame),
            "read": self.read,
            "prior": self.of_prior.stored(),
            "simulator": self.of_simulator and self.of_simulator.stored(),
            "kept": pieces(self.kept),
            "new": pieces(self.new),
            "waiting": self.waiting and self.waiting.stored(),
            "fit": self.fit and self.fit.stored(),
        }
        facts = {"columns": self.rows.names, "stage": self.stage.name, "doubts": self.findings}
        return {"rows": run}, {"kind": "rows", **facts, **{x: getattr(self, x) for x in _FACTS}}

    def save(self, path: str | os.PathLike[str]) -> None:
        storage.write(path, *self.stored())

    @classmethod
    def read_from(cls, contents: storage.Contents) -> "Checkpoint | None":
        """None for a file of another method."""
        if (facts := contents.facts).get("kind") != "rows":
            return None
        run, (by, covariates, outcomes) = contents.groups["rows"], facts["columns"]
        return cls(
            Rows.of(values.restored(run["table"]), Names(by, tuple(covariates), tuple(outcomes))),
            run["read"],
            Probe.read(run["prior"]),
            findings=list(map(Finding._make, facts["doubts"])),
            stage=Stage[facts["stage"]],
            kept=tuple(Simulated(**x) for x in run["kept"]),
            new=tuple(Simulated(**x) for x in run["new"]),
            waiting=run["waiting"] and Table.read(run["waiting"]),
            of_simulator=run["simulator"] and Probe.read(run["simulator"]),
            fit=run["fit"] and Fit.read(run["fit"]),
            **{name: facts[name] for name in _FACTS},
        )
