"""Drawing from a posterior by its gradient, where importance sampling fails.

This is sequential Monte Carlo (Del Moral et al. 2006). Chains start from a normal distribution,
and pass through ever higher powers of the posterior by Hamiltonian moves, which are BlackJAX's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._densities.elliptical import Gaussian
from jaxabc._densities.importance import Pool, bent, proposal_for
from jaxabc._densities.proposal import Rescaled
from jaxabc._numerics import linalg, random, weighted

MOST_DRAWS = 16  # From each chain.
_CHAINS, _LEAPFROGS, _WARM_UP, _MOST_POWERS = 512, 8, 3, 100
_ESS_SHARE, _ACCEPTANCE = 0.6, 0.75


class _Chains(NamedTuple):
    points: Array
    power: Array
    log_mass: Array
    step_size: Array
    moves: Array
    arrivals: Array  # Moves at the power of 1.
    draws: tuple[Array, Array]  # And their log likelihoods.


def temper(
    key: Array,
    terms: Callable[[Array], tuple[Array, Array]],
    points: Array,
    draws: Any = MOST_DRAWS,
    knee: Any = jnp.inf,
) -> tuple[Pool, Array]:
    """As `importance.adapt`, from equally weighted `points`. Each chain gives so many `draws`."""
    with jax.core.eval_context():  # Importing it makes arrays, which must not be traced.
        import blackjax  # It takes as long to import as the rest of the library.

    kernel, d, start = blackjax.hmc.build_kernel(), points.shape[1], _normal(points)

    def log_target(x: Array) -> tuple[Array, Array]:
        log_prior, value = (each[0] for each in terms(x[None]))
        return log_prior + bent(value, knee), value

    def move(key: Array, x: Array, power: Array, step_size: Array) -> tuple[Array, Array]:
        """In coordinates that make the chains white."""
        shape = _normal(x)
        factor = shape.scale[:, None] * shape.base.factor  # type: ignore[attr-defined]

        def of_chain(key: Array, x: Array) -> tuple[Array, Array]:
            def log_density(offset: Array) -> Array:
                at = x + factor @ offset
                return power * log_target(at)[0] + (1 - power) * start.log_prob(at[None])[0]

            jitter, key = jax.random.split(key)
            size = step_size * (0.4 + random.uniform(jitter, ()))
            state = blackjax.hmc.init(jnp.zeros(d), log_density)
            state, info = kernel(key, state, log_density, size, jnp.ones(d), _LEAPFROGS)
            return x + factor @ state.position, info.acceptance_rate

        moved, rates = jax.vmap(of_chain)(random.split(key, _CHAINS), x)
        return moved, step_size * jnp.exp(jnp.nan_to_num(rates).mean() - _ACCEPTANCE)

    def advance(chains: _Chains) -> _Chains:
        choosing, moving = random.split(random.fold(key, chains.moves + 1))
        targets, values = jax.vmap(log_target)(chains.points)
        place = jnp.maximum(chains.arrivals - _WARM_UP, 0)
        kept = chains.draws[0].at[place].set(chains.points), chains.draws[1].at[place].set(values)

        log_ratios = jnp.nan_to_num(targets - start.log_prob(chains.points), nan=-jnp.inf)
        rise = _rise(log_ratios, 1 - chains.power, chains.moves < _MOST_POWERS)
        log_weights = jnp.where(targets > -jnp.inf, rise * log_ratios, -jnp.inf)
        power = jnp.where(rise == 1 - chains.power, 1, chains.power + rise)
        chosen = chains.points[_systematic(choosing, log_weights)]
        moved, step_size = move(moving, chosen, power, chains.step_size)
        log_mass = chains.log_mass + jax.nn.logsumexp(log_weights) - jnp.log(_CHAINS)
        counts = chains.moves + 1, chains.arrivals + (power == 1)
        return _Chains(moved, power, log_mass, step_size, *counts, kept)

    zero, none = jnp.zeros(()), jnp.int32(0)
    blank = jnp.zeros((MOST_DRAWS, _CHAINS, d)), jnp.zeros((MOST_DRAWS, _CHAINS))
    first = start.sample(random.fold(key, 0), _CHAINS), zero, zero, zero + 0.3, none, none, blank
    chains = jax.lax.while_loop(lambda x: x.arrivals < _WARM_UP + draws, advance, _Chains(*first))

    is_drawn = jnp.repeat(jnp.arange(MOST_DRAWS) < draws, _CHAINS)
    points, values = chains.draws[0].reshape(-1, d), chains.draws[1].ravel()
    points = jnp.where(is_drawn[:, None], points, points[0])
    log_weights = weighted.normalise(jnp.log(is_drawn.astype(points.dtype)))
    pool = Pool(points, log_weights, proposal_for(points, jnp.exp(log_weights)), chains.log_mass)
    return pool, jnp.where(is_drawn, values, values[0])


def _normal(points: Array) -> Rescaled:
    even = jnp.full(len(points), 1 / len(points))
    location, scale = weighted.location_and_scale(points, even)
    covariance = weighted.covariance((points - location) / scale, even)
    base = Gaussian(jnp.zeros(len(scale)), linalg.cholesky(covariance))
    return Rescaled(base, location, scale)


def _rise(log_ratios: Array, left: Array, may_wait: Array) -> Array:
    """The most that the power can rise and leave enough of the chains."""
    rises = left * 0.8 ** jnp.arange(80.0)
    is_finite = log_ratios > jnp.finfo(log_ratios.dtype).min
    weights = jax.nn.softmax(rises[:, None] * log_ratios, axis=1, where=is_finite)
    is_enough = jax.vmap(weighted.ess)(weights) >= _ESS_SHARE * is_finite.sum() * may_wait
    return rises[jnp.argmax(is_enough.at[-1].set(True))]


def _systematic(key: Array, log_weights: Array) -> Array:
    """Resampling that leaves chains of equal weight as they are."""
    levels = (jnp.arange(_CHAINS) + 0.01 + 0.98 * random.uniform(key, ())) / _CHAINS
    cumulative = jnp.cumsum(jax.nn.softmax(log_weights))
    return jnp.sum(cumulative / cumulative[-1] <= levels[:, None], axis=1)
