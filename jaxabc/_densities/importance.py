"""Drawing from a density that is cheap to evaluate and lies within a known sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._densities.mixture import EM_STEPS, cover
from jaxabc._densities.proposal import Proposal
from jaxabc._numerics import random, weighted

LogDensity = Any  # From points to their log densities. It may be a pytree.

MOST_ROUNDS, _ESS_SHARE, _MOVES = 30, 0.1, 30
FEW_DIMENSIONS = 10


class Pool(NamedTuple):
    """Weighted draws from the target, and a proposal that is close to it."""

    points: Array
    log_weights: Array
    proposal: Any  # None for a sample that is only ever resampled.
    log_mass: Any = None  # Of the target.


def _log_ratio(log_target: Array, proposal: Proposal, points: Array) -> Array:
    return jnp.nan_to_num(log_target - proposal.log_prob(points), nan=-jnp.inf, neginf=-jnp.inf)


def _tempered(log_weights: Array) -> tuple[Array, Array]:
    """The weights to the highest power that leaves enough of them to fit, and that power."""
    powers = 0.7 ** jnp.arange(40.0)
    candidates = jax.nn.softmax(powers[:, None] * log_weights, axis=1)
    enough = jax.vmap(weighted.ess)(candidates) >= _ESS_SHARE * jnp.isfinite(log_weights).sum()
    return candidates[jnp.argmax(enough)], powers[jnp.argmax(enough)]


def proposal_for(points: Array, weights: Array) -> Proposal:
    # In many dimensions the points support few components, and each is dear.
    most, steps = (12, EM_STEPS) if points.shape[1] <= FEW_DIMENSIONS else (4, 4)
    return cover(points, weights, 1.2, most, steps)


def pool_size(dimensions: int) -> int:
    return 8192 if dimensions <= FEW_DIMENSIONS else 16_384


def bent(values: Array, knee: Any) -> Array:
    """Log likelihoods above the knee count by half, which widens the posterior's bulk."""
    return values - jnp.maximum(values - knee, 0) / 2


def adapt(
    key: Array,
    terms: Callable[[Array], tuple[Array, Array]],
    points: Array,
    log_weights: Array,
    most_rounds: Any = MOST_ROUNDS,
    knee: Any = jnp.inf,
) -> tuple[Pool, Array]:
    """Adaptive importance sampling, tempered from a wider weighted sample towards a posterior.

    Args:
        terms: the log prior and the log likelihood at each point. The latter come with the pool.
        knee: as for `bent`.
    """
    size = pool_size(points.shape[1])
    rows = random.categorical(random.fold(key, MOST_ROUNDS), 0.5 * log_weights, size)
    fit = jax.jit(proposal_for)  # One trace serves both uses.

    def improve(carry: tuple[Pool, Array, Array, Array]) -> tuple[Pool, Array, Array, Array]:
        pool, _, rounds, arrivals = carry
        weights, power = _tempered(pool.log_weights)
        proposal = fit(pool.points, weights)
        draws = proposal.sample(random.fold(key, rounds), size)
        log_prior, values = terms(draws)
        pool = Pool(draws, _log_ratio(log_prior + bent(values, knee), proposal, draws), proposal)
        return pool, values, rounds + 1, arrivals + ((power == 1) & (rounds > 0))

    even = jnp.zeros(size)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), fit.eval_shape(points[rows], even))
    pool, values, *_ = jax.lax.while_loop(
        lambda carry: (carry[2] < most_rounds) & (carry[3] < 2),
        improve,
        (Pool(points[rows], even, blank), even, jnp.int32(0), jnp.int32(0)),
    )
    log_mass = jax.nn.logsumexp(pool.log_weights) - jnp.log(size)
    pool = pool._replace(log_weights=weighted.normalise(pool.log_weights), log_mass=log_mass)
    return pool, values


def draw(keys: Array, target: LogDensity, pool: Pool) -> Array:
    """A draw for each key: one of the pool, after independence Metropolis-Hastings moves."""

    def noise(key: Array, number: Array) -> tuple[Array, Array]:
        proposing, accepting = random.split(random.fold(key, number))
        return pool.proposal.sample(proposing, 1)[0], jnp.log(random.uniform(accepting, ()))

    def move(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points, log_ratio = carry
        candidates, log_bar = jax.vmap(noise, (0, None))(keys, number)
        # The first move stays put and finds the ratio there, so the target is compiled once.
        candidates = jnp.where(number == 0, points, candidates)
        new_ratio = _log_ratio(target(candidates), pool.proposal, candidates)
        accept = log_bar < new_ratio - log_ratio
        points = jnp.where(accept[:, None], candidates, points)
        return points, jnp.where(accept, new_ratio, log_ratio)

    start = (
        pool.points[random.choices(keys, pool.log_weights)].astype(float),
        jnp.full(len(keys), -jnp.inf, float),
    )
    return jax.lax.fori_loop(0, 1 + _MOVES, move, start)[0]
