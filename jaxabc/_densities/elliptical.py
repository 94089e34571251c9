"""Gaussian and Student-t proposals."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import linalg, random, weighted
from jaxabc._numerics.layout import static

LOG_2PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    mean: Array  # (d,)
    factor: Array  # (d, d), the Cholesky factor of the covariance

    @classmethod
    def of(cls, mean: Array, covariance: Array) -> "Gaussian":
        return cls(mean, linalg.cholesky(covariance))

    def sample(self, key: Array, n: int) -> Array:
        return self.mean + random.correlated_normal(key, self.factor, n)

    def log_prob(self, x: Array) -> Array:
        normaliser = len(self.mean) / 2 * LOG_2PI + linalg.log_determinant(self.factor)
        return -0.5 * self.mahalanobis(x) - normaliser

    def mahalanobis(self, x: Array) -> Array:
        """The squared distance from the mean."""
        whitened = linalg.inverse_factor(self.factor) @ (x - self.mean).T
        return linalg.squared_norm(whitened)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StudentT:
    """The t distribution whose location and shape matrix are those of a Gaussian."""

    shape: Gaussian
    df: float = static()

    def sample(self, key: Array, n: int) -> Array:
        direction, radius = random.split(key)
        stretch = jnp.sqrt(self.df / random.chi_square(radius, self.df, n))
        centred = self.shape._replace(mean=jnp.zeros_like(self.shape.mean))
        return self.shape.mean + stretch[:, None] * centred.sample(direction, n)

    def log_prob(self, x: Array) -> Array:
        log_density = t_log_density(self.shape.mahalanobis(x), self.df, x.shape[1])
        return log_density - linalg.log_determinant(self.shape.factor)


def defence(x: Array, weights: Array) -> StudentT:
    """A t distribution as wide as a standardised sample. Its tails bound importance weights."""
    # Tempering keeps it wide even when a few points hold all the weight.
    weights = jnp.sqrt(weights) / jnp.sqrt(weights).sum()
    return StudentT(Gaussian.of(weights @ x, weighted.covariance(x, weights)), df=4)


def t_log_density(squared_radius: Array, df: float, d: int = 1) -> Array:
    constant = math.lgamma((df + d) / 2) - math.lgamma(df / 2) - d / 2 * math.log(df * math.pi)
    return constant - (df + d) / 2 * jnp.log1p(squared_radius / df)
