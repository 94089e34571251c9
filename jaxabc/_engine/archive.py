"""A ring of the latest simulations, rejected ones included: for scales, and for `refine`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics.scales import Simulations


class Archive(NamedTuple):
    points: Array  # (capacity, parameters)
    summaries: Array  # (capacity, summaries)
    cursor: Array  # The next row to write.
    size: Array  # Rows in use.
    fresh: Array  # Rows from the latest iteration.

    @classmethod
    def empty(cls, capacity: int, num_parameters: int, num_summaries: int) -> "Archive":
        zero = jnp.zeros((), jnp.int32)
        points, summaries = (jnp.zeros((capacity, n)) for n in (num_parameters, num_summaries))
        return cls(points, summaries, zero, zero, zero)

    def add(self, points: Array, summaries: Array, count: Array) -> "Archive":
        """With the first `count` rows of a batch."""
        capacity = len(self.points)
        lanes = jnp.arange(len(points), dtype=jnp.int32)
        rows = jnp.where(lanes < count, (self.cursor + lanes) % capacity, capacity)
        return Archive(
            self.points.at[rows].set(points, mode="drop"),
            self.summaries.at[rows].set(summaries, mode="drop"),
            (self.cursor + count) % capacity,
            jnp.minimum(self.size + count, capacity),
            jnp.minimum(self.fresh + count, capacity),
        )

    def recent(self, most: int | None = None, least: int = 0) -> Simulations:
        """Up to `most` of the latest iteration's rows, and older ones to make up `least`."""
        ages = jnp.arange(min(most or len(self.points), len(self.points)))
        rows = (self.cursor - 1 - ages) % len(self.points)
        is_recent = ages < jnp.minimum(jnp.maximum(self.fresh, least), self.size)
        summaries = self.summaries[rows]
        return Simulations(self.points[rows], summaries, is_recent & jnp.isfinite(summaries).all(1))

    def resized(self, capacity: int) -> "Archive":
        """The latest rows in a ring of another capacity. For concrete arrays only."""
        if capacity == len(self.points):
            return self
        size = min(int(self.size), capacity)
        rows = (int(self.cursor) + np.arange(-size, 0)) % len(self.points)
        arrays = (np.pad(np.asarray(x)[rows], ((0, capacity - size), (0, 0))) for x in self[:2])
        scalars = map(np.int32, (size % capacity, size, min(int(self.fresh), size)))
        return Archive._make([*arrays, *scalars])
