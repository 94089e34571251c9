"""Scales and regressions for simulated summaries, which may be constant, wild or missing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics import linalg, weighted


class Pairs(NamedTuple):
    points: Array  # (rows, parameters)
    summaries: Array  # (rows, summaries)
    usable: Array  # (rows,)


def mean_deviation(simulations: Pairs, observed: Array) -> Array:
    usable = simulations.usable
    weights = usable / jnp.maximum(usable.sum(), 1)
    summaries = jnp.where(usable[:, None], simulations.summaries, 0)
    centre = weighted.mean(summaries, weights)
    deviation = jnp.matmul(weights, jnp.abs(summaries - centre), precision="highest")
    return _unless_rounding(deviation, centre, _size(centre, observed))


def median_deviation(simulations: Pairs, observed: Array) -> Array:
    count = simulations.usable.sum()

    def ordered(x: Array) -> Array:
        return jnp.sort(jnp.where(simulations.usable, x.T, jnp.inf), axis=1, stable=False)

    centre = ordered(simulations.summaries)[:, count // 2]
    deviations = ordered(jnp.abs(simulations.summaries - centre))
    # A summary that takes one value in most draws has no median deviation. Its mean one can be
    # that of a single explosion, and then the lower quartile of the others stands in.
    zeros = jnp.sum(deviations <= _rounding(centre)[:, None], axis=1)
    quartile = deviations[jnp.arange(len(centre)), zeros + (count - zeros) // 4]
    mean = jnp.sum(deviations, axis=1, where=deviations < jnp.inf) / count
    sparse = jnp.where(zeros < count, jnp.minimum(mean, quartile), 0)
    fallback = _unless_rounding(sparse, centre, _size(centre, observed))
    return _unless_rounding(deviations[:, count // 2], centre, fallback)


def _rounding(centre: Array) -> Array:
    return 2 * jnp.finfo(centre.dtype).eps * jnp.abs(centre)


def _size(centre: Array, observed: Array) -> Array:
    """A unit for a constant summary, which adds the same to every distance."""
    size = jnp.maximum(jnp.abs(centre), jnp.abs(observed))
    return jnp.where(size > 0, size, 1)


def _unless_rounding(deviation: Array, centre: Array, fallback: Array) -> Array:
    is_real = deviation > _rounding(centre)
    return jnp.where(is_real & jnp.isfinite(deviation), deviation, fallback)


def middle(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median, and the half width that would be its sd if it were normal."""
    low, centre, high = np.quantile(x.astype(float), [0.16, 0.5, 0.84], axis=0)
    return centre, (high - low) / 2


def tame(x: Any, xp: Any = jnp) -> Any:
    """The identity up to 8 and a logarithm beyond, so that outliers do not decide a fit."""
    bulk = xp.clip(x, -8, 8)
    return bulk + xp.sign(x) * xp.log1p(xp.abs(x - bulk))


def features(scaled: Array) -> Array:
    """Scaled summaries and their squares, which carry variances."""
    return jnp.concatenate([tame(scaled), tame(scaled) ** 2], axis=-1)


def predictor(scaled: Array, targets: Array, usable: Array) -> Array:
    """Slopes from `features` to the targets, in units of the error that they leave."""
    rows = jnp.maximum(usable.sum(), 1)
    weights = usable / rows
    x = jnp.where(usable[:, None], features(scaled), 0)
    x_scale = weighted.location_and_scale(x, weights)[1]
    location, spread = weighted.location_and_scale(targets, weights)
    y = (targets - location) / spread
    with linalg.exact_matmul():
        ridge = 0.1 * (x.shape[1] / rows) ** 2
        slopes = linalg.regression(x / x_scale, y, weights, ridge) / x_scale[:, None]
        return slopes / jnp.maximum(weighted.std(y - x @ slopes, weights), 1e-3)
