"""The likelihood of the observed summaries, estimated from simulations at one point."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special, stats

from jaxabc._compiling.cache import compiled
from jaxabc._densities.elliptical import LOG_2PI
from jaxabc._numerics import linalg
from jaxabc._numerics.layout import static
from jaxabc._numerics.streams import normal_quantile

METHODS = ("gaussian", "unbiased", "semiparametric")
AT_ONCE = 16


class Normal(NamedTuple):
    """A normal model of the summaries, or of their normal scores."""

    residual: Array  # Of the observed ones from its mean.
    covariance: Array
    log_jacobian: Array | float = 0.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimator:
    """It scales the `kept` summaries by `unit`, with the observed ones as their origin.

    Attributes:
        floor: the least variance of each, in those units.
        axes: the orthonormal directions between which `shrinkage` scales the covariances down.
    """

    observed: Array
    kept: Array
    unit: Array
    floor: Array
    axes: Array
    shrinkage: Array
    method: str = static()

    def __call__(self, summaries: Array) -> Array:
        """The log likelihood, from a row for each simulation. A failed one is unlike the data."""
        normal, count = self.normal(summaries)
        d = len(self.kept)
        # Warton's (2008) shrinkage, after the whitening of Priddle et al. (2022).
        covariance = self.axes.T @ normal.covariance @ self.axes
        factor = linalg.plain_cholesky(covariance * jnp.where(np.eye(d), 1, 1 - self.shrinkage))
        whitened = linalg.solve_lower(factor, (normal.residual @ self.axes)[:, None])[:, 0]
        squared = whitened @ whitened
        log_profile = _unbiased(squared, count, d) if self.method == "unbiased" else -squared / 2
        log_density = log_profile - linalg.log_determinant(factor) - d / 2 * LOG_2PI
        log_density += normal.log_jacobian + jnp.log(count / len(summaries))
        are_enough = count > 3 + jnp.where(self.shrinkage > 0, 0, d)
        return jnp.where(are_enough & jnp.isfinite(log_density), log_density, -jnp.inf)

    def normal(self, summaries: Array) -> tuple[Normal, Array]:
        """And the number of simulations that did not fail."""
        is_valid = jnp.isfinite(summaries).all(axis=1, keepdims=True)
        x = ((summaries - self.observed)[:, self.kept]) / self.unit
        fit = _copula if self.method == "semiparametric" else _moments
        residual, covariance, log_jacobian = fit(x, is_valid, self.floor)
        # The ridge keeps summaries that repeat each other from making it singular.
        ridge = (100 + 4 * len(self.kept)) * jnp.finfo(x.dtype).eps * jnp.diag(covariance)
        normal = Normal(
            residual, covariance + jnp.diag(ridge), log_jacobian - jnp.log(self.unit).sum()
        )
        return normal, is_valid.sum(dtype=x.dtype)


def _moments(x: Array, is_valid: Array, floor: Array) -> Normal:
    """Wood (2010)."""
    count = is_valid.sum()
    mean = jnp.where(is_valid, x, 0).sum(axis=0) / count
    deviations = jnp.where(is_valid, x - mean, 0)
    covariance = deviations.T @ deviations / (count - 1)
    return Normal(-mean, covariance + jnp.diag(jnp.maximum(floor - jnp.diag(covariance), 0)))


def _unbiased(squared: Array, n: Array, d: int) -> Array:
    """What replaces -squared / 2 in the estimator of Ghurye and Olkin (Price et al. 2018)."""
    constant = special.gammaln((n - 1) / 2) - special.gammaln((n - d - 1) / 2)
    constant += d / 2 * jnp.log(2 * n / (n - 1) ** 2)
    return constant + (n - d - 3) / 2 * jnp.log1p(-n / (n - 1) ** 2 * squared)


def _copula(x: Array, is_valid: Array, floor: Array) -> Normal:
    """Transition estimates of the marginals, joined by a Gaussian copula (An et al. 2020)."""
    count, last = is_valid.sum(), jnp.where(is_valid, x, jnp.inf)
    ordered = jnp.sort(last, axis=0, stable=False)

    # Silverman's bandwidth.
    sd = jnp.sqrt(jnp.diag(_moments(x, is_valid, floor).covariance))
    robust = (ordered[3 * count // 4] - ordered[count // 4]) / 1.34
    bandwidth = 0.9 * jnp.where(robust > 0, jnp.minimum(sd, robust), sd) * count**-0.2
    bandwidth = jnp.maximum(bandwidth, jnp.sqrt(floor))
    z = -last / bandwidth
    log_marginals = jax.nn.logsumexp(stats.norm.logpdf(z), axis=0) - jnp.log(count * bandwidth)
    # Each tail is summed on its own, since 1 - p has no digits far out.
    below, above = (jnp.sum(special.ndtr(s * z), axis=0, where=is_valid) / count for s in (1, -1))
    scores = jnp.sign(above - below) * special.ndtri(jnp.minimum(below, above).clip(1e-30))

    # The Gaussian rank correlation. Ties share their mean rank.
    def ranks(ordered: Array, column: Array) -> Array:
        left, right = (jnp.searchsorted(ordered, column, side) for side in ("left", "right"))
        return (left + right + 1) / 2

    levels = jax.vmap(ranks, 1, 1)(ordered, last) / (count + 1)
    ranked = normal_quantile(jnp.where(is_valid, levels, 0.5))
    covariance = _moments(ranked, is_valid, jnp.full(x.shape[1], 1e-6)).covariance
    scale = jnp.sqrt(jnp.diag(covariance))
    log_jacobian = jnp.sum(log_marginals - stats.norm.logpdf(scores))
    return Normal(scores, covariance / scale / scale[:, None], log_jacobian)


def estimates(estimator: Estimator, summaries: np.ndarray) -> np.ndarray:
    """On the host, from summaries of shape (points, simulations, entries)."""
    rows = np.minimum(np.arange(len(summaries) + -len(summaries) % AT_ONCE), len(summaries) - 1)
    blocks = [_estimates(estimator, summaries[block]) for block in rows.reshape(-1, AT_ONCE)]
    return np.concatenate(blocks, dtype=float)[: len(summaries)]


@compiled(effort=1)
def _estimates(estimator: Estimator, summaries: Array) -> Array:
    with linalg.exact_matmul():
        return jax.lax.map(estimator.__call__, summaries)
