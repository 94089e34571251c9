"""The weighted particles that one iteration hands to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import linalg, weighted

Moments = tuple[Array, Array]  # A mean and a covariance.


class Population(NamedTuple):
    """What a sampler sees of the last iteration. Parameters and summaries are flat vectors."""

    particles: Array  # (N, parameters)
    log_weights: Array  # (N,), normalised
    summaries: Array  # (N, summaries)
    distances: Array  # (N,)
    iteration: Array  # How many iterations are complete.
    log_prior: Any = None  # Lent to samplers: a function from (n, parameters) to (n,).

    @property
    def weights(self) -> Array:
        return jnp.exp(self.log_weights)


def standardise(population: Population, observed: Array) -> tuple[Population, Array, Array, Array]:
    """Both in units of mean 0 and variance 1, and the parameters' location and scale."""
    location, scale = weighted.location_and_scale(population.particles, population.weights)
    centre, unit = weighted.location_and_scale(population.summaries, population.weights)
    standard = population._replace(
        particles=(population.particles - location) / scale,
        summaries=(population.summaries - centre) / unit,
    )
    if population.log_prior is not None:
        standard = standard._replace(log_prior=lambda x: population.log_prior(location + scale * x))
    return standard, (observed - centre) / unit, location, scale


def _survivor_weights(population: Population, threshold: Array) -> Array:
    """The γ of equation (2): weights of the particles that also pass the next threshold.

    Where too few do to give a covariance, the nearest ones stand in for them.
    """
    size, d = population.particles.shape
    at_least = min(2 * (d + 1), size)
    cutoff = jnp.maximum(threshold, -jax.lax.top_k(-population.distances, at_least)[0].min())
    return jax.nn.softmax(population.log_weights, where=population.distances <= cutoff)


def summary_slopes(population: Population) -> Array:
    """S_s⁻¹ S_sθ, the slopes of the regression of parameters on summaries.

    With fewer than two effective particles per summary, S_s is too near singular to invert, and
    a ridge keeps the regression from fitting noise.
    """
    weights = population.weights
    ridge = jnp.maximum(population.summaries.shape[1] / weighted.ess(weights) - 0.5, 0)
    return linalg.regression(population.summaries, population.particles, weights, ridge)


def given_observed(population: Population, observed: Array) -> Array:
    """The particles, moved along that regression to the observed summaries.

    Their mean and covariance are the conditional ones of equations (4) and (5), with none of the
    cancellation of subtracting covariances.
    """
    return population.particles + (observed - population.summaries) @ summary_slopes(population)


def survivor_moments(population: Population, threshold: Array) -> Moments:
    """The m0 and C0 that give every optimal covariance: around c it is C0 + (m0 - c)(m0 - c)'."""
    gamma = _survivor_weights(population, threshold)
    mean = gamma @ population.particles
    return mean, weighted.second_moment(population.particles - mean, gamma)


def guidance_fails(
    population: Population, survivors: Moments, mean: Array, covariance: Array
) -> Array:
    """Whether the conditional Gaussian of standardised parameters is no use as a proposal.

    For a deterministic simulator it is a point, while the posterior is as wide as the survivors.
    With fewer effective particles than summaries it is too narrow, whatever the ridge. And where
    the regression extrapolates, it can lie so far from them that nothing is accepted.
    """
    is_a_point = jnp.min(jnp.diag(linalg.cholesky(covariance))) < 1e-3
    is_overfitted = weighted.ess(population.weights) < population.summaries.shape[1]
    m0, c0 = survivors
    return is_a_point | is_overfitted | jnp.any((mean - m0) ** 2 > 5**2 * jnp.diag(c0))
