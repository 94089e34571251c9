"""The few points by which a stored run recognises its model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._compiling.cache import compiled
from jaxabc._model.space import Space
from jaxabc._numerics.layout import ravel

PROBE_SIZE, HOST_PROBE_SIZE = 32, 8  # The rows of each half; and those that a host replays.
_RENAMED = {"keys": "key_data"}  # In a file.


class Probe(NamedTuple):
    """What a model gave at some points. Another that gives the same there is taken for it.

    A run's has two halves: the start of its first batch, and that of a late one, which is near the
    posterior. A file of version 1 or 2 has only eight rows of the first, and no `factors` or
    `parameters`.
    """

    points: Any
    log_prior: Any = None
    factors: Any = None  # The log density of each factor of the prior.
    parameters: Any = None  # Flat, with the fixed ones.
    key_data: Any = None
    summaries: Any = None

    @classmethod
    def at(cls, space: Space, points: Any, key_data: Any = None, summaries: Any = None) -> "Probe":
        return cls._make([points, *_of_prior(space, points), key_data, summaries])

    @property
    def halves(self) -> list["Probe"]:
        """Each without the rows that only repeat its last."""
        probe, size = jax.device_get(self), min(len(self.points), PROBE_SIZE)
        found = []
        for start in range(0, len(self.points), size):
            keys = probe.key_data[start : start + size]
            rows = start + np.arange(1 + np.sum((keys != keys[-1]).any(axis=1)))
            found.append(jax.tree.map(lambda x, rows=rows: x[rows], probe))
        return found

    def renewed(self, space: Space) -> "Probe":
        """With all that a run keeps, whichever version's file it is from."""
        last = len(self.points) - 1
        rows = np.minimum(np.arange(2 * PROBE_SIZE), last)
        rows = rows if last >= PROBE_SIZE else np.tile(rows[:PROBE_SIZE], 2)
        parts = (np.asarray(x)[rows] for x in (self.points, self.key_data, self.summaries))
        return jax.device_get(Probe.at(space, *parts))

    def stored(self) -> dict[str, Any]:
        return {
            "keys": self.key_data,
            "points": self.points,
            "log_prior": self.log_prior,
            "factors": self.factors,
            "parameters": self.parameters,
            "summaries": self.summaries,
        }

    @classmethod
    def read(cls, group: dict[str, Any]) -> "Probe":
        return cls(**{_RENAMED.get(name, name): x for name, x in group.items()})


@compiled(effort=0)
def _of_prior(space: Space, points: Any) -> tuple[Any, ...]:
    def one(z: Any) -> tuple[Any, ...]:
        return space.log_prob(z), space.log_factors(z), ravel(space.parameters(z))

    return jax.vmap(one)(jnp.asarray(points))
