"""The default sampler: a guided mixture, as wide as gives the most ESS per simulation."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import weighted
from jaxabc._proposals.base import Proposal
from jaxabc._proposals.mixture import Mixture, fit_mixture
from jaxabc.samplers._base import Rule, defence
from jaxabc.samplers._population import Population, summary_slopes, survivor_weights

_VARIANCE_RATIOS = (1.0, 1.1, 1.2, 1.35, 1.5, 1.75, 2.0, 2.5, 3.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(Rule):
    """A Gaussian mixture over the next posterior, with a defensive share.

    Attributes:
        max_components: the most Gaussians to use. Fewer are when the particles are too few.
    """

    defensive: float = 0.1
    unconstrained: bool = True
    max_components: int = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_components < 1:
            raise ValueError(f"max_components is {self.max_components}. It must be at least 1.")

    def _rule(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        size, d = population.particles.shape
        weights = survivor_weights(population, threshold, at_least=max(size // 5, 5 * d))
        # Guidance: a particle beyond the threshold moves as its summaries would in reaching it.
        excess = jnp.where(
            population.distances > threshold, 1 - threshold / population.distances, 0
        )
        shift = (observed - population.summaries) @ summary_slopes(population)
        points = population.particles + excess[:, None] * shift
        # Truncation keeps one heavy particle from deciding the fit (Ionides 2008).
        truncated = jnp.minimum(weights, jnp.sum(weights > 0) ** -0.5)
        mixture = fit_mixture(points, truncated / truncated.sum(), self.max_components)
        return mixture.widened(self._best_ratio(mixture, points, weights, population))

    def _best_ratio(
        self, mixture: Mixture, points: Array, weights: Array, population: Population
    ) -> Array:
        """Simulations per unit of ESS are proportional to the posterior mean of prior / proposal."""
        squared = mixture.mahalanobis(points)
        wide = jnp.log(self.defensive) + defence(population).log_prob(points)

        def log_cost(ratio: Array) -> Array:
            log_terms = mixture.widened(ratio).log_heights[:, None] - 0.5 * squared / ratio
            fitted = jnp.log1p(-self.defensive) + jax.nn.logsumexp(log_terms, axis=0)
            log_weights = population.log_prior - jnp.logaddexp(fitted, wide)
            return jax.nn.logsumexp(log_weights, b=weights)

        ratios = jnp.array(_VARIANCE_RATIOS)
        return ratios[jnp.argmin(jax.vmap(log_cost)(ratios))]
