"""A Gaussian mixture with each component's draws gathered towards its typical radius.

In many dimensions an ABC posterior is nearer to a ball than to a Gaussian, with almost all of its
mass in a thin shell. A Gaussian's inner draws are then accepted for no weight, and its outer ones
are not accepted at all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._proposals.mixture import Mixture


class Shells(NamedTuple):
    """A draw at r times a component's typical radius moves to r ** exponent times it."""

    mixture: Mixture
    exponents: Array  # (K,), where 1 leaves a component Gaussian

    def sample(self, key: Array, n: int) -> Array:
        def gather(z: Array, component: Array) -> Array:
            mean_square = jnp.mean(z**2, axis=1, keepdims=True)
            return z * mean_square ** ((self.exponents[component, None] - 1) / 2)

        return self.mixture.sample_from(key, n, gather)

    def log_prob(self, x: Array) -> Array:
        mixture = self.mixture
        profiles = log_profile(mixture.whiten(x), self.exponents[:, None])
        return jax.nn.logsumexp((mixture.log_weights + mixture.log_peaks)[:, None] + profiles, 0)


def log_profile(whitened: Array, exponent: Array) -> Array:
    """From (K, d, n) to (K, n): a shell's log density, less that at its Gaussian's mean."""
    log_square = jnp.log(jnp.mean(whitened**2, axis=1) + 1e-30)
    log_square_before = log_square / exponent
    terms = log_square_before - log_square - jnp.exp(log_square_before)
    return whitened.shape[1] / 2 * terms - jnp.log(exponent)
