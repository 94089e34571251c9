"""An iteration of `sample` that was cut short, with what is needed to go on with it."""

import dataclasses
import os
from typing import Any

import numpy as np

from jaxabc._files import storage
from jaxabc._model.probe import Probe


@dataclasses.dataclass(frozen=True, eq=False)
class Unfinished:
    signature: str  # Of the options that the iteration depends on.
    arrays: dict[str, Any]  # The engine's own, by their paths.
    rows: np.ndarray  # The numbers of the finished simulations that are not in those,
    summaries: np.ndarray  # and their flat summaries.
    probe: Probe
    first_failure: str | None

    def __repr__(self) -> str:
        return "<an unfinished iteration of sample, for resume=>"

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A file's group, and its facts."""
        group = {"arrays": self.arrays, "rows": self.rows, "summaries": self.summaries}
        group["probe"] = self.probe.stored()
        return {"unfinished": group}, {
            "signature": self.signature,
            "first_failure": self.first_failure,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        groups, facts = self.stored()
        storage.write(path, groups, facts | {"kind": "unfinished"})

    @classmethod
    def read(cls, groups: dict[str, Any], facts: dict[str, Any]) -> "Unfinished | None":
        if (group := groups.get("unfinished")) is None:
            return None
        parts = group["arrays"], group["rows"], group["summaries"], Probe.read(group["probe"])
        return cls(facts["signature"], *parts, facts["first_failure"])
