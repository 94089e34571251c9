"""The likelihood of the observed summaries, learned from a run's simulations.

It is a model of summaries given parameters, so it holds whatever proposed the parameters.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities import network
from jaxabc._densities.network import Examples, Network
from jaxabc._densities.region import Region
from jaxabc._numerics import linalg, random, weighted
from jaxabc._numerics.batching import zeros_unless
from jaxabc._numerics.rows import first_rows
from jaxabc._numerics.scales import tame
from jaxabc._numerics.training import in_time

JITTER = 1e-3  # Relative to a summary's scale.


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
        linear = x @ self.slopes
        residuals = summaries @ self.whitener - self.intercept - linear
        examples = Examples(x.T, residuals.T, linear.T, jnp.ones(len(x), bool))
        return network.log_density(self.network, examples)


class OneOf(NamedTuple):
    """One of several likelihoods of unlike shapes. The pytree's shape does not show which."""

    options: tuple[Likelihood, ...]  # They have the same region.
    choice: Any
    unusual: Array
    power: Any

    @property
    def region(self) -> Region:
        return self.options[0].region

    def __call__(self, points: Array) -> Array:
        branches = [option._replace(power=self.power).__call__ for option in self.options]
        return jax.lax.switch(self.choice, branches, points)


def one_of(options: Sequence[Likelihood], index: int) -> Likelihood | OneOf:
    """It has the same shapes for any index."""
    own = options[index]
    if all(option.intercept.shape == own.intercept.shape for option in options):
        return own
    return OneOf(tuple(options), np.int32(index), own.unusual, own.power)


def standardised(key: Array, values: Array, observed: Array, usable: Array) -> Array:
    """Differences from the observed summaries, of order one, with a density in every direction."""
    size = min(len(values), 4096)
    count = jnp.minimum(usable.sum(), size)
    sample = jnp.nan_to_num(values[first_rows(usable, size)].T)
    ordered = jnp.sort(jnp.where(jnp.arange(size) < count, sample, jnp.inf), stable=False)
    levels = 1 + jnp.sum((ordered[:, 1:] > ordered[:, :-1]) & (jnp.arange(1, size) < count), axis=1)
    is_discrete = levels < 0.9 * count

    def spread(column: Array, ordered: Array, shares: Array) -> Array:
        """Each value, over the interval that reaches halfway to its neighbours."""
        left, right = (jnp.searchsorted(ordered, column, side) for side in ("left", "right"))
        below = jnp.where(left > 0, column - ordered[left - 1], 0)
        above = jnp.where(right < count, ordered[right] - column, 0)
        below, above = jnp.where(below > 0, below, above), jnp.where(above > 0, above, below)
        return (shares * (below + above) - below) / 2

    def offsets() -> Array:
        shares = random.uniform(random.fold(key, 0), values.shape)
        return jnp.where(is_discrete, jax.vmap(spread, (1, 0, 1), 1)(values, ordered, shares), 0)

    moved = values - observed + zeros_unless(is_discrete.any(), offsets)
    low, high = (ordered[:, (level * count).astype(int)] for level in (0.16, 0.84))
    sd = weighted.std(sample.T, (jnp.arange(size) < count) / count)
    unit = jnp.where(high > low, (high - low) / 2, sd)
    noise = random.normal(random.fold(key, 1), values.shape)
    # A little noise gives a deterministic summary a density, and a constant one says nothing.
    return tame(jnp.where((levels > 1) & (unit > 0), moved / unit + JITTER * noise, noise))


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
    start, examples = _linear_fit(key, region, x, y, exists, width)
    fitted, unusual = in_time(network.fit, key, start.network, examples, count, steps)
    return start._replace(network=fitted, unusual=unusual)


@compiled(effort=0)
def _linear_fit(
    key: Array, region: Region, x: Array, y: Array, exists: Array, width: Any
) -> tuple[Likelihood, Examples]:
    """With an untrained network, and the examples for that."""
    y, exists = y[: len(x)], exists[: len(x)]
    with linalg.exact_matmul():
        weights = exists / jnp.maximum(exists.sum(), 1)
        slopes = linalg.regression(x, y, weights)
        residuals = y - x @ slopes
        intercept, scale = weighted.location_and_scale(residuals, weights)
        residuals = jnp.where(exists[:, None], (residuals - intercept) / scale, 0)
        whitener = linalg.inverse_factor(linalg.cholesky(weighted.covariance(residuals, weights))).T
        residuals, whitener = residuals @ whitener, whitener / scale[:, None]
        linear = whitener, intercept @ whitener, slopes @ whitener
        examples = Examples(x, residuals, x @ linear[2], exists)
    in_use, d = jnp.arange(y.shape[1]) < width, region.centre.shape[1]
    untrained = network.initial(random.fold(key, 2**21), x[0], in_use, d)
    one = jnp.ones((), x.dtype)  # Typed like a tempered power, so that both share compiled code.
    return Likelihood(region, *linear, untrained, one, one), examples
