"""A pseudo-marginal Metropolis-Hastings step of several chains.

A candidate is simulated with its chain's random numbers, of which one block is drawn anew (Tran et
al. 2016). Much of the noise then cancels between the two estimates, and the target is the same.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.proposal import Blend
from jaxabc._model.simulation import Simulator, simulate_summaries
from jaxabc._model.space import Space
from jaxabc._numerics import batching, linalg, random
from jaxabc._synthetic.estimator import Estimator
from jaxabc._synthetic.proposing import draw_inside

MOST_STEPS = 1024  # In one call.


class Transition(NamedTuple):
    """A draw from the proposal, with probability `share`; or else a random walk of its shape."""

    proposal: Blend
    share: Any


class Heads(NamedTuple):
    """Where the chains are."""

    points: Array
    log_densities: Array  # With the estimate that each point was accepted on.
    seeds: Array  # Of that estimate's simulations: (chains, blocks).


class Move(NamedTuple):
    candidates: Array
    log_prior: Array
    log_bar: Array  # What a candidate's log density must exceed the chain's by.
    seeds: Array


@compiled()
def keys_of(key: Array, seeds: Array, numbers: Array, *, kind: str) -> Array:
    """The data of a key for each simulation, from its block's seed and its number at its point."""
    one = jax.vmap(lambda seed, number: random.fold(random.fold(key, seed), number, kind))
    return jax.random.key_data(one(seeds, numbers))


def propose(key: Array, number: Array, kernel: Transition, space: Space, heads: Heads) -> Move:
    drawing, walking, choosing, accepting = random.split(random.fold(key, number), 4)
    (n, d), proposal = heads.points.shape, kernel.proposal
    fitted: Any = proposal.main
    strides = fitted.base.main._replace(means=0 * fitted.base.main.means).sample(walking, n)
    walked = heads.points + 2 / d**0.5 * fitted.scale * strides
    is_drawn = random.uniform(choosing, (n,)) < kernel.share
    candidates = jnp.where(is_drawn[:, None], draw_inside(drawing, proposal, space, n), walked)
    new, old = proposal.log_prob(jnp.vstack([candidates, heads.points])).reshape(2, n)
    log_bar = jnp.log(random.uniform(accepting, (n,))) + jnp.where(is_drawn, new - old, 0)
    unused = (number + 1) * n + jnp.arange(n, dtype=heads.seeds.dtype)
    seeds = jnp.asarray(heads.seeds).at[:, number % heads.seeds.shape[1]].set(unused)
    return Move(candidates, jax.vmap(space.log_prob)(candidates), log_bar, seeds)


def accept(estimator: Estimator, heads: Heads, move: Move, summaries: Array) -> Heads:
    """From summaries of shape (chains, simulations, entries)."""
    log_densities = move.log_prior + jax.vmap(estimator.__call__)(summaries)
    accepts = log_densities - heads.log_densities > move.log_bar
    points = jnp.where(accepts[:, None], move.candidates, heads.points)
    seeds = jnp.where(accepts[:, None], move.seeds, heads.seeds)
    return Heads(points, jnp.where(accepts, log_densities, heads.log_densities), seeds)


@compiled(effort=1)
def proposed(key: Array, number: Array, kernel: Transition, space: Space, heads: Heads) -> Move:
    """The first half of a host simulator's step."""
    with linalg.exact_matmul():
        return propose(key, number, kernel, space, heads)


@compiled(effort=1)
def accepted(estimator: Estimator, heads: Heads, move: Move, summaries: Array) -> Heads:
    with linalg.exact_matmul():
        return accept(estimator, heads, move, summaries)


@compiled()
def steps(
    proposing: Array,
    simulating: Array,
    first: Array,
    count: Array,
    parts: tuple[Simulator, Space, Transition, Estimator],
    heads: Heads,
    *,
    size: int,
    kind: str,
    devices: tuple[Any, ...],
) -> tuple[Heads, Array, Array]:
    """Up to `MOST_STEPS`: the last heads, and after each step the points and the failures."""
    simulator, space, kernel, estimator = parts

    def simulated(move: Move, heads: Heads) -> Array:
        # The simulator never sees a point outside the prior's support.
        safe = jnp.where(jnp.isfinite(move.log_prior)[:, None], move.candidates, heads.points)
        numbers = jnp.arange(size)
        seeds = move.seeds[:, numbers % move.seeds.shape[1]].ravel()
        data = keys_of(simulating, seeds, jnp.tile(numbers, len(safe)), kind=kind)
        keys = jax.random.wrap_key_data(data, impl=kind)
        return simulate_summaries(simulator, space, keys, jnp.repeat(safe, size, axis=0), devices)

    def step(i: Array, carry: tuple[Heads, Array, Array]) -> tuple[Heads, Array, Array]:
        heads, points, failures = carry
        with linalg.exact_matmul():
            move = propose(proposing, first + i, kernel, space, heads)
        # Without a branch around it, XLA repeats the simulator's last operations for every use.
        is_any_inside = jnp.isfinite(move.log_prior).any()
        rows = batching.zeros_unless(is_any_inside, lambda: simulated(move, heads))
        with linalg.exact_matmul():
            heads = accept(estimator, heads, move, rows.reshape(len(heads.points), size, -1))
        failed = jnp.sum(~jnp.isfinite(rows).all(axis=1), dtype=jnp.int32)
        return heads, points.at[i].set(heads.points), failures.at[i].set(failed)

    points = jnp.zeros((MOST_STEPS, *heads.points.shape))
    return jax.lax.fori_loop(0, count, step, (heads, points, jnp.zeros(MOST_STEPS, jnp.int32)))
