"""Normal scores: a value's rank among a variable's simulated values, as a quantile of the normal.

A value that repeats, such as a count, owns an interval of scores. Every score maps back to a value
that was simulated, so counts stay counts and bounds hold.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxabc._compiling.cache import compiled

_SIZE, _FAR = 2**16, 12.0


class Ranks(NamedTuple):
    quantiles: Any  # At even levels, a row for each variable.

    @classmethod
    def of(cls, values: np.ndarray, variables: Sequence[np.ndarray]) -> "Ranks":
        """`values` has a row for each entry, and each variable lists its entries."""
        ordered = (np.sort(values[entries], axis=None) for entries in variables)
        levels = (np.arange(_SIZE) + 0.5) / _SIZE
        rows = [x[(levels * len(x)).astype(int)] for x in ordered]
        return cls(np.array(rows, values.dtype).reshape(-1, _SIZE))

    def _levels(self, variable: Any, values: Array) -> tuple[Array, Array]:
        own = self.quantiles[variable]
        low = jnp.minimum(jnp.searchsorted(own, values), _SIZE - 1)
        high = jnp.maximum(jnp.searchsorted(own, values, "right"), low + 1)
        return low.astype(float) / _SIZE, high.astype(float) / _SIZE

    def score(self, variable: Any, values: Array) -> Array:
        return ndtri(sum(self._levels(variable, values)) / 2)

    def interval(self, variable: Any, values: Array) -> Array:
        """The least and the greatest score that map to each value."""
        return ndtri(jnp.stack(self._levels(variable, values))).clip(-_FAR, _FAR)

    def standardised(self, variable: Any, values: Array) -> Array:
        """About the median, in units of the bulk's width; or if it has none, of the range."""
        levels = (np.array([0, 0.16, 0.5, 0.84, 1]) * (_SIZE - 1)).astype(int)
        least, low, median, high, most = self.quantiles[variable, levels]
        unit = jnp.select([high > low, most > least], [high - low, most - least], 1)
        return jnp.clip((values - median) / unit, -1e8, 1e8)

    def value(self, variable: Any, scores: Array) -> Array:
        return self.quantiles[variable, jnp.minimum(ndtr(scores) * _SIZE, _SIZE - 1).astype(int)]


@compiled(effort=1)
def scores_of(ranks: Ranks, variable: Array, values: Array) -> Array:
    return jax.lax.map(lambda pair: ranks.score(*pair), (variable, values))
