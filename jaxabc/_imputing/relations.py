"""What simulations show of an entry without a network: a linear guess, exact sums, and bounds.

All arrays of simulations have a row for each entry. An entry may lean on those whose turn is before
its own.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._imputing.variables import correlations

_MOST_PARENTS, _MOST_BOUNDS, _ROWS_TO_SCREEN = 24, 3, 256
_MOST_PRODUCTS, _LEAST_SIMULATIONS = 2e10, 2000


def enough_of(rows: np.ndarray) -> slice:
    """The first simulations: all of them, unless their covariance would cost too much."""
    return slice(max(int(_MOST_PRODUCTS / len(rows) ** 2), _LEAST_SIMULATIONS))


class Linear(NamedTuple):
    """A regression of each entry on a few others, its parents."""

    parents: Any  # (entries, parents)
    slopes: Any
    intercept: Any
    sd: Any  # Of what is left.

    @classmethod
    def fit(cls, rows: np.ndarray, turns: np.ndarray, entries: np.ndarray) -> "Linear":
        """For these entries. The others keep their mean."""
        (matrix, mean, sd), shape = correlations(rows), (len(rows), _MOST_PARENTS)
        found = cls(np.zeros(shape, np.int32), np.zeros(shape), mean.copy(), sd.copy())
        # Of so many candidates, chance alone lets the best explain about this share.
        least = (2 * math.log(len(rows)) + 2) / rows.shape[1]
        for entry in entries:
            parents = _forward_selection(matrix, entry, turns < turns[entry], least)
            slopes = np.linalg.solve(matrix[np.ix_(parents, parents)], matrix[parents, entry])
            found.sd[entry] *= max(1 - slopes @ matrix[parents, entry], 0) ** 0.5
            slopes *= sd[entry] / sd[parents]
            found.parents[entry, : len(parents)] = parents
            found.slopes[entry, : len(parents)] = slopes
            found.intercept[entry] -= slopes @ mean[parents]
        return found

    def terms(self, entry: Any, rows: Any) -> Any:
        return self.slopes[entry, :, None] * rows[self.parents[entry]]

    def guess(self, entry: Any, rows: Any) -> Any:
        return self.intercept[entry] + self.terms(entry, rows).sum(axis=0)


def _forward_selection(
    matrix: np.ndarray, entry: int, is_allowed: np.ndarray, least: float
) -> list[int]:
    """Adds the parent that explains most of what is left, while that is the `least` share of it."""
    covariances, variances = matrix[entry].copy(), np.diag(matrix).copy()
    basis, parents = np.zeros((0, len(matrix))), list[int]()
    while len(parents) < _MOST_PARENTS and variances[entry] > 1e-11:
        gains = covariances**2 / np.where(is_allowed & (variances > 1e-9), variances, np.inf)
        if not gains[best := int(gains.argmax())] > least * variances[entry]:
            break
        new = (matrix[best] - basis[:, best] @ basis) / math.sqrt(variances[best])
        covariances, variances = covariances - new[entry] * new, variances - new**2
        basis, parents = np.vstack([basis, new]), [*parents, best]
    return parents


class Rules(NamedTuple):
    """What held in every simulation, such as a constant population or a rising total."""

    sums: Linear
    is_sum: Any  # Whether the entry is exactly that.
    is_whole: Any
    floor: Any  # 0 if it was never negative.
    bounds: Any  # (entries, lower and upper, some): other entries that it never passed, or -1.

    @classmethod
    def find(cls, values: np.ndarray, turns: np.ndarray) -> "Rules":
        entries, matrix = np.flatnonzero(turns >= 0), correlations(values)[0]
        sums, is_sum = Linear.fit(values, turns, entries), np.zeros(len(values), bool)
        bounds = np.full((len(values), 2, _MOST_BOUNDS), -1, np.int32)
        for entry in entries:
            own, terms = values[entry], np.abs(sums.terms(entry, values))
            rounding = 1e-6 * (terms.sum(axis=0) + np.abs(own) + np.median(np.abs(own))) + 1e-30
            # A smooth curve nearly follows from its past too, but errors would grow along it.
            sizes = np.abs(sums.slopes[entry][terms.max(axis=1) > rounding.max()])
            is_plain = np.allclose(sizes, sizes[:1], rtol=1e-3)
            is_sum[entry] = is_plain and np.all(np.abs(sums.guess(entry, values) - own) <= rounding)
            for side, holds in enumerate((np.less_equal, np.greater_equal)):
                seems_to = holds(values[:, :_ROWS_TO_SCREEN], own[:_ROWS_TO_SCREEN]).all(axis=1)
                others = np.flatnonzero(seems_to & (turns < turns[entry]))
                others = others[np.argsort(-matrix[entry, others])[:_MOST_BOUNDS]]
                others = others[holds(values[others], own).all(axis=1)]
                bounds[entry, side, : len(others)] = others
        is_whole = np.all(values == np.round(values), axis=1)
        return cls(sums, is_sum, is_whole, np.where(values.min(axis=1) < 0, -np.inf, 0), bounds)

    def applied(self, entry: Array, drawn: Array, values: Array) -> tuple[Array, Array]:
        """The entry's draws, made to obey them; and whether the earlier ones allowed that."""
        total, (lower, upper) = self.sums.guess(entry, values), self.bounds[entry]
        total = jnp.where(self.is_whole[entry], total.round(), total)
        low = jnp.max(values[lower], axis=0, where=lower[:, None] >= 0, initial=self.floor[entry])
        high = jnp.min(values[upper], axis=0, where=upper[:, None] >= 0, initial=jnp.inf)
        drawn = jnp.where(self.is_sum[entry], total, drawn).clip(low, high)
        is_exact = ~self.is_sum[entry] | jnp.isclose(drawn, total, 1e-5, 1e-30)
        return jnp.maximum(drawn, self.floor[entry]), is_exact & (low <= high)
