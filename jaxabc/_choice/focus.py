"""A prior, cut down to the surroundings of its posterior, and the mass that this keeps.

With a density g, the focus is min(c g, prior). Its ratio h to the prior is at most 1, and for any
data p(y) = p_focus(y) E_prior[h] / E_posterior[h]. So models are compared where their data resemble
the observed, and a vague prior costs no simulations.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.elliptical import Gaussian, StudentT
from jaxabc._densities.importance import Pool
from jaxabc._densities.proposal import Blend, Proposal, Rescaled
from jaxabc._model.drawing import from_prior
from jaxabc._model.space import Space
from jaxabc._numerics import linalg, random
from jaxabc._numerics.scales import middle

_DRAWS, _WIDENING = 32_768, 2.5  # Of the posterior's variances.


class Focus(NamedTuple):
    points: np.ndarray  # Draws from it.
    log_factor: float  # From the density of data under it to that under the prior.
    variance: float  # Of that estimate.


def focus(key: Array, space: Space, posterior: Pool, size: int) -> Focus:
    points, log_weights, (blend, location, scale) = jax.device_get(posterior[:3])
    wide = Rescaled(_widened(blend), location, scale)
    near = _cut(random.fold(key, 0), space, wide, points, np.exp(log_weights), size)

    # The prior's density may lack a constant, which the same identity gives from its own draws.
    draws = from_prior(key, space, _DRAWS)
    centre, unit = middle(draws)
    shape = np.atleast_2d(np.cov(np.clip((draws - centre) / (unit + 1e-30), -3, 3).T))
    normal = Gaussian(0 * centre, np.linalg.cholesky(shape + 1e-6 * np.eye(len(shape))))  # type: ignore[arg-type]
    broad = Rescaled(Blend(normal, StudentT(normal, 4), blend.share), centre, unit)  # type: ignore[arg-type]
    broad = jax.tree.map(lambda x: x.astype(draws.dtype), broad)
    whole = _cut(random.fold(key, 1), space, broad, draws, np.full(_DRAWS, 1 / _DRAWS), 1)
    return Focus(near.points, near.log_factor - whole.log_factor, near.variance + whole.variance)


def _widened(blend: Any) -> Blend:
    (mixture, tails, share), root = blend, _WIDENING**0.5
    wider = StudentT(tails.shape._replace(factor=root * tails.shape.factor), tails.df)
    return Blend(mixture._replace(factors=root * mixture.factors), wider, share)


def _cut(
    key: Array, space: Space, g: Proposal, x: np.ndarray, weights: np.ndarray, size: int
) -> Focus:
    """Its factor is the focus's mass, over the mean of h at the weighted points `x`."""
    rng, kept, chances, log_c = random.generator(key), list[Any](), list[Any](), None
    while sum(map(len, kept)) < size:
        points, log_ratios = jax.device_get(_draw(random.fold(key, len(kept)), space, g, x))
        ratios, at_x = np.split(log_ratios.astype(float), [_DRAWS])
        log_c = np.median(ratios[np.isfinite(ratios)]) if log_c is None else log_c
        chances.append(np.exp(np.minimum(ratios - log_c, 0)))
        kept.append(points[rng.uniform(size=_DRAWS) < chances[-1]])
    chance, h = np.concatenate(chances), np.exp(np.minimum(log_c - at_x, 0))
    mean = weights @ h
    variance = chance.var() / len(chance) / chance.mean() ** 2 + weights**2 @ (h / mean - 1) ** 2
    return Focus(np.concatenate(kept)[:size], log_c + np.log(chance.mean() / mean), variance)


@compiled(effort=1)
def _draw(key: Array, space: Space, g: Proposal, x: Array) -> tuple[Array, Array]:
    """Draws from g; and the log of the prior over g at those, and then at `x`."""
    with linalg.exact_matmul():
        both = jnp.vstack([points := g.sample(key, _DRAWS), x])
        return points, jax.vmap(space.log_prob)(both) - g.log_prob(both)
