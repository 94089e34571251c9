"""All that a training needs to go on."""

import dataclasses
import os
from typing import Any

from jaxabc._amortised.form import Form
from jaxabc._amortised.state import State
from jaxabc._files import storage
from jaxabc._findings import Finding
from jaxabc._model.probe import Probe
from jaxabc._simulating.table import Table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Checkpoint:
    form: Form
    state: State
    waiting: Table | None  # Simulations that are under way, or not yet examples.
    probe: Probe  # Until something is simulated, it is of the prior alone.
    key_kind: str
    num_given: int  # The first simulations, which are from the user's table.
    num_trials: int  # The calls that showed the form.
    first_failure: str | None
    findings: list[Finding]

    @property
    def num_simulations(self) -> int:
        waiting = int(self.waiting.is_done.sum()) if self.waiting else 0
        return self.state.num_simulations + waiting + self.num_trials

    def __repr__(self) -> str:
        return f"<{self.num_simulations:,} simulations of amortise, for resume=>"

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        groups = {
            "form": self.form.stored(),
            "state": self.state.stored(),
            "waiting": self.waiting and self.waiting.stored(),
            "simulated": self.probe.stored(),
        }
        facts = {
            "kind": "amortised",
            "key_kind": self.key_kind,
            "num_given": self.num_given,
            "num_trials": self.num_trials,
            "first_failure": self.first_failure,
            "findings": self.findings,
        }
        return groups, facts

    def save(self, path: str | os.PathLike[str]) -> None:
        storage.write(path, *self.stored())

    @classmethod
    def read(cls, contents: storage.Contents) -> "Checkpoint | None":
        """None for a file of another method."""
        groups, facts, _ = contents
        if facts.get("kind") != "amortised":
            return None
        return cls(
            Form.of_stored(groups["form"]),
            State.of_stored(groups["state"]),
            groups["waiting"] and Table.read(groups["waiting"]),
            Probe.read(groups["simulated"]),
            findings=list(map(Finding._make, facts["findings"])),
            **{x: facts[x] for x in ("key_kind", "num_given", "num_trials", "first_failure")},
        )
