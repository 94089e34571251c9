"""The likelihood of the observed summaries, learned from a run's simulations.

It is a model of summaries given parameters, so it holds whatever proposed the parameters.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxabc._learning import network
from jaxabc._learning.network import Examples, Network
from jaxabc._learning.region import Region
from jaxabc._numerics import linalg, weighted


class Likelihood(NamedTuple):
    """A linear Gaussian fit, and a network for what that leaves."""

    region: Region
    whitener: Array
    intercept: Array
    slopes: Array
    network: Network
    unusual: Array  # A log density below that of nearly all simulations.
    power: Any  # Below 1 it widens the posterior.

    def __call__(self, points: Array) -> Array:
        """The log likelihood at each point, up to a constant."""
        log_density = self.log_density(points, jnp.zeros(len(self.intercept)))
        return jnp.where(self.region.depth(points) <= 1, self.power * log_density, -jnp.inf)

    def log_density(self, points: Array, summaries: Array) -> Array:
        x = self.region.whiten(points)
        residuals = summaries @ self.whitener - self.intercept - x @ self.slopes
        return network.log_density(self.network, Examples(x.T, residuals.T, jnp.ones(len(x), bool)))


def fit_likelihood(
    key: Array,
    region: Region,
    x: Array,
    y: Array,
    exists: Array,
    count: Array,
    width: Any,
    steps: Any,
) -> Likelihood:
    """From the first `count` rows, in random order: whitened points, and summaries of order one.

    The observed summaries are the origin, and a failed simulation has none that `exists`. Only the
    first `width` summaries count.
    """
    weights = exists / jnp.maximum(exists.sum(), 1)
    slopes = linalg.regression(x, y, weights)
    residuals = y - x @ slopes
    intercept, scale = weighted.location_and_scale(residuals, weights)
    residuals = jnp.where(exists[:, None], (residuals - intercept) / scale, 0)
    whitener = linalg.inverse_factor(linalg.cholesky(weighted.covariance(residuals, weights))).T
    examples = Examples(x.T, (residuals @ whitener).T, exists)
    fitted, held_out = network.train(key, examples, jnp.arange(y.shape[1]) < width, count, steps)
    unusual = jnp.nanmin(held_out)
    whitener /= scale[:, None]
    intercept, slopes = intercept @ whitener, slopes @ whitener
    power = jnp.ones_like(unusual)  # Typed like a tempered one, so that both share compiled code.
    return Likelihood(region, whitener, intercept, slopes, fitted, unusual, power)
