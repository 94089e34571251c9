"""A mixture of a few Gaussians, and its fit to a weighted sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import linalg, random, weighted
from jaxabc._proposals.elliptical import LOG_2PI


class Mixture(NamedTuple):
    log_weights: Array  # (K,), and -inf for a component that is not in use
    means: Array  # (K, d)
    factors: Array  # (K, d, d), Cholesky factors

    def sample(self, key: Array, n: int) -> Array:
        choice, noise = random.split(key)
        component = random.categorical(choice, self.log_weights, n)
        z = random.normal(noise, (n, 1, self.means.shape[1]))
        return self.means[component] + jnp.sum(self.factors[component] * z, axis=2)

    def log_prob(self, x: Array) -> Array:
        return jax.nn.logsumexp(self.log_heights[:, None] - 0.5 * self.mahalanobis(x), axis=0)

    @property
    def log_heights(self) -> Array:
        """Each component's weighted log density at its own mean."""
        normalisers = self.means.shape[1] / 2 * LOG_2PI + linalg.log_determinant(self.factors)
        return self.log_weights - normalisers

    def mahalanobis(self, x: Array) -> Array:
        """Squared distances from each component: shape (K, n)."""
        whitened = jax.vmap(linalg.inverse_factor)(self.factors) @ (x.T - self.means[:, :, None])
        return jnp.sum(whitened**2, axis=1)

    def widened(self, variance_ratio: Array | float) -> "Mixture":
        return self._replace(factors=self.factors * jnp.sqrt(variance_ratio))


def fit_mixture(x: Array, weights: Array, most: int, steps: int = 15) -> Mixture:
    """Weighted EM on standardised points, with as many components as their ESS supports."""
    d = x.shape[1]
    ess = weighted.ess(weights)
    per_component = (d + 1) * (d + 2) / 2
    in_use = jnp.arange(most) < jnp.clip(ess // (3 * per_component), 1, most)

    def maximise(membership: Array) -> Mixture:
        shares = membership * weights
        mass = shares.sum(axis=1)
        shares /= jnp.maximum(mass, 1e-30)[:, None]
        means = shares @ x
        deviations = x.T - means[:, :, None]
        scatter = (deviations * shares[:, None]) @ deviations.mT
        # A component with few points borrows its shape from the others, and they from a diagonal.
        pooled = jnp.tensordot(mass, scatter, 1)
        diagonal = jnp.diag(jnp.diag(pooled) + 1e-10)
        pooled += (diagonal - pooled) * jnp.maximum(d / (ess + d) * jnp.minimum(d / ess, 1), 1e-4)
        points = (mass * ess)[:, None, None]
        covariances = (points * scatter + d * pooled) / (points + d)
        return Mixture(jnp.log(mass), means, jnp.linalg.cholesky(covariances))

    def step(_: Array, carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        mixture = maximise(carry[1])
        log_terms = mixture.log_heights[:, None] - 0.5 * mixture.mahalanobis(x)
        return mixture, jax.nn.softmax(log_terms, axis=0)

    blank = Mixture(jnp.zeros(most), jnp.zeros((most, d)), jnp.zeros((most, d, d)))
    return jax.lax.fori_loop(0, steps, step, (blank, _seed(x, weights, in_use)))[0]


def _seed(x: Array, weights: Array, in_use: Array) -> Array:
    """Memberships from k-means++ seeds. The rows are in random order, so no key is needed."""

    def add_seed(nearest: Array, level: Array) -> tuple[Array, Array]:
        cumulative = jnp.cumsum(weights * nearest)
        squared = jnp.sum((x - x[jnp.argmax(cumulative >= level * cumulative[-1])]) ** 2, axis=1)
        return jnp.minimum(nearest, squared), squared

    levels = (0.5 + 0.618 * jnp.arange(len(in_use))) % 1
    squared = jax.lax.scan(add_seed, jnp.full(len(x), 1e6), levels)[1]
    owner = jnp.argmin(jnp.where(in_use[:, None], squared, jnp.inf), axis=0)
    return jax.nn.one_hot(owner, len(in_use), axis=0, dtype=x.dtype)
