"""Gaussians whose draws are gathered towards their typical radius.

In many dimensions an ABC posterior is nearer to a ball than to a Gaussian, with almost all of its
mass in a thin shell. A Gaussian's inner draws are then accepted for no weight, and its outer ones
are not accepted at all.
"""

import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import linalg


def gather(z: Array, exponents: Array) -> Array:
    """Moves each standard normal row from r times the typical radius to r ** exponent times it."""
    return z * jnp.mean(z**2, axis=1, keepdims=True) ** ((exponents[:, None] - 1) / 2)


def log_profile(whitened: Array, exponents: Array | None) -> Array:
    """From (K, d, n) to (K, n): a shell's log density, less that at its Gaussian's mean.

    No exponents mean exponents of 1, without the logarithms.
    """
    squared, d = linalg.squared_norm(whitened), whitened.shape[1]
    if exponents is None:
        return -squared / 2
    log_square = jnp.log(squared / d + 1e-30)
    log_square_before = log_square / exponents[..., None]
    terms = log_square_before - log_square - jnp.exp(log_square_before)
    return d / 2 * terms - jnp.log(exponents)[..., None]
