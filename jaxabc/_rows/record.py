"""What the posterior of a `RowModel` keeps outside its pytree."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from jaxabc._findings import Finding
from jaxabc._numerics.layout import Layout
from jaxabc._results.records import Record
from jaxabc._rows.checkpoint import Checkpoint, Fit


@dataclasses.dataclass(eq=False, repr=False)
class RowRecord(Record):
    checkpoint: Checkpoint
    layout: Layout  # Of the shared parameters, and one group's own.
    findings: list[Finding]
    log_prior: Any = None  # Of the shared parameters, at each draw.

    def __post_init__(self) -> None:
        self.replicates = self.fit.replicates

    @property
    def fit(self) -> Fit:
        assert self.checkpoint.fit is not None
        return self.checkpoint.fit

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        groups, facts = self.checkpoint.stored()
        more = {
            "log_prior": self.log_prior,
            "replicates": self.replicates and self.replicates._asdict(),
        }
        example = self.layout.unravel(np.zeros(self.layout.size))
        return groups | {"example": example} | more, facts | {"findings": self.findings}

    def notes(self) -> list[str]:
        rows, fit = self.checkpoint.rows, self.fit
        groups = f" in {len(rows.labels):,} groups" * bool(rows.names.by)
        count = self.checkpoint.num_simulations
        notes = [f"{len(rows.groups):,} rows{groups}, learned from {count:,} simulated rows"]
        for name, labels in rows.categories.items():
            numbered = ", ".join(f"{i} for {x}" for i, x in enumerate(labels[:8]))
            notes.append(
                f"The simulator's {name} is {numbered}" + ", and so on" * (len(labels) > 8)
            )
        if made := list(itertools.compress(rows.names.outcomes, fit.likelihoods[0].makes_nan)):
            notes.append(f"NaN in {', '.join(made)} counts as an outcome, since the model gives it")
        if fit.shift:
            notes.append(f"Corrected on fresh rows, by up to {fit.shift:.2f} sd")
        return notes
