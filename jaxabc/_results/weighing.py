"""From a likelihood to weighted draws from its posterior."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities import hamiltonian, importance
from jaxabc._densities.importance import Pool
from jaxabc._densities.likelihood import Likelihood, OneOf
from jaxabc._densities.region import Region
from jaxabc._model.space import Space
from jaxabc._numerics import linalg, random, weighted
from jaxabc._numerics.rows import cycled
from jaxabc._results.density import log_terms, symptoms

_BULK = 0.97
_ROUNDS_TO_GUIDE, _DRAWS_TO_GUIDE = 12, 6
_LEAST_ESS = 300


class Weighed(NamedTuple):
    pool: Pool
    ess: Array
    draws: Array  # From it, of equal weight.
    knee: Array  # The log likelihood above which the posterior's bulk lies.
    is_unusual: Array
    is_uncovered: Array
    width: Array  # The heaviest mode's least in any direction, over that of its last proposal.


def weigh(
    key: Array, space: Space, likelihood: Likelihood | OneOf, cloud: Array, is_last: bool
) -> Weighed:
    """The posterior, starting from a `cloud` of draws from the last proposal."""
    return _by_either(key, space, likelihood, cloud, cloud, is_last, cloud.dtype.type(np.inf))


def widen(
    key: Array, space: Space, likelihood: Likelihood | OneOf, cloud: Array, posterior: Weighed
) -> Weighed:
    """The prior times the root of the likelihood (Alsing et al. 2018), as for the sampler `auto`.

    The root is taken over the posterior's bulk only, for it would blow up a faint, wide tail.
    """
    return _by_either(key, space, likelihood, cloud, posterior.draws, False, posterior.knee)


def _by_either(
    key: Array, space: Space, likelihood: Any, cloud: Array, more: Array, is_last: bool, knee: Any
) -> Weighed:
    """By importance sampling; or by gradients, in many dimensions and where that has failed."""
    given = key, space, likelihood, cloud, more
    if space.size <= importance.FEW_DIMENSIONS or not space.has_gradient():
        rounds = importance.MOST_ROUNDS if is_last else _ROUNDS_TO_GUIDE
        found = _weigh(*given, np.int32(rounds), knee, by_gradient=False)
        if not (is_last and found.ess < _LEAST_ESS and space.has_gradient()):
            return found
    draws = hamiltonian.MOST_DRAWS if is_last else _DRAWS_TO_GUIDE
    return _weigh(*given, np.int32(draws), knee, by_gradient=True)


@compiled(effort=1)
def _weigh(
    key: Array,
    space: Space,
    likelihood: Likelihood | OneOf,
    cloud: Array,
    more: Array,
    effort: Array,
    knee: Any,
    *,
    by_gradient: bool,
) -> Weighed:
    (adapting, drawing), start = random.split(key), jnp.vstack([cloud, more])
    with linalg.exact_matmul():
        start = start[cycled(likelihood.region.depth(start) <= 1, len(start))]
        terms, even = partial(log_terms, space, likelihood), jnp.zeros(len(start))
        if by_gradient:
            pool, values = hamiltonian.temper(adapting, terms, start, effort, knee)
        else:
            pool, values = importance.adapt(adapting, terms, start, even, effort, knee)
        weights = jnp.exp(pool.log_weights)
        return Weighed(
            pool,
            weighted.ess(weights),
            pool.points[random.categorical(drawing, pool.log_weights, len(cloud))],
            weighted.quantile(values, weights, 1 - _BULK),
            *symptoms(pool, likelihood, values),
            _narrowest(pool.points, weights, likelihood.region),
        )


def _narrowest(points: Array, weights: Array, region: Region) -> Array:
    x, depths = region.local(points)
    by_mode = weights * (depths.argmin(axis=0) == jnp.arange(len(x))[:, None])
    mode = by_mode.sum(axis=1).argmax()
    covariance = weighted.covariance(x[mode], by_mode[mode] / by_mode[mode].sum())
    return jnp.sqrt(jnp.maximum(linalg.eigh(covariance)[0][0], 0))
