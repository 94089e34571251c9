"""The default sampler: a guided mixture, tuned for the most ESS per simulation.

The posterior is a poor proposal: its draws are accepted often, but the few from its tails get all
the weight. The best one is the prior times a power of the likelihood, which is 1/2 for ESS per
simulation alone (Alsing et al. 2018). So the sampler fits a mixture to the next posterior, and
then tempers it towards the prior by the power that a cost estimated from the particles prefers.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._densities.elliptical import Gaussian, defence
from jaxabc._densities.mixture import Mixture, fit_mixture, free_parameters
from jaxabc._densities.proposal import Proposal
from jaxabc._densities.shells import log_profile
from jaxabc._numerics import linalg, weighted
from jaxabc._numerics.batching import running_sum
from jaxabc.samplers._base import Rule
from jaxabc.samplers._population import Population, summary_slopes

_POWERS = (1.0, 0.87, 0.75, 0.62, 0.5, 0.4, 0.3, 0.2)
# Shells saved nothing on models with 10 parameters, and a quarter of the cost with 21.
_SHELL_DIMENSION = 12
_EXPONENTS = (1.0, 0.8, 0.6)
# How much even weights count in the cost, beside thrift with simulations.
_EVENNESS = 0.75


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Rule):
    """A Gaussian mixture over the next posterior, with a defensive share.

    Attributes:
        max_components: the most Gaussians to use. Fewer are when the particles are too few.
    """

    defensive: float = 0.05
    unconstrained: bool = True
    recycle: bool = True
    max_components: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_components < 1:
            raise ValueError(f"max_components is {self.max_components}. It must be at least 1.")

    def _rule(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        points, weights, log_prior = _next_posterior(population, observed, threshold)
        # Truncation keeps one heavy particle from deciding the fit (Ionides 2008).
        truncated = jnp.minimum(weights, jnp.sum(weights > 0) ** -0.5)
        truncated /= truncated.sum()
        fitted = fit_mixture(points, truncated, self.max_components)
        prior = _LocalPrior.around(fitted, population.log_prior)
        coordinates = prior.axes.mT @ fitted.whiten_held_out(points, truncated)
        # Small components have light tails, which the particles are too few to reveal. So a wide
        # one starts with half of the draws, and loses them only where it is clearly wasteful.
        covariance = weighted.covariance(population.particles, population.weights)
        wide = Gaussian.of(jnp.zeros(len(covariance)), 2.5 * covariance)
        others: list[Proposal] = [wide, defence(population.particles, population.weights)]
        log_others = jnp.stack([other.log_prob(points) for other in others])

        def candidate(power: Array, exponent: Array | None) -> tuple[Array, Proposal]:
            centres, precisions = (x[:, :, None] for x in prior.tempering(power))
            whitened = jnp.sqrt(precisions) * (coordinates - centres)
            log_peaks = fitted.log_peaks[:, None] + jnp.log(precisions).sum(1) / 2
            log_fitted = log_peaks + log_profile(whitened, exponent)
            log_ratios = jnp.vstack([log_fitted, log_others]) - log_prior
            means, factors = prior.tempered(fitted, power)
            mixture = Mixture(
                jnp.append(fitted.log_weights, 0.0) - jnp.log(2),
                jnp.vstack([means, wide.mean]),
                jnp.vstack([factors, wide.factor[None]]),
                None if exponent is None else jnp.append(jnp.full(len(means), exponent), 1),
            )
            inside = _share_inside(mixture, population.log_prior)
            return _tune(mixture, log_ratios, weights, inside, self.defensive)

        costs, candidates = jax.vmap(candidate)(*_choices(len(covariance)))
        return jax.tree.map(lambda x: x[jnp.argmin(costs)], candidates)


def _choices(d: int) -> tuple[Array, Array | None]:
    """The power and the shells' exponent of each candidate."""
    if d < _SHELL_DIMENSION:
        return jnp.array(_POWERS), None
    powers, exponents = zip(*itertools.product(_POWERS, _EXPONENTS), strict=True)
    return jnp.array(powers), jnp.array(exponents)


def _next_posterior(
    population: Population, observed: Array, threshold: Array
) -> tuple[Array, Array, Array]:
    """Points from about the posterior at the next threshold, their weights and their log prior.

    They are the survivors, and as many of the next nearest as a fit needs. Those are guided: each
    moves along the regression on the summaries, by as much as brings it to the threshold.
    """
    particles, distances = population.particles, population.distances
    size, d = particles.shape
    ordered, log_weights = jax.lax.sort((distances, population.log_weights), num_keys=1)
    # Weights too small to square belong to sets whose ESS is then taken as zero.
    heights = jnp.exp(log_weights - log_weights.max())
    ess = running_sum(heights) ** 2 / (running_sum(heights**2) + 1e-30)  # Of the nearest 1, 2, ...
    needed = jnp.minimum(max(8 * free_parameters(d), size / 8), 0.9 * ess.max())
    cutoff = ordered[jnp.argmax(ess >= needed)]
    weights = jax.nn.softmax(population.log_weights, where=distances <= jnp.fmax(threshold, cutoff))
    excess = jnp.where(distances > threshold, 1 - threshold / distances, 0)[:, None]
    moved = particles + excess * ((observed - population.summaries) @ summary_slopes(population))
    before, after = population.log_prior(jnp.vstack([particles, moved])).reshape(2, size)
    inside = jnp.isfinite(after)
    log_prior = jnp.where(inside, after, before)
    points = jnp.where(inside[:, None], moved, particles)
    # Standardising can round a particle on a bound to just outside it.
    return points, weights, jnp.where(jnp.isfinite(log_prior), log_prior, log_prior.max())


