"""A density for a sample that has none of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.mixture import cover, free_parameters
from jaxabc._densities.proposal import Blend, Proposal
from jaxabc._model.space import Space
from jaxabc._numerics import linalg

_COMPONENTS = (1, 2, 3, 4, 6, 8)


def capacity(space: Space) -> int:
    """The rows of every sample that is fitted or drawn, so that each function compiles once."""
    return max(1536, 192 * (space.size + 1))


def density(space: Space, points: Any, weights: Any, ess: float | None = None) -> Any:
    """A mixture for weighted points, with as many components as their ESS pays for."""
    rows = np.flatnonzero(np.asarray(weights) > 0)
    rows = np.random.default_rng(0).permutation(rows)[: capacity(space)]
    padded = np.resize(np.asarray(points)[rows], (capacity(space), space.size))
    shares = np.zeros(len(padded), padded.dtype)
    shares[: len(rows)] = np.asarray(weights)[rows] / np.asarray(weights)[rows].sum()
    cost = 1.5 * free_parameters(space.size) * max(float(shares @ shares), 1 / (ess or np.inf))
    fits = {count: jax.device_get(_fit(padded, shares, np.int32(count))) for count in _COMPONENTS}
    return fits[max(fits, key=lambda count: fits[count][1] - cost * count)][0]


@compiled(effort=1)
def _fit(points: Array, weights: Array, count: Array) -> tuple[Proposal, Array]:
    with linalg.exact_matmul():
        covering = with_tails(cover(points, weights, 1.0, _COMPONENTS[-1], count=count), 0.01)
        return covering, jnp.nan_to_num(weights @ covering.log_prob(points), nan=-jnp.inf)


def with_tails(covering: Any, share: float, variance_ratio: float = 1.0) -> Any:
    mixture, tails, before = covering.base
    wider = mixture._replace(factors=mixture.factors * variance_ratio**0.5)
    new: Any = np.asarray(share, before.dtype)
    return covering._replace(base=Blend(wider, tails, new))
