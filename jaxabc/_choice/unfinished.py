"""The checkpoint of `choose`."""

import os
from typing import Any, NamedTuple

import numpy as np

from jaxabc._files import storage
from jaxabc._model.probe import Probe
from jaxabc._neural.record import Checkpoint
from jaxabc._simulating.table import Table


class Samples(NamedTuple):
    """A model's simulations for the choice: first from its focus, and then from its prior."""

    table: Table
    num_near: int
    log_factor: float  # And its variance, as the focus has them.
    variance: float
    observed: Any = None
    probe: Probe | None = None


class Unfinished(NamedTuple):
    names: list[str]
    budget: int  # For each model.
    fits: list[Checkpoint | None]
    samples: list[Samples | None]

    def __repr__(self) -> str:
        return "<the simulations of choose, for resume=>"

    def save(self, path: str | os.PathLike[str]) -> None:
        fits = [fit.stored() if fit else (None, None) for fit in self.fits]
        groups = {"fits": [x[0] for x in fits], "samples": [x and _stored(x) for x in self.samples]}
        facts = {"kind": "choice", "names": self.names, "budget": self.budget}
        storage.write(path, groups, facts | {"fits": [x[1] for x in fits]})

    @classmethod
    def read(cls, contents: storage.Contents) -> "Unfinished | None":
        """None for a file of another method."""
        groups, facts, version = contents
        if facts.get("kind") != "choice":
            return None
        pairs = zip(groups["fits"], facts["fits"], strict=True)
        fits = [
            own and Checkpoint.read(storage.Contents(own, more, version)) for own, more in pairs
        ]
        return cls(
            facts["names"], facts["budget"], fits, [x and _read(x) for x in groups["samples"]]
        )


def _stored(samples: Samples) -> dict[str, Any]:
    return samples.table.stored() | {
        "num_near": np.int64(samples.num_near),
        "log_factor": np.float64(samples.log_factor),
        "variance": np.float64(samples.variance),
        "observed": samples.observed,
        "probe": samples.probe and samples.probe.stored(),
    }


def _read(group: dict[str, Any]) -> Samples:
    numbers = (group[name].item() for name in ("num_near", "log_factor", "variance"))
    probe = group["probe"] and Probe.read(group["probe"])
    return Samples(Table.read(group), *numbers, group["observed"], probe)  # type: ignore[call-arg]
