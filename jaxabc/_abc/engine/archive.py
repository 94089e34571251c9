"""A ring of the latest simulations, rejected ones included: for scales, and for `refine`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics.scales import Pairs


class Archive(NamedTuple):
    points: Any  # (rows, parameters)
    summaries: Any  # (rows, summaries)
    capacity: Any  # The rows of the ring. The arrays may have more, to serve any budget.
    cursor: Any  # The next row to write.
    size: Any  # Rows in use.
    fresh: Any  # Rows from the latest iteration.

    def add(self, points: Array, summaries: Array, count: Array) -> "Archive":
        """With the first `count` rows of a batch."""
        lanes = jnp.arange(len(points), dtype=jnp.int32)
        rows = jnp.where(lanes < count, self._wrapped(self.cursor + lanes), len(self.points))
        return self._replace(
            points=self.points.at[rows].set(points, mode="drop"),
            summaries=self.summaries.at[rows].set(summaries, mode="drop"),
            cursor=self._wrapped(self.cursor + count),
            size=jnp.minimum(self.size + count, self.capacity),
            fresh=jnp.minimum(self.fresh + count, self.capacity),
        )

    def recent(self, most: int | None = None, least: int = 0) -> Pairs:
        """Up to `most` of the latest iteration's rows, and older ones to make up `least`."""
        ages = jnp.arange(min(most or len(self.points), len(self.points)))
        is_recent = ages < jnp.minimum(jnp.maximum(self.fresh, least), self.size)
        rows = jnp.where(is_recent, self._wrapped(self.cursor - 1 - ages + self.capacity), 0)
        summaries = self.summaries[rows]
        return Pairs(self.points[rows], summaries, is_recent & jnp.isfinite(summaries).all(1))

    def _wrapped(self, rows: Array) -> Array:
        return rows - self.capacity * (rows >= self.capacity)

    def resized(self, capacity: int, rows: int) -> "Archive":
        """The latest simulations in another ring, as NumPy arrays of so many rows."""
        archive = Archive._make(map(np.asarray, self))
        kept: Any = slice(capacity)
        if capacity != archive.capacity:
            size = min(archive.size, capacity)
            kept = (archive.cursor + np.arange(-size, 0)) % archive.capacity
            scalars = capacity, size % capacity, size, min(archive.fresh, size)
            archive = Archive(*archive[:2], *map(np.int32, scalars))
        points, summaries = (_padded(x[kept], rows) for x in archive[:2])
        return archive._replace(points=points, summaries=summaries)


def _padded(x: np.ndarray, rows: int) -> np.ndarray:
    """Always a copy: the driver donates the arrays that it works on."""
    return np.concatenate([x, np.zeros((rows - len(x), x.shape[1]), x.dtype)])
