"""The summary that an amortised posterior is given: many statistics, brought to order one."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg
from jaxabc._numerics.layout import static
from jaxabc._numerics.scales import tame
from jaxabc._summaries import pooling, ranking, structure
from jaxabc._summaries.overall import Overall
from jaxabc._summaries.ridge import ridge_on_host
from jaxabc._summaries.scaling import Scaling

_MOST_ENTRIES = 64  # That are taken as they are.
_FLOOR, _LEAST_VARIANCE = 0.05, 1e-4  # Of a principal component of the scaled features.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Features:
    """From flat data, with NaN in their gaps, to statistics. The first counts the entries."""

    scaling: Scaling  # Of the entries.
    chosen: Any  # The places of those that are features themselves.
    directions: list[Any]  # Along which the others move with the parameters; and their sizes.
    pooled: list[Overall]
    sizes: tuple[int, ...] = static()  # Of the data's arrays.

    @classmethod
    def of(
        cls,
        data: np.ndarray,
        targets: np.ndarray,
        shapes: Sequence[tuple[int, ...]],
        kinds: Sequence[str],
    ) -> "Features":
        """From flat simulations, and their standardised parameters."""
        scaling, scaled = Scaling.with_gaps(data)
        chosen, directions = np.arange(size := data.shape[1], dtype=np.int32), []
        if size > _MOST_ENTRIES:
            order, relevant, _ = jax.device_get(_ranking(scaled, targets))
            chosen = order[: relevant * (relevant <= _MOST_ENTRIES // 2)]
            others = scaled * ~np.isin(np.arange(size), chosen)
            directions = [_directions(x, targets) for x in (others, np.abs(others))]
        first = slice(structure.SIMULATIONS)
        views = structure.find_views(np.where(np.isnan(data[first]), 0, data[first]), shapes, kinds)
        pooled = [Overall.of(view, data) for view in views]
        return cls(scaling, chosen, directions, pooled, tuple(map(math.prod, shapes)))

    def __call__(self, data: Array) -> Array:
        is_gap = jnp.isnan(data)
        scaled, gaps = self.scaling(jnp.where(is_gap, 0, data)) * ~is_gap, is_gap.astype(data.dtype)
        by_array = jnp.split(~is_gap, np.cumsum(self.sizes)[:-1])
        counts = jnp.array([x.sum() for x in (~is_gap, *by_array)])
        parts = [jnp.log1p(counts.astype(data.dtype)), scaled[self.chosen], gaps[self.chosen]]
        for x, directions in zip((scaled, jnp.abs(scaled)), self.directions, strict=False):
            parts += [x @ directions, gaps @ directions**2]
        return jnp.concatenate([*parts, *(statistics(data) for statistics in self.pooled)])


@compiled(effort=1)
def _ranking(scaled: Array, targets: Array) -> ranking.Ranking:
    mask = jnp.ones(len(scaled), bool)
    return ranking.rank(lambda rows: scaled[rows], scaled.shape[1], targets, mask, targets.shape[1])


def _directions(x: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The principal axes of the rows' mean given the targets, as far as they stand out of noise."""
    d = targets.shape[1]
    matrix = pooling.random_weights(d + 1, min(64, len(x) // 16)) / d**0.5
    basis = np.hstack([targets, np.tanh(targets @ matrix[1:] + matrix[0])])
    basis, x = np.linalg.qr(basis - basis.mean(axis=0))[0], x - x.mean(axis=0)
    means = basis.T @ x
    by_chance = np.linalg.norm(basis[::-1].T @ (x - basis @ means), 2)
    _, lengths, axes = np.linalg.svd(means, full_matrices=False)
    return axes[lengths > 1.3 * by_chance][: max(2 * d, 16)].T.astype(x.dtype)


class Context(NamedTuple):
    """From flat data to a guess at the targets, whitened features, and two more numbers.

    Those are how much the whitened features leave out, and the log share of entries that are there.
    """

    features: Features
    scaling: Scaling
    centre: Any
    guess: Any  # Slopes.
    axes: Any
    spreads: Any  # Along those.

    @classmethod
    def of(cls, features: Features, values: np.ndarray, targets: np.ndarray) -> "Context":
        """From the `values` that the features gave for some simulations."""
        scaling, scaled = Scaling.with_gaps(values)
        x = scaled.astype(float) - (centre := scaled.mean(axis=0))
        variances, axes = np.linalg.eigh(x.T @ x / len(x))
        is_kept = variances > _LEAST_VARIANCE
        guess = ridge_on_host(x, targets - targets.mean(axis=0)).slopes
        parts = centre, guess, axes[:, is_kept], np.sqrt(variances[is_kept] + _FLOOR)
        return cls(features, scaling, *(part.astype(values.dtype) for part in parts))

    def __call__(self, data: Array) -> Array:
        with linalg.exact_matmul():
            return self.of_values(self.features(data))

    def of_values(self, values: Array) -> Array:
        x = self.scaling(values) - self.centre
        along = x @ self.axes
        rest = jnp.log1p(jnp.sum((x - self.axes @ along) ** 2))
        count = values[0] - math.log1p(sum(self.features.sizes))
        return jnp.hstack([tame(x @ self.guess), tame(along / self.spreads), rest, count])

    def scaled_features(self, contexts: np.ndarray) -> np.ndarray:
        """Back from contexts on the host, with how much they leave out."""
        along = contexts[:, self.guess.shape[1] : -2] * self.spreads
        return np.column_stack([along @ self.axes.T, contexts[:, -2]])
