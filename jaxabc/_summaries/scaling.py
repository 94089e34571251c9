"""Bringing columns to order one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics.rows import cycled
from jaxabc._numerics.scales import tame

_HUGE = 1e30


class Scaling(NamedTuple):
    """Columns brought to order one, through a logarithm where that makes them less skewed."""

    offset: Any  # Added before the logarithm; negative where there is none.
    centre: Any
    unit: Any

    @staticmethod
    def rows(mask: Array, columns: int) -> Array:
        """Of the rows in use, as many as a scaling needs."""
        return cycled(mask, int(np.clip(2**18 // columns, 256, 2048)))

    @classmethod
    def of(cls, x: Array, observed: Array | None = None) -> "Scaling":
        """Logarithms are considered only if the observed values are given."""
        size, x = len(x), jnp.sort(x.T, stable=False)
        offset = jnp.full(len(x), -1.0)
        if observed is not None:
            smallest, lowest = jnp.where(x > 0, x, jnp.inf).min(1), jnp.minimum(x[:, 0], observed)
            small = jnp.where(smallest < jnp.inf, jnp.where(lowest > 0, 0.01, 1) * smallest, 1)
            logs = jnp.log(jnp.maximum(x, 0) + small[:, None])
            plain, logged = _skew(jnp.stack([x, logs]))
            helps = (lowest >= 0) & (logged < 0.7 * plain)
            offset, x = jnp.where(helps, small, offset), jnp.where(helps[:, None], logs, x)
        low, centre, high = (x[:, int(level * size)] for level in (0.16, 0.5, 0.84))
        # An sd without the outliers. Quantiles alone would misjudge counts and binary data.
        reach = jnp.where(high > low, 1.5 * (high - low), x[:, -1] - x[:, 0])
        spread = reach * jnp.clip((x - centre[:, None]) / reach[:, None], -1, 1).std(axis=1)
        is_real = spread > 1e-6 * jnp.abs(centre) + 1e-30
        return cls(offset, centre, jnp.where(is_real, spread, jnp.maximum(jnp.abs(centre), 1)))

    @staticmethod
    def with_gaps(x: np.ndarray) -> tuple["Scaling", np.ndarray]:
        """For rows on the host, which may have NaN; and those rows scaled, with zeros for it."""
        return jax.device_get(_with_gaps(x))

    @property
    def size(self) -> Array:
        """Of a usual value's spread, before any logarithm."""
        return jnp.where(self.offset >= 0, jnp.exp(self.centre), self.unit)

    def __call__(self, x: Array) -> Array:
        x = jnp.where(self.offset >= 0, jnp.log(jnp.maximum(x, 0) + jnp.abs(self.offset)), x)
        return tame(jnp.clip((x - self.centre) / self.unit, -_HUGE, _HUGE))


@compiled(effort=1)
def _with_gaps(x: Array) -> tuple[Scaling, Array]:
    is_there, count = ~jnp.isnan(x), int(np.clip(2**20 // x.shape[1], 256, 4096))
    # Each column's values are stretched over its gaps.
    places = jnp.arange(count)[:, None] * is_there[:count].sum(axis=0) // count
    sample = jnp.nan_to_num(jnp.take_along_axis(jnp.sort(x[:count], axis=0), places, axis=0))
    scaling = Scaling.of(sample, jnp.where(is_there, x, jnp.inf).min(axis=0))
    return scaling, jnp.where(is_there, scaling(x), 0)


def _skew(ordered: Array) -> Array:
    """Along the last axis. In units of the range, no power overflows."""
    x = (ordered - ordered[..., :1]) / (ordered[..., -1:] - ordered[..., :1])
    x -= x.mean(axis=-1, keepdims=True)
    return jnp.abs(jnp.mean(x**3, axis=-1)) / jnp.mean(x**2, axis=-1) ** 1.5


def bounded(x: Any, xp: Any = jnp) -> Any:
    """With a huge number for NaN and infinity."""
    return xp.where(xp.isnan(x), _HUGE, xp.clip(x, -_HUGE, _HUGE))
