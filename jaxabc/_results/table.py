"""The simulations of `infer`, with what is needed to go on from them."""

from typing import NamedTuple

import numpy as np

from jaxabc._engine.state import Probe
from jaxabc._learning.region import Region


class Plan(NamedTuple):
    """A round's parameters."""

    start: int  # Its first row.
    cloud: np.ndarray  # Draws from its proposal. It simulates them in order.
    region: Region


class Table(NamedTuple):
    points: np.ndarray  # (simulations, parameters), in the flat space
    data: np.ndarray  # (simulations, entries), after the model's own summary
    observed: np.ndarray
    probe: Probe
    key_kind: str
    plan: Plan  # The latest.

    def __repr__(self) -> str:
        return f"<{len(self.points):,} simulations of infer, for resume=>"

    @property
    def num_failed(self) -> int:
        return count_failed(self.data)


def count_failed(data: np.ndarray) -> int:
    return int(np.sum(~np.isfinite(data).all(axis=1)))
