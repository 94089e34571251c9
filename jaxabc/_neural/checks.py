"""Judging a likelihood by simulations that it was not trained on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxabc._compiling.cache import compiled
from jaxabc._densities.likelihood import Likelihood
from jaxabc._model.space import Space
from jaxabc._neural.selecting import Selection
from jaxabc._numerics import linalg, random, rows
from jaxabc._numerics.batching import true_rows

_LEVEL, _POWERS = 0.9, (0.9 ** np.arange(23)).tolist()
_POINTS, _TO_CHOOSE = 1024, 256


class Coverage(NamedTuple):
    share: Any  # Of the 90% intervals that held, for the worst parameter.
    power: Any  # Of the likelihood.
    covers: Any  # Whether all of them do at that power.


class _Trial(NamedTuple):
    """Each of the first `size` points has a summary of its own. All in use are its rivals."""

    points: Array
    summaries: Array
    size: Array
    in_use: Array


def information(likelihood: Likelihood, y: Array, selection: Selection, must_pay: Any) -> Array:
    """How well held-out summaries pick out their own parameters (van den Oord et al. 2018)."""
    trial = _held_out(y, selection)
    return _information(cross_likelihoods(likelihood, trial), trial.size, must_pay)


def coverage(
    key: Array, space: Space, likelihood: Likelihood, y: Array, selection: Selection, rivals: Array
) -> Coverage:
    """Ranks each fresh parameter in its own posterior, with their proposal in place of the prior.

    That posterior is the likelihood over the fresh parameters and `rivals`, further draws from the
    same proposal. If the likelihood is right, the ranks are uniform.
    """
    trial = _fresh(space, likelihood, y, selection, rivals)
    return _coverage(key, cross_likelihoods(likelihood, trial), trial.points, trial.size)


@compiled(effort=0)
def _held_out(y: Array, selection: Selection) -> _Trial:
    """The network trains on none of the first tenth."""
    is_training = selection.examples.is_training
    is_held = is_training & (jnp.arange(len(y)) < jnp.minimum(selection.size // 10, _TO_CHOOSE))
    chosen, count = true_rows(is_training, _POINTS), is_held.sum()
    return _Trial(selection.points[chosen], y[chosen], count, jnp.arange(_POINTS) < count)


@compiled(effort=0)
def _fresh(
    space: Space, likelihood: Likelihood, y: Array, selection: Selection, rivals: Array
) -> _Trial:
    chosen, count = true_rows(selection.is_fresh, _POINTS), selection.is_fresh.sum()
    is_own = jnp.arange(_POINTS) < count
    points = jnp.where(is_own[:, None], selection.points[chosen], space.rounded(rivals[:_POINTS]))
    with linalg.exact_matmul():
        return _Trial(points, y[chosen], count, is_own | (likelihood.region.depth(points) <= 1))


@compiled(effort=1)
def cross_likelihoods(likelihood: Likelihood, trial: _Trial) -> Array:
    """The log likelihood of each row of summaries at every point, less the row's largest."""

    def of(y: Array) -> Array:
        found = jax.vmap(likelihood.log_density, (None, 0))(trial.points, y)
        found = jnp.where(trial.in_use, found, -jnp.inf)
        return found - found.max(axis=1, keepdims=True)

    size = rows.block_size(_POINTS, 4 * _POINTS * trial.summaries.shape[1], 8)
    with linalg.exact_matmul():
        return rows.map_rows(of, jnp.arange(_POINTS) < trial.size, size, trial.summaries)


@compiled(effort=0)
def _information(table: Array, count: Array, must_pay: Array) -> Array:
    log_chances = jnp.diag(table) - jnp.log(jnp.exp(table).sum(axis=1))
    gains = jnp.maximum(log_chances + jnp.log(count), -5)
    return jnp.mean(gains, where=jnp.arange(_POINTS) < count) - must_pay * 2 / jnp.sqrt(count)


@compiled(effort=1)
def _coverage(key: Array, table: Array, points: Array, count: Array) -> Coverage:
    is_own = jnp.arange(_POINTS) < count
    # Ties are broken at random: each parameter with itself, and integers with each other.
    splits = random.uniform(key, points.T.shape)

    def at(power: Array) -> tuple[Array, Array]:
        """The worst parameter's coverage, and the log chance that is given to the truths."""
        weights = jnp.exp(power * table)
        totals = weights.sum(axis=1)

        def held(truth: Array, split: Array) -> Array:
            shares = (truth < truth[:, None]) + split[:, None] * (truth == truth[:, None])
            ranks = jnp.sum(weights * shares, axis=1) / totals
            return jnp.mean(jnp.abs(ranks - 0.5) <= _LEVEL / 2, where=is_own, dtype=float)

        score = jnp.sum(jnp.maximum(power * jnp.diag(table) - jnp.log(totals), -20), where=is_own)
        return jax.lax.map(lambda x: held(*x), (points.T, splits)).min(), score

    shares, scores = jax.lax.map(at, jnp.array(_POWERS))
    found = widened(shares, scores, count)
    unchecked = Coverage(jnp.nan, 1, True)
    return jax.tree.map(lambda a, b: jnp.where(count >= 10, a, b), found, unchecked)


def widened(shares: Array, scores: Array, count: Any) -> Coverage:
    """At the highest power that scores as well as any but for chance, and at which all cover.

    Any posterior covers once it is the prior, so it is widened at most twice as much, on a log
    scale, as a normal one would need; and no further than widening helps.
    """
    powers, error = jnp.array(_POWERS), jnp.sqrt(_LEVEL * (1 - _LEVEL) / count)
    highest = powers[jnp.argmax(scores > scores.max() - 1)]
    own, wanted = ndtri(0.5 + 0.499 * jnp.array([shares[0], _LEVEL]))
    is_allowed = (powers <= highest) & (powers >= jnp.minimum((own / wanted) ** 4, highest))
    best, least = jnp.max(shares * is_allowed), _LEVEL - 3 * error
    is_enough = is_allowed & (shares >= jnp.where(best >= least, least, best - error))
    return Coverage(shares[0], powers[jnp.argmax(is_enough)], best >= least)
