"""A mixture of a few Gaussians, and its fit to a weighted sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._densities import shells
from jaxabc._densities.elliptical import LOG_2PI, defence
from jaxabc._densities.proposal import Blend, Proposal, Rescaled
from jaxabc._numerics import linalg, random, weighted
from jaxabc._numerics.batching import running_sum

EM_STEPS = 15


class Mixture(NamedTuple):
    log_weights: Array  # (K,), and -inf for a component that is not in use
    means: Array  # (K, d)
    factors: Array  # (K, d, d), Cholesky factors
    exponents: Array | None = None  # (K,), which make the components `shells`

    def sample(self, key: Array, n: int) -> Array:
        choice, noise = random.split(key)
        component = random.categorical(choice, self.log_weights, n)
        z = random.correlated_normal(noise, jnp.eye(self.means.shape[1]), n)
        if self.exponents is not None:
            z = shells.gather(z, self.exponents[component])
        return self.means[component] + jnp.sum(self.factors[component] * z[:, None], axis=2)

    def log_prob(self, x: Array) -> Array:
        return jax.nn.logsumexp(self.log_terms(self.whiten(x)), axis=0)

    @property
    def log_peaks(self) -> Array:
        """Each component's log density at its own mean."""
        return -self.means.shape[1] / 2 * LOG_2PI - linalg.log_determinant(self.factors)

    def log_terms(self, whitened: Array) -> Array:
        profiles = shells.log_profile(whitened, self.exponents)
        return (self.log_weights + self.log_peaks)[:, None] + profiles

    def whiten(self, x: Array) -> Array:
        """The points as each component sees them: shape (K, d, n)."""
        return jax.vmap(linalg.inverse_factor)(self.factors) @ (x.T - self.means[:, :, None])

    def whiten_held_out(self, x: Array, weights: Array) -> Array:
        """The same for the points of the fit, each about as far out as a fit without it has it."""
        whitened = self.whiten(x)
        shares = jax.nn.softmax(self.log_terms(whitened), axis=0) * weights
        shares /= jnp.maximum(shares.sum(axis=1, keepdims=True), 1e-30)
        leverage = shares * (2 + linalg.squared_norm(whitened))
        return whitened / jnp.sqrt(jnp.maximum(1 - leverage, 0.3))[:, None]

    def widened(self, variance_ratio: Array | float) -> "Mixture":
        return self._replace(factors=self.factors * jnp.sqrt(variance_ratio))


def free_parameters(d: int) -> int:
    """Of one component, with its weight."""
    return (d + 1) * (d + 2) // 2


def fit_mixture(
    x: Array, weights: Array, most: int, steps: int = EM_STEPS, count: Array | None = None
) -> Mixture:
    """Weighted EM on standardised points. By default it uses the components their ESS supports."""
    d = x.shape[1]
    ess = weighted.ess(weights)
    supported = jnp.clip(ess // (3 * free_parameters(d)), 1, most)
    in_use = jnp.arange(most) < (supported if count is None else count)

    def maximise(membership: Array) -> Mixture:
        shares = membership * weights
        mass = shares.sum(axis=1)
        shares /= jnp.maximum(mass, 1e-30)[:, None]
        means = shares @ x
        deviations = x.T - means[:, :, None]
        scatter = linalg.gram(deviations * shares[:, None], deviations)
        # A component with few points borrows its shape from the others, and they from a diagonal.
        pooled = jnp.tensordot(mass, scatter, 1)
        diagonal = jnp.diag(jnp.diag(pooled) + 1e-10)
        pooled += (diagonal - pooled) * jnp.maximum(d / (ess + d) * jnp.minimum(d / ess, 1), 1e-4)
        points = (mass * ess)[:, None, None]
        covariances = (points * scatter + d * pooled) / (points + d)
        return Mixture(jnp.log(mass), means, linalg.plain_cholesky(covariances))

    def step(_: Array, carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        mixture = maximise(carry[1])
        return mixture, jax.nn.softmax(mixture.log_terms(mixture.whiten(x)), axis=0)

    blank = Mixture(jnp.zeros(most), jnp.zeros((most, d)), jnp.zeros((most, d, d)))
    return jax.lax.fori_loop(0, steps, step, (blank, _seed(x, weights, in_use)))[0]


def cover(
    x: Array,
    weights: Array,
    variance_ratio: float,
    most: int = 8,
    steps: int = EM_STEPS,
    count: Array | None = None,
) -> Proposal:
    """An importance density for points like these: a widened mixture, with heavy tails."""
    location, scale = weighted.location_and_scale(x, weights)
    x = (x - location) / scale
    mixture = fit_mixture(x, weights, most, steps, count).widened(variance_ratio)
    return Rescaled(Blend(mixture, defence(x, weights), jnp.asarray(0.1, float)), location, scale)


def _seed(x: Array, weights: Array, in_use: Array) -> Array:
    """Memberships from k-means++ seeds. The rows are in random order, so no key is needed."""

    def add_seed(nearest: Array, level: Array) -> tuple[Array, Array]:
        cumulative = running_sum(weights * nearest)
        squared = jnp.sum((x - x[jnp.argmax(cumulative >= level * cumulative[-1])]) ** 2, axis=1)
        return jnp.minimum(nearest, squared), squared

    levels = (0.5 + 0.618 * jnp.arange(len(in_use))) % 1
    squared = jax.lax.scan(add_seed, jnp.full(len(x), 1e6), levels)[1]
    owner = jnp.argmin(jnp.where(in_use[:, None], squared, jnp.inf), axis=0)
    return jax.nn.one_hot(owner, len(in_use), axis=0, dtype=x.dtype)
