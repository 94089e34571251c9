"""The chains' proposal, which rounds of importance sampling lead to the posterior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.mixture import cover, free_parameters
from jaxabc._densities.proposal import Blend, Proposal
from jaxabc._model.space import Space
from jaxabc._numerics import linalg, random

_COMPONENTS = (1, 2, 3, 4, 6, 8)
_TRIES = 4  # Draws for each that is wanted inside the prior's support.
_ESS_SHARE, _POOLED_ROUNDS = 0.2, 3


def capacity(space: Space) -> int:
    """The rows of every sample that is fitted or drawn, so that each function compiles once."""
    return _POOLED_ROUNDS * max(512, 64 * (space.size + 1))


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
