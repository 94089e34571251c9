"""Proposing where the posteriors of some data sets lie, and weights that undo that choice."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._amortised.network import Network, posterior_of
from jaxabc._amortised.state import Examples, Round
from jaxabc._compiling.cache import compiled
from jaxabc._densities.mixture import Mixture
from jaxabc._model.drawing import AT_ONCE, inside_support, require_support
from jaxabc._model.space import Space, evaluate
from jaxabc._numerics import linalg, random
from jaxabc._numerics.batching import from_host
from jaxabc._results import density

_MOST_GUIDES = 128  # In one round.
_TEMPERING, _MOST_LOG_WEIGHT = 0.35, 3


def propose(key: Array, network: Network, space: Space, around: np.ndarray) -> Mixture:
    """A Gaussian for each data set: its posterior, tempered.

    It is wider with more parameters, so that the weights within one posterior stay even.
    """
    power, network = min(_TEMPERING / space.size, 0.25), jax.device_put(network)
    vague = np.diag((1 - 0.5 / space.size) / np.asarray(network.frame.unit, float) ** 2)
    chosen = random.generator(key).permutation(around)[:_MOST_GUIDES]
    means, factors = [], []
    for data in chosen:
        drawn = key, np.arange(512, dtype=np.int32), posterior_of(network, data)[0], space
        points = np.asarray(density.flow_points(*drawn), float)
        precision = np.linalg.inv(np.cov(points.T) + 1e-12 * np.linalg.inv(vague))
        means.append(points.mean(axis=0))
        factors.append(np.linalg.cholesky(np.linalg.inv(power * precision + (1 - power) * vague)))
    parts = np.full(len(chosen), -np.log(len(chosen))), means, factors
    mixture = Mixture._make([*(np.array(x, around.dtype) for x in parts), None])
    inside = np.float32(jax.device_get(_share_inside(key, mixture, space)))
    return mixture._replace(log_weights=mixture.log_weights - np.log(inside))


@compiled(effort=0)
def _share_inside(key: Array, mixture: Mixture, space: Space) -> Array:
    is_inside = jnp.isfinite(jax.vmap(space.log_prob)(mixture.sample(key, 8192)))
    return jnp.maximum(is_inside.sum(), 1) / len(is_inside)


def draw(key: Array, mixture: Mixture, space: Space, count: int) -> np.ndarray:
    points, has_found = jax.device_get(_draw(key, mixture, space, count=count))
    require_support(has_found)
    return points


@compiled(effort=0)
def _draw(key: Array, mixture: Mixture, space: Space, *, count: int) -> tuple[Array, Array]:
    def some(turn: Array) -> tuple[Array, None]:
        return mixture.sample(random.fold(key, turn), AT_ONCE), None

    def keep(kept: Array, places: Array, points: Array, _: None) -> Array:
        return kept.at[places].set(points, mode="drop")

    return inside_support(space, some, keep, jnp.zeros((count, space.size)), count)


def log_weights(
    network: Network, space: Space, rounds: Sequence[Round], examples: Examples
) -> np.ndarray:
    """Prior over proposal, in units of its value at the middle of the example's own posterior.

    A factor that depends on the data alone changes no posterior (Lueckmann et al. 2017). Without
    this one, the examples that were asked for would count least.
    """
    if all(x.proposal is None for x in rounds):
        return np.zeros(len(examples.points), examples.points.dtype)
    middles = from_host(_middles, 2048, [examples.contexts], network)
    ratios = [_log_enrichment(space, rounds, x) for x in (middles, examples.points)]
    return np.minimum(np.subtract(*ratios), _MOST_LOG_WEIGHT).astype(examples.points.dtype)


def _log_enrichment(space: Space, rounds: Sequence[Round], points: np.ndarray) -> np.ndarray:
    """The density of all these rounds' proposals over the prior's."""
    log_prior = from_host(evaluate, 2048, [points], space)[1]
    log_prior, found = np.where(np.isfinite(log_prior), log_prior, np.inf), -np.inf
    for x in rounds:
        own = from_host(_log_prob, 2048, [points], x.proposal) - log_prior if x.proposal else 0
        found = np.logaddexp(found, own + np.log(max(x.num_simulations, 1)))
    return np.broadcast_to(found - np.log(sum(x.num_simulations for x in rounds)), len(points))


def is_neglected(space: Space, rounds: Sequence[Round], points: np.ndarray) -> bool:
    """Whether a posterior with these draws guided no round, and got under half its usual share."""
    for mixture in (x.proposal for x in rounds if x.proposal):
        gaps = np.linalg.solve(mixture.factors, (points.mean(axis=0) - mixture.means)[..., None])
        if np.sum(gaps**2, axis=1).min() < 1:
            return False
    return bool(np.median(_log_enrichment(space, rounds, points[:512])) < np.log(0.5))


@compiled(effort=1)
def _middles(network: Network, contexts: Array) -> Array:
    return network.frame.points(network.given(contexts).conditional.location)


@compiled(effort=1)
def _log_prob(mixture: Mixture, points: Array) -> Array:
    with linalg.exact_matmul():
        return mixture.log_prob(points)
