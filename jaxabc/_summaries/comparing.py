"""Telling whether data are like those simulated near the posterior."""

import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import linalg
from jaxabc._numerics.rows import cycled, gram, quantiles

_PAIRS, _MARGIN = 1024, 1.5


def compare(x: Array, is_usual: Array) -> tuple[Array, Array]:
    """From some numbers about each data set. The last row is of the observed data.

    Returns:
        Each row's distance from the last, which is below 1 if they are nearer than three in four
        of the usual rows are to each other; and whether the last is far beyond 99% of those.
    """
    count = is_usual.sum()
    x -= jnp.mean(x, axis=0, where=is_usual[:, None])
    covariance = gram(x, is_usual) / (count - 1) + 1e-4 * jnp.eye(x.shape[1])
    white = x @ linalg.inverse_factor(linalg.cholesky(covariance)).T
    radii = jnp.sum(white**2, axis=1)
    # The usual rows helped to make the covariance, and seem nearer than they would if new.
    as_if_new = radii / jnp.maximum(1 - radii / count, 0.01)
    is_unusual = radii[-1] > _MARGIN * quantiles(as_if_new, is_usual, 0.99 + 0.5 / count)
    gaps = jnp.sum(jnp.diff(white[cycled(is_usual, _PAIRS + 1)], axis=0) ** 2, axis=1)
    return jnp.sum((white - white[-1]) ** 2, axis=1) / (
        jnp.sort(gaps)[_PAIRS // 4] + 1e-30
    ), is_unusual