class _LocalPrior(NamedTuple):
    """The log prior as a quadratic around each component, in coordinates that whiten it."""

    axes: Array  # (K, d, d), the eigenvectors of its curvature
    slopes: Array  # (K, d), along them
    curvatures: Array  # (K, d): 0 where the data decide all, and 1 where the prior does

    @classmethod
    def around(cls, mixture: Mixture, log_prior: Callable[[Array], Array]) -> "_LocalPrior":
        # By finite differences, since a prior need not be differentiable.
        size, d = mixture.means.shape
        steps = 0.5 * jnp.concatenate([jnp.zeros((size, 1, d)), mixture.factors.mT], axis=1)
        grid = mixture.means[:, None, None] + steps[:, None] + steps[:, :, None]
        f = log_prior(grid.reshape(-1, d)).reshape(size, d + 1, d + 1)
        f -= f[:, :1, :1]
        second = f[:, 1:, 1:] - f[:, :1, 1:] - f[:, 1:, :1]
        first = f[:, 0, 1:] - jnp.diagonal(second, axis1=1, axis2=2) / 2
        first, second = (jnp.where(jnp.isfinite(x), x, 0) for x in (2 * first, 4 * second))
        curvatures, axes = linalg.eigh(-second)
        return cls(axes, jnp.sum(axes * first[:, :, None], axis=1), jnp.clip(curvatures, 0, 1))

    def tempering(self, power: Array) -> tuple[Array, Array]:
        """Means and precisions, along the axes, of component ** power × prior ** (1 - power)."""
        precisions = power + (1 - power) * self.curvatures
        return jnp.clip((1 - power) * self.slopes / precisions, -2, 2), precisions

    def tempered(self, mixture: Mixture, power: Array) -> tuple[Array, Array]:
        """The same as means and Cholesky factors in the mixture's own coordinates."""
        means, precisions = self.tempering(power)
        inner = linalg.plain_cholesky(self.axes / precisions[:, None] @ self.axes.mT)
        shifts = jnp.sum(mixture.factors @ self.axes * means[:, None], axis=2)
        return mixture.means + shifts, mixture.factors @ inner


def _share_inside(mixture: Mixture, log_prior: Callable[[Array], Array]) -> Array:
    """Each component's mass in the prior's support. Draws outside it cost no simulation."""
    size, d = mixture.means.shape
    noise = np.random.default_rng(0).normal(size=(d, min(32 * d, 256)))
    draws = (mixture.means[:, :, None] + mixture.factors @ noise).mT
    inside = jnp.isfinite(log_prior(draws.reshape(-1, d))).reshape(size, -1)
    return (inside.sum(axis=1) + 1) / (inside.shape[1] + 1)


def _tune(
    mixture: Mixture, log_ratios: Array, weights: Array, inside: Array, defensive: float
) -> tuple[Array, Mixture]:
    """The mixture with better shares for its components, and its log cost.

    `log_ratios` has a row of log density / prior for each component, then for the defensive one.
    With r = proposal / prior, Z the proposal's mass in the support, and means over the posterior,
    a unit of ESS takes Z E[1/r] simulations and E[1/r] E[r] particles. The cost weighs both.
    """
    typical = weights @ log_ratios[-1]
    ratios = jnp.exp(jnp.clip(log_ratios - typical, -30, 30))
    tunable, fixed = (1 - defensive) * ratios[:-1], defensive * ratios[-1]

    def step(_: Array, shares: Array) -> Array:
        # Each share grows by the ratio of the cost's falling to its rising derivative, damped.
        r = shares @ tunable + fixed
        falling = (1 + _EVENNESS) * tunable @ (weights / r / r) / (weights @ (1 / r))
        rising = _EVENNESS * tunable @ weights / (weights @ r) + inside / (shares @ inside)
        shares *= jnp.sqrt(falling / rising)
        return shares / shares.sum()

    shares = jax.lax.fori_loop(0, 8, step, jnp.exp(mixture.log_weights))
    r = shares @ tunable + fixed
    simulations = (shares @ inside) * (weights @ (1 / r))
    particles = (weights @ r) * (weights @ (1 / r))
    cost = jnp.log(simulations) + _EVENNESS * jnp.log(particles)
    return cost, mixture._replace(log_weights=jnp.log(shares))
