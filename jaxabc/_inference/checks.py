"""Checking a posterior against fresh simulations near it, and saying when it may be wrong."""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxabc._inference.guide import Guide
from jaxabc._inference.reach import bounded
from jaxabc._inference.tiles import cross_likelihoods, own_likelihoods
from jaxabc._learning.importance import Pool
from jaxabc._learning.likelihood import Likelihood
from jaxabc._learning.regression import Candidate
from jaxabc._learning.summary import Predictions
from jaxabc._numerics import random
from jaxabc._results.density import symptoms

_LEVEL, _RIVALS = 0.9, 1024
_POWERS = 0.9 ** np.arange(23)
_LEAST_QUIET_POWER = 0.5
# A posterior that has settled is about two thirds as wide as the proposal that led to it.
_LEAST_WIDTH, _LEAST_WIDTH_IN_A_TABLE = 0.3, 0.1
UNLIKE = (
    "The observed data are unlike all that the model simulates near this posterior, so it rests on "
    "extrapolation. Check the model with jaxabc.predict."
)


class Coverage(NamedTuple):
    share: float  # Of the 90% intervals that held, for the worst parameter.
    power: float  # Of the likelihood.
    covers: bool  # Whether all of them do at that power.


def coverage(
    key: Array, guide: Guide, points: np.ndarray, data: np.ndarray, rivals: np.ndarray
) -> Coverage | None:
    """Ranks each fresh parameter in its own posterior, with their proposal in place of the prior.

    That posterior is the likelihood over the parameter itself and `rivals`, further draws from
    the same proposal. If the likelihood is right, the ranks are uniform.
    """
    rng, likelihood, rivals = random.generator(key), guide.likelihood, rivals[:_RIVALS]
    y = guide.standardised(guide.candidate.of(bounded(data)), rng)
    region = jax.device_get(likelihood.region)
    rows = np.flatnonzero((region.depth(points, np) <= 1) & guide.reach.holds(data))
    points, y, rivals = points[rows], y[rows], rivals[region.depth(rivals, np) <= 1]
    if len(rows) < 10 or not len(rivals):
        return None
    own = own_likelihoods(likelihood, points, y)
    log_ratios = np.column_stack([cross_likelihoods(likelihood, rivals, y), own])
    log_ratios -= log_ratios.max(axis=1, keepdims=True)
    # Ties are broken at random: each parameter with itself, and integers with each other.
    splits = rng.uniform(size=(len(rows), points.shape[1]))

    def shares(power: float) -> np.ndarray:
        weights = np.exp(power * log_ratios)
        weights /= weights.sum(axis=1, keepdims=True)
        held = []
        for truth, rival, split in zip(points.T, rivals.T, splits.T, strict=True):
            below = np.sum(weights[:, :-1], axis=1, where=rival < truth[:, None])
            tied = weights[:, -1] + np.sum(weights[:, :-1], axis=1, where=rival == truth[:, None])
            held.append(np.mean(np.abs(below + split * tied - 0.5) <= _LEVEL / 2))
        return np.array(held)

    def score(power: float) -> float:
        """The log chance that the posteriors give to the truths."""
        log_chances = power * log_ratios[:, -1] - np.log(np.exp(power * log_ratios).sum(axis=1))
        return np.maximum(log_chances, -20).sum()

    # The highest power that is as good as any but for chance.
    scores = np.array(list(map(score, _POWERS)))
    return _widened(
        lambda power: shares(power).min(),
        _POWERS[np.argmax(scores > scores.max() - 1) :],
        len(rows),
    )


def _widened(held: Callable[[float], float], powers: np.ndarray, count: int) -> Coverage:
    """At the first of the `powers` at which every parameter covers, if widening brings that about.

    Any posterior covers once it is the prior, so it is widened at most twice as much, on a log
    scale, as a normal one would need.
    """
    error, share = np.sqrt(_LEVEL * (1 - _LEVEL) / count), held(1.0)
    own, wanted = (NormalDist().inv_cdf(0.5 + 0.499 * x) for x in (share, _LEVEL))
    powers = powers[powers >= min((own / wanted) ** 4, powers[0])]
    shares, least = np.array(list(map(held, powers))), _LEVEL - 3 * error
    covers = shares.max() >= least
    return Coverage(
        share, powers[np.argmax(shares >= (least if covers else shares.max() - error))], covers
    )


def concerns(guide: Guide, pool: Pool, checked: Coverage | None, has_budget: bool) -> list[str]:
    """Without a budget, the region is as wide as a table's rows make it."""
    is_unusual, is_uncovered = jax.device_get(symptoms(pool, guide.likelihood))
    found = []
    if is_unusual or _is_torn(guide.candidate):
        found.append(UNLIKE)
    width = _narrowest(pool, guide.likelihood)
    if not has_budget and (is_uncovered or not width > _LEAST_WIDTH_IN_A_TABLE):
        found.append(
            "Few of the table's simulations lie near the posterior, so it may be off. Use a larger "
            "table, or give the model its simulator and go on from this one."
        )
    if has_budget and (is_uncovered or not width > _LEAST_WIDTH):
        found.append(
            "The posterior was still contracting or moving when the simulations ended. Raise "
            "max_simulations, and pass this posterior as resume=."
        )
    if checked is not None and (checked.power < _LEAST_QUIET_POWER or not checked.covers):
        found.append(
            f"On fresh simulations, a parameter's 90% intervals held in only {checked.share:.0%}. "
            "The posterior was widened as far as that helps, and may be off. Raise max_simulations."
        )
    return found


def _is_torn(candidate: Candidate) -> bool:
    """Whether parts of the observed data point to different parameters."""
    return isinstance(candidate.summary, Predictions) and candidate.opinions.are_unusual()


def _narrowest(pool: Pool, likelihood: Likelihood) -> float:
    """The heaviest mode's least width in any direction, over that of its last proposal."""
    points, log_weights, region = jax.device_get((*pool[:2], likelihood.region))
    x, depths = region.local(points, np)
    weights, nearest = np.exp(log_weights.astype(float)), depths.argmin(axis=0)
    mode = np.bincount(nearest, weights).argmax()
    covariance = np.cov(x[mode].T, aweights=weights * (nearest == mode), ddof=0)
    return max(np.linalg.eigvalsh(np.atleast_2d(covariance))[0], 0) ** 0.5
