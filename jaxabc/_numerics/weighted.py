"""Statistics of weighted samples. Rows are draws, and weights sum to one."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def normalise(log_weights: Array) -> Array:
    return jax.nn.log_softmax(log_weights)


def ess(weights: Array) -> Array:
    return 1 / jnp.sum(weights**2)


def mean(x: Array, weights: Array) -> Array:
    # Averaging differences keeps the digits of a narrow sample far from zero.
    anchor = x[jnp.argmax(weights)]
    return anchor + jnp.sum(weights[:, None] * (x - anchor), axis=0)


def std(x: Array, weights: Array) -> Array:
    deviations = (x - mean(x, weights)) * jnp.sqrt(weights)[:, None]
    # Squaring after a rescale neither overflows nor underflows.
    largest = jnp.maximum(jnp.max(jnp.abs(deviations), axis=0), jnp.finfo(x.dtype).tiny)
    return largest * jnp.sqrt(jnp.sum((deviations / largest) ** 2, axis=0))


def second_moment(deviations: Array, weights: Array) -> Array:
    return (weights[:, None] * deviations).T @ deviations


def covariance(x: Array, weights: Array) -> Array:
    """The unbiased estimate: equation (3) of the paper."""
    correction = jnp.maximum(1 - jnp.sum(weights**2), 1e-6)
    return second_moment(x - mean(x, weights), weights) / correction


def location_and_scale(x: Array, weights: Array) -> tuple[Array, Array]:
    """A mean, and a scale that stays positive for constant columns and degenerate weights."""
    location = mean(x, weights)
    floor = 1e-3 * std(x, jnp.full_like(weights, 1 / len(x)))
    floor = jnp.maximum(floor, jnp.finfo(x.dtype).eps * jnp.abs(location))
    scale = jnp.maximum(std(x, weights), floor)
    return location, jnp.where(scale > 0, scale, 1)


def quantile(x: Array, weights: Array, q: ArrayLike) -> Array:
    """The least value of a column whose cumulative weight reaches q."""
    order = jnp.argsort(x)
    cumulative = jnp.cumsum(weights[order])
    index = jnp.searchsorted(cumulative, jnp.asarray(q) * cumulative[-1])
    return x[order[jnp.minimum(index, len(x) - 1)]]


def pareto_k(weights: Array) -> Array:
    """The shape of a generalised Pareto fit to the largest weights.

    The estimator is Zhang and Stephens's (2009), with the tail length and the weak prior of
    Vehtari et al. (2024). Weights too even to have a tail give -inf.
    """
    size = math.ceil(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    largest = jax.lax.top_k(weights, size + 1)[0] / jnp.max(weights)
    excess = (largest[:-1] - largest[-1])[::-1]
    quartile = jnp.maximum(excess[max(int(size / 4 + 0.5) - 1, 0)], 1e-20)

    points = 30 + int(math.sqrt(size))
    grid = 1 - jnp.sqrt(points / (jnp.arange(1, points + 1) - 0.5))
    rates = 1 / excess[-1] + grid / (3 * quartile)
    shapes = jnp.log1p(-rates[:, None] * excess).mean(axis=1)
    log_likelihood = size * (jnp.log(-rates / shapes) - shapes - 1)
    rate = jnp.sum(rates * jax.nn.softmax(jnp.nan_to_num(log_likelihood, nan=-jnp.inf)))
    k = jnp.log1p(-rate * excess).mean()
    return jnp.where(excess[-1] > 1e-4, (size * k + 5) / (size + 10), -jnp.inf)
