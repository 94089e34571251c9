"""The chains' proposal, which rounds of importance sampling lead to the posterior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.proposal import Blend, Proposal
from jaxabc._model.space import Space
from jaxabc._numerics import linalg, random
from jaxabc._results.smoothing import capacity, density, with_tails

_TRIES = 4  # Draws for each that is wanted inside the prior's support.
_ESS_SHARE, _POOLED_ROUNDS = 0.2, 3  # The rounds share the capacity.


def defended(fitted: Any, guide: Any, share: float = 0.03) -> Blend:
    """Wider than a fitted density, and with a share of the guided run's."""
    wider = with_tails(fitted, 0.1, 1 + 0.6 / len(fitted.location) ** 0.5)
    return Blend(wider, guide, np.asarray(share, fitted.location.dtype))  # type: ignore[arg-type]


def draw_inside(key: Array, proposal: Proposal, space: Space, n: int) -> Array:
    """Mostly inside the prior's support, where their density is proportional to the proposal's."""
    tries = proposal.sample(key, _TRIES * n)
    is_inside = jnp.isfinite(jax.vmap(space.log_prob)(tries)).reshape(_TRIES, n)
    return tries.reshape(_TRIES, n, -1)[jnp.argmax(is_inside, axis=0), jnp.arange(n)]


@compiled(effort=1)
def _draw(key: Array, proposal: Proposal, space: Space) -> tuple[Array, Array, Array]:
    with linalg.exact_matmul():
        points = draw_inside(key, proposal, space, capacity(space) // _POOLED_ROUNDS)
        return points, jax.vmap(space.log_prob)(points), proposal.log_prob(points)


def a_step_away(key: Array, proposal: Proposal, space: Space) -> np.ndarray:
    """A point about as far from the centre as two draws from the posterior are from each other."""
    points, log_prior, log_proposal = jax.device_get(_draw(key, proposal, space))
    rows = np.flatnonzero(np.isfinite(log_prior))
    return points[rows[np.argsort(log_proposal[rows])][len(rows) // 3 :][:1]]


def approach(
    key: Array,
    proposal: Blend,
    space: Space,
    log_likelihood: Callable[[Array, np.ndarray], np.ndarray],
    budget: int,
) -> tuple[Blend, np.ndarray, bool]:
    """Tempered rounds, which estimate the likelihood at `budget` points at most.

    Returns:
        The next proposal; draws from the last rounds, the most central first; and whether those
        rounds had arrived at the posterior. No draws means that no likelihood was above zero.
    """
    size = int(np.clip(budget // 8, 20 * (space.size + 1), capacity(space) // _POOLED_ROUNDS))
    rounds: list[tuple[np.ndarray, np.ndarray]] = []
    arrivals = 0
    for number in range(max(budget // size, 1)):
        drawing, simulating = random.split(random.fold(key, number))
        points, log_prior, log_proposal = jax.device_get(_draw(drawing, proposal, space))
        rows = np.flatnonzero(np.isfinite(log_prior))[: min(size, budget)]
        log_weights = (
            log_prior[rows] - log_proposal[rows] + log_likelihood(simulating, points[rows])
        )
        if not np.isfinite(log_weights).any():
            continue
        weights, power = _tempered(log_weights, _ESS_SHARE * len(rows))
        arrivals = arrivals + 1 if power > 0.5 else 0
        rounds.append((points[rows], weights / (weights @ weights)))
        pool = [np.concatenate(x) for x in zip(*rounds[-max(arrivals, 1) :], strict=True)]
        proposal = defended(density(space, pool[0], pool[1]), proposal.other)
        if arrivals == _POOLED_ROUNDS:
            break
    if not rounds:
        return proposal, points[:0], False
    chances = pool[1] / pool[1].sum()
    draws = pool[0][random.generator(key).choice(len(chances), capacity(space), p=chances)]
    central = np.argmax(_log_prob(proposal, draws))
    return proposal, np.roll(draws, -central, axis=0), arrivals > 0


def _tempered(log_weights: np.ndarray, wanted: float) -> tuple[np.ndarray, float]:
    """The weights to the highest power that leaves the `wanted` ESS, and that power."""
    powers = 0.8 ** np.arange(200)
    weights = np.exp(powers[:, None] * (log_weights - log_weights.max()))
    weights /= weights.sum(axis=1, keepdims=True)
    ess = 1 / np.sum(weights**2, axis=1)
    best = np.argmax(ess >= min(wanted, 0.7 * ess[-1]))
    return weights[best], powers[best]


@compiled(effort=1)
def _log_prob(proposal: Proposal, points: Array) -> Array:
    with linalg.exact_matmul():
        return proposal.log_prob(points)
