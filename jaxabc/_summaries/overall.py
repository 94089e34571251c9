"""Pooled statistics that serve every data set, whatever its scale, its length and its gaps.

Those of `pooling` are placed where one data set lies. These first measure each data set's own
centre and unit, and then its shape in those units.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics import linalg
from jaxabc._numerics.layout import static
from jaxabc._numerics.scales import tame
from jaxabc._summaries import pooling
from jaxabc._summaries.scaling import Scaling
from jaxabc._summaries.structure import View

_BINS, _KNOTS, _MIXTURES = 14, 8, 32
_MOST_SORTED, _MOST_REMEMBERED = 2048, 4  # Rows; and channels.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Overall:
    """From flat data, with NaN in their gaps, to the statistics of one view."""

    places: Any  # (channels, rows)
    scaling: Scaling  # Of the channels, over the prior.
    knots: Any  # (channels, knots), in those units
    lags: tuple[int, ...] = static()
    has_memory: bool = static()

    @classmethod
    def of(cls, view: View, data: np.ndarray) -> "Overall":
        """From flat simulations."""
        values = data[:256, view.places[:, :: -(-view.places.shape[1] // 32)]]
        scaling, scaled = Scaling.with_gaps(values.mT.reshape(-1, len(view.places)))
        levels = (np.arange(count := _KNOTS if len(view.places) <= 8 else 2) + 0.5) / count
        knots = np.quantile(scaled, levels, axis=0).T.astype(data.dtype)
        has_memory = view.kind == "series" and len(view.places) <= _MOST_REMEMBERED
        return cls(view.places, scaling, knots, view.lags, has_memory)

    def __call__(self, data: Array) -> Array:
        is_there = ~jnp.isnan(data[self.places])
        values = jnp.where(is_there, data[self.places], 0)
        counts, has_row = is_there.sum(axis=1, keepdims=True), is_there.any(axis=0)
        shares, weights = is_there / jnp.maximum(counts, 1), has_row / jnp.maximum(has_row.sum(), 1)
        common = self.scaling(values.T).T * is_there
        of_order_one = jnp.clip(values / self.scaling.size[:, None], -1e15, 1e15)
        own, ordered = _in_own_units(of_order_one, shares)
        steps = pooling.step(3 * (common[:, None] - self.knots[:, :, None]))
        innovations, slopes = _regression(pooling.lagged(jnp, own, self.lags), weights, len(own))
        parts = [jnp.log1p(counts), *ordered, *slopes, steps @ shares[:, :, None]]
        parts += [jnp.sum(x * shares, axis=1) for x in (common, common**2)]
        if len(own) > 1:
            parts += [_mixtures(x) @ weights for x in (common, jnp.arcsinh(own))]
        if self.lags:
            neighbours = (has_row[self.lags[0] :] * weights[: -self.lags[0]]).sum()
            moments = pooling.conditional(own, self.lags, innovations, len(weights) * weights)
            parts += [neighbours, pooling.spectrum(own), moments]
        if self.has_memory:
            parts += _regression(_with_memory(own), weights, len(own))[1]
        return jnp.concatenate([part.ravel() for part in parts])


def _in_own_units(x: Array, shares: Array) -> tuple[Array, list[Array]]:
    """With zeros in the gaps; and each channel's place, spread and shape, from its order."""
    is_there, bins = shares > 0, _BINS if len(x) <= 8 else 6
    levels = (0.5 - 0.5 * np.cos(np.linspace(0, np.pi, bins + 1))).astype(x.dtype)
    widths = np.diff(levels)
    thinned = jnp.where(is_there, x, jnp.inf)[:, :: -(-x.shape[1] // _MOST_SORTED)]
    means = jax.vmap(_bin_means, (0, None))(thinned, levels)
    centre = means[:, 2:-2] @ (widths[2:-2] / widths[2:-2].sum())[:, None]
    # The outermost bins count little, so that heavy tails do not decide the unit.
    inner = widths * np.r_[0.02, np.ones(bins - 2), 0.02].astype(x.dtype)
    unit = 1.25 * jnp.abs(means - centre) @ inner[:, None] + 1e-5 * jnp.abs(centre) + 1e-9
    filled = jnp.where(is_there, x, centre)
    ladder = jnp.hstack([filled.min(1, keepdims=True), means, filled.max(1, keepdims=True)])
    spacings = jnp.log(jnp.maximum(jnp.diff(ladder) / unit, 0) + 3e-3)
    mean = jnp.sum(x * shares, axis=1, keepdims=True)
    log_sd = jnp.log(jnp.sum(((x - mean) / unit) ** 2 * shares, axis=1) + 1e-6) / 2
    found = [ladder[:, [0, 1, -2, -1]], centre, mean, jnp.log(unit), log_sd, spacings]
    return tame((filled - centre) / unit), found


def _bin_means(x: Array, levels: Any) -> Array:
    """Of the quantile function, between each two levels. Infinity marks a gap."""
    x = jnp.sort(x, stable=False)
    edges = levels * jnp.maximum(jnp.sum(x < jnp.inf), 1)
    overlaps = jnp.diff(jnp.clip(edges[:, None] - jnp.arange(len(x)), 0, 1), axis=0)
    return overlaps @ jnp.where(x < jnp.inf, x, 0) / jnp.diff(edges)


def _mixtures(x: Array) -> Array:
    matrix = pooling.random_weights(_MIXTURES, len(x) + 1) / len(x) ** 0.5
    return pooling.step(1.5 * (matrix[:, 1:] @ x + matrix[:, :1]))


def _regression(design: Array, weights: Array, channels: int) -> tuple[Array, list[Array]]:
    """Of each of the last rows on those before it: the map to white noise, and its parts."""
    moments = (design * weights) @ design.T
    ridge = 1e-4 * jnp.diag(moments) + 0.1 * weights.max() + 1e-6
    inverse = linalg.inverse_factor(linalg.plain_cholesky(moments + jnp.diag(ridge)))[-channels:]
    precisions = jnp.diag(inverse[:, -channels:])
    earlier = np.tril_indices(channels, len(design) - channels - 1, len(design))
    slopes = (inverse / precisions[:, None])[earlier]
    return inverse, [jnp.arcsinh(slopes), jnp.log(precisions)]


def _with_memory(x: Array) -> Array:
    """Ones, fading means of the channels and their products before each row, and the row."""
    first, second = np.triu_indices(len(x), 1)
    past = pooling.running_means(1 + jnp.vstack([x, x[first] * x[second]])) - 1
    return jnp.vstack([jnp.ones_like(x[:1]), *past, x])
