"""Copula proposals: an elliptical draw, sent through a TFP bijector coordinate by coordinate."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._densities.elliptical import Gaussian, StudentT
from jaxabc._densities.marginals import FAMILIES, NORMAL, Family, student_t
from jaxabc._densities.proposal import Proposal, Rescaled
from jaxabc._extras import tfp_bijectors
from jaxabc._numerics.layout import static


@functools.cache
def _quantile_map() -> type:
    """The bijector's class, made on first use so that importing jaxabc does not import TFP."""

    class QuantileMap(tfp_bijectors().Bijector):  # type: ignore[misc]
        """Sends each quantile of one family to the same quantile of another."""

        def __init__(self, source: Family, target: Family):
            self.source, self.target = source, target
            super().__init__(forward_min_event_ndims=0, name="quantile_map")

        def _forward(self, y: Array) -> Array:
            return self.target.from_score(self.source.to_score(y))

        def _inverse(self, x: Array) -> Array:
            return self.source.from_score(self.target.to_score(x))

        def _inverse_log_det_jacobian(self, x: Array) -> Array:
            return self.target.log_density(x) - self.source.log_density(self._inverse(x))

    return QuantileMap


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Copula:
    """Marginals with mean 0 and variance 1, joined by the copula of `latent`."""

    latent: Gaussian | StudentT
    marginals: tuple[str, ...] = static()
    df: float = static()

    def sample(self, key: Array, n: int) -> Array:
        return self._by_family(lambda bijector, y: bijector.forward(y), self.latent.sample(key, n))

    def log_prob(self, x: Array) -> Array:
        latent = self._by_family(lambda bijector, x: bijector.inverse(x), x)
        log_slopes = self._by_family(lambda bijector, x: bijector.inverse_log_det_jacobian(x, 0), x)
        return self.latent.log_prob(latent) + log_slopes.sum(axis=1)

    def near_edge(self, x: Array) -> Array:
        bounds = jnp.array([FAMILIES[name](self.df).bound for name in self.marginals])
        return jnp.concatenate([x < -0.7 * bounds, x > 0.7 * bounds], axis=1)

    def _by_family(self, operation: Any, x: Array) -> Array:
        source = student_t(self.df) if isinstance(self.latent, StudentT) else NORMAL
        names = np.array(self.marginals)
        for name in dict.fromkeys(self.marginals):
            bijector = _quantile_map()(source, FAMILIES[name](self.df))
            if np.all(names == name):
                return operation(bijector, x)
            columns = np.flatnonzero(names == name)
            x = x.at[:, columns].set(operation(bijector, x[:, columns]))
        return x


def copula_proposal(
    mean: Array, covariance: Array, copula: str, marginals: tuple[str, ...], df: float
) -> Proposal:
    """The proposal with the means, variances and Kendall's taus of N(mean, covariance)."""
    factor = Gaussian.of(mean, covariance).factor
    sd = jnp.linalg.norm(factor, axis=1)
    correlated = Gaussian(jnp.zeros_like(mean), factor / sd[:, None])
    latent = StudentT(correlated, df) if copula == "t" else correlated
    return Rescaled(Copula(latent, marginals, df), mean, sd)
