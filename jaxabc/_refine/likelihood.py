"""The likelihood of the observed summaries, learned from a run's simulations.

It is a model of summaries given parameters, so it holds whatever proposed the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxabc._engine.archive import Archive
from jaxabc._numerics import linalg, random, scales, weighted
from jaxabc._refine import network
from jaxabc._refine.network import Examples, Network

# More summaries than this, or than twice the parameters, are compressed by regression first.
_MOST_SUMMARIES = 24
# Noise of this size, relative to a summary's scale, gives a deterministic one a density.
_JITTER = 1e-3


class Region(NamedTuple):
    """An ellipsoid around the ABC posterior. The likelihood is learned and trusted only inside."""

    centre: Array
    whitener: Array
    squared_radius: Array

    @classmethod
    def around(cls, particles: Array) -> "Region":
        even = jnp.full(len(particles), 1 / len(particles))
        centre, scale = weighted.location_and_scale(particles, even)
        factor = linalg.cholesky(weighted.covariance((particles - centre) / scale, even))
        region = cls(centre, linalg.inverse_factor(factor) / scale, jnp.ones(()))
        return region._replace(squared_radius=1.5 * region.depth(particles).max())

    def whiten(self, points: Array) -> Array:
        return (points - self.centre) @ self.whitener.T

    def depth(self, points: Array) -> Array:
        """From 0 at the centre to 1 at the border."""
        return jnp.sum(self.whiten(points) ** 2, axis=1) / self.squared_radius


class Likelihood(NamedTuple):
    """A linear Gaussian fit, and a network for what that leaves."""

    region: Region
    intercept: Array
    slopes: Array
    network: Network
    unusual: Array  # A log density below that of nearly all simulations.

    def __call__(self, points: Array) -> Array:
        """The log likelihood at each point, up to a constant."""
        x = self.region.whiten(points)
        residuals = -self.intercept - x @ self.slopes  # The observed summaries are the origin.
        examples = Examples(x.T, residuals.T, jnp.ones(len(x), bool))
        log_density = network.log_density(self.network, examples)
        return jnp.where(self.region.depth(points) <= 1, log_density, -jnp.inf)


def learn_likelihood(
    key: Array, particles: Array, archive: Archive, observed: Array, steps: int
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
    y = _scaled(noise, scales.Simulations(x, summaries, exists), observed)

    if y.shape[1] > max(_MOST_SUMMARIES, 2 * x.shape[1]):
        # The regression has rows of its own: on them it would seem more precise than it is.
        count = 2 * count // 3
        y = _compress(x, y, exists & (index >= count))
        y += _JITTER * random.normal(random.fold(noise, 2), y.shape)
        exists &= index < count
    y = scales.tame(y / _robust_scale(x, y, exists))

    weights = exists / jnp.maximum(exists.sum(), 1)
    slopes = linalg.regression(x, y, weights)
    residuals = y - x @ slopes
    intercept, scale = weighted.location_and_scale(residuals, weights)
    residuals = jnp.where(exists[:, None], (residuals - intercept) / scale, 0)
    whitener = linalg.inverse_factor(linalg.cholesky(weighted.covariance(residuals, weights))).T
    examples = Examples(x.T, (residuals @ whitener).T, exists)
    fitted, held_out = network.train(training, examples, count, steps)
    unusual = jnp.nanmin(held_out)
    return Likelihood(
        region, intercept / scale @ whitener, slopes / scale @ whitener, fitted, unusual
    )


def _robust_scale(x: Array, y: Array, usable: Array) -> Array:
    first = scales.Simulations(x[:4096], y[:4096], usable[:4096])
    return scales.median_deviation(first, jnp.zeros(y.shape[1]))


def _scaled(key: Array, simulations: scales.Simulations, observed: Array) -> Array:
    """Differences from the observed summaries, of order one, with a density in every direction."""
    x, summaries, usable = simulations
    rows = usable[:, None]
    summaries = jnp.where(rows, summaries, summaries[jnp.argmax(usable)])
    varies = summaries.max(axis=0) > summaries.min(axis=0)
    is_count = jnp.all(summaries == jnp.round(summaries), axis=0)
    spread = is_count * (random.uniform(random.fold(key, 0), summaries.shape) - 0.5)
    differences = jnp.where(varies, summaries - observed + spread, 0)
    jitter = _JITTER * random.normal(random.fold(key, 1), summaries.shape)
    return differences / _robust_scale(x, differences, usable) + jitter


def _compress(x: Array, y: Array, usable: Array) -> Array:
    """Predictions of the parameters (Fearnhead and Prangle 2012), and if few, of their squares."""
    targets = jnp.hstack([x, x**2]) if 2 * x.shape[1] <= _MOST_SUMMARIES // 2 else x
    return scales.features(y) @ scales.predictor(y, targets, usable)
