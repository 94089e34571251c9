"""Rough posteriors of the single missing numbers, such as the day of a change.

A simulation is only one case of such a number, too few for a network to learn where in the data to
look. So the simulations are sorted into bins by the number, and each known entry gets a mean and a
variance in each bin. Bayes' rule then gives quantiles, which the network reads as further entries.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from jaxabc._imputing.context import owners
from jaxabc._imputing.ranks import Ranks, scores_of
from jaxabc._imputing.relations import Linear, enough_of

_LEVELS = np.array([0.05, 0.27, 0.5, 0.73, 0.95])
_MOST_BINS, _LEAST_IN_A_BIN = 128, 8
_NOISE = 3  # A difference between bins is kept if it has so many standard errors.


class Bins(NamedTuple):
    """A row for each known entry, and a column for each bin."""

    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def fit(cls, binned: np.ndarray) -> "Bins":
        means = _smooth_means(binned)
        squares = (binned - means[..., None]) ** 2
        least = 0.05 * squares.mean(axis=(1, 2))[:, None] + 1e-6
        return cls(means, np.maximum(_smooth_means(squares), least))

    def quantiles(self, rows: np.ndarray) -> np.ndarray:
        """Of the number's rank, as a share. It takes the rows for independent and normal."""
        means, variances = self
        logs = (means / variances).T @ rows - (1 / variances).T @ rows**2 / 2
        logs -= np.sum(means**2 / variances + np.log(variances), axis=0)[:, None] / 2
        chances = softmax(logs, axis=0) + 1e-30
        below = np.cumsum(chances, axis=0) - chances
        return np.stack([np.clip((x - below) / chances, 0, 1).mean(axis=0) for x in _LEVELS])


class Estimator(NamedTuple):
    linear: Linear  # What an entry owes to earlier ones, within a bin.
    # Each serves every other data set, and is fitted to the rest. So none is judged by itself.
    halves: list[Bins]

    @classmethod
    def fit(cls, number: np.ndarray, scores: np.ndarray) -> "Estimator":
        count = int(np.clip(len(number) // 2 // _LEAST_IN_A_BIN, 2, _MOST_BINS))

        def binned(rows: np.ndarray, columns: slice) -> np.ndarray:
            order = np.argsort(number[columns], kind="stable")
            order = order[np.linspace(0, len(order) - 1, len(order) // count * count).astype(int)]
            return rows[:, columns][:, order].reshape(len(rows), count, -1)

        some, places = binned(scores, enough_of(scores)), np.arange(len(scores))
        within = (some - some.mean(axis=2, keepdims=True)).reshape(len(scores), -1)
        left = _left(linear := Linear.fit(within, places, places), scores)
        return cls(linear, [Bins.fit(binned(left, slice(x, None, 2))) for x in (1, 0)])

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        """Rows of quantiles, and of the gaps between them."""
        left, found = _left(self.linear, scores), np.empty((len(_LEVELS), scores.shape[1]))
        for first, bins in enumerate(self.halves):
            found[:, first::2] = bins.quantiles(left[:, first::2])
        return np.vstack([found, np.diff(found, axis=0)])


class Estimates(NamedTuple):
    ranks: Ranks
    variable: np.ndarray  # Of each known entry.
    is_known: np.ndarray
    estimators: dict[int, Estimator]  # By entry.

    @classmethod
    def fit(
        cls, ranks: Ranks, values: np.ndarray, variables: Sequence[Any], is_missing: np.ndarray
    ) -> "Estimates":
        """There are none if the known entries are only a few numbers. The network reads those."""
        found = cls(ranks, owners(variables)[~is_missing], ~is_missing, {})
        numbers = [x.item() for x in variables if x.size == 1 and is_missing[x].all()]
        if not numbers or all(is_missing[x].all() for x in variables if x.size > 1):
            return found
        scores = found._scores(values)
        each = {x: Estimator.fit(values[x], scores) for x in numbers if np.ptp(values[x])}
        return found._replace(estimators=each)

    def _scores(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(scores_of(self.ranks, self.variable, values[self.is_known]))

    def added_to(self, values: np.ndarray) -> np.ndarray:
        if not self.estimators:
            return values
        scores = self._scores(values)
        added = (estimator(scores) for estimator in self.estimators.values())
        return np.vstack([values, *added], dtype=values.dtype)


def _left(linear: Linear, scores: np.ndarray) -> np.ndarray:
    return np.stack([row - linear.guess(place, scores) for place, row in enumerate(scores)])


def _smooth_means(binned: np.ndarray) -> np.ndarray:
    """Each row's means by bin, with jumps kept and noise removed (Coifman and Donoho 1995)."""
    means, (_, count, size) = binned.mean(axis=2), binned.shape
    error = np.sqrt(binned.var(axis=2, ddof=1).mean(axis=1, keepdims=True) / size)
    smooth, details = np.hstack([means, means[:, ::-1]]), {}
    for step in 2 ** np.arange(int(np.log2(count))):
        later = np.roll(smooth, -step, axis=1)
        smooth, detail = (smooth + later) / 2, (smooth - later) / 2
        details[step] = detail * (np.abs(detail) > _NOISE * error / np.sqrt(2 * step))
    for step, detail in reversed(details.items()):
        smooth = (smooth + detail + np.roll(smooth - detail, step, axis=1)) / 2
    return smooth[:, :count]
