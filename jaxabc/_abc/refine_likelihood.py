"""From the simulations that a run kept to examples for a likelihood."""

import jax.numpy as jnp
from jax import Array

from jaxabc._abc.engine.archive import Archive
from jaxabc._densities.likelihood import JITTER, Likelihood, fit_likelihood, standardised
from jaxabc._densities.region import Region
from jaxabc._numerics import random, scales

# More summaries than this, or than twice the parameters, are compressed by regression first.
_MOST_SUMMARIES = 24


def learn_likelihood(
    key: Array, particles: Array, archive: Archive, observed: Array, steps: Array
) -> Likelihood:
    shuffle, noise, training = random.split(key, 3)
    region = Region.around(particles)
    index = jnp.arange(len(archive.points))
    is_inside = (index < archive.size) & (region.depth(archive.points) <= 1)
    order = jnp.argsort(random.uniform(shuffle, index.shape) - is_inside)
    count = is_inside.sum()
    x = jnp.where(is_inside[:, None], region.whiten(archive.points), 0)[order]
    summaries = archive.summaries[order]
    exists = (index < count) & jnp.isfinite(summaries).all(axis=1)
    y = standardised(noise, jnp.where(exists[:, None], summaries, observed), observed, exists)

    if y.shape[1] > max(_MOST_SUMMARIES, 2 * x.shape[1]):
        # The regression has rows of its own: on them it would seem more precise than it is.
        count = 2 * count // 3
        y = _compress(x, y, exists & (index >= count))
        y += JITTER * random.normal(random.fold(noise, 2), y.shape)
        exists &= index < count
        y = scales.tame(y / _robust_scale(x, y, exists))

    return fit_likelihood(training, region, x, y, exists, count, y.shape[1], steps)


def _robust_scale(x: Array, y: Array, usable: Array) -> Array:
    first = scales.Pairs(x[:4096], y[:4096], usable[:4096])
    return scales.median_deviation(first, jnp.zeros(y.shape[1]))


def _compress(x: Array, y: Array, usable: Array) -> Array:
    """Predictions of the parameters (Fearnhead and Prangle 2012), and if few, of their squares."""
    targets = jnp.hstack([x, x**2]) if 2 * x.shape[1] <= _MOST_SUMMARIES // 2 else x
    return scales.features(y) @ scales.predictor(y, targets, usable)
