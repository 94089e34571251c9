"""How far a posterior may be from the one that unlimited simulations would give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxabc._findings import Finding, finding, listed

LEVELS = 0.05, 0.5, 0.95
BULK = np.linspace(0.1, 0.9, 41)  # Unlike a median, their mean does not jump between two modes.
_WIDTH_IN_SDS = 3.29  # Of a normal's 90% interval.
MUCH, _MUCH_OF_A_WIDTH = 0.5, 0.5  # In sds, and as a share.
_STANDARD_ERRORS = 1.8  # That hold nine times in ten, when they are themselves estimated.


class Replicates(NamedTuple):
    """Posteriors that were learned again, each from a part of the simulations."""

    draws: Any  # (replicates, draws, the parameters' entries)
    factor: Any  # The whole's error, over a part's distance from the whole.
    loss: Any  # The share of the information that the summaries may lack with any budget.

    def errors(
        self, values: np.ndarray, weights: np.ndarray, middle: Any = (0.5,)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each column's median, in its units; and of its 90% interval's width, as a share."""
        median, sd = quantiles(values, weights, middle)
        varies = values.max(axis=0) > values.min(axis=0)
        medians, sds = np.stack([quantiles(x, np.ones(len(x)), middle) for x in self.draws], axis=1)
        of_median = self._variances((medians - median) / sd, varies) + self.loss
        of_width = self._variances(np.log(sds / sd), varies) + (2 * self.loss + 0.02) ** 2
        errors = sd * _STANDARD_ERRORS * of_median**0.5, np.expm1(_STANDARD_ERRORS * of_width**0.5)
        return errors[0] * varies, errors[1] * varies

    def _variances(self, deviations: np.ndarray, varies: np.ndarray) -> np.ndarray:
        """Of the whole, from the replicates' deviations from it."""
        # What they share is a bias, which falls with the number of rows, and not with its root.
        shared = deviations.mean(axis=0)
        squares = self.factor**2 * np.mean(
            (deviations - shared + self.factor * shared) ** 2, axis=0
        )
        # A few replicates say little of one column, so each is drawn halfway to the mean of all.
        return (squares + squares @ varies / max(varies.sum(), 1)) / 2


def large_error(
    replicates: Replicates, values: np.ndarray, weights: np.ndarray, names: Sequence[str]
) -> Finding | None:
    of_median, of_width = replicates.errors(values, weights, BULK)
    of_median /= quantiles(values, weights)[1]
    sizes = np.maximum(of_median / MUCH, of_width / _MUCH_OF_A_WIDTH)
    if not len(places := np.flatnonzero(sizes > 1)):
        return None
    message = (
        f"The posterior of {listed(names, places)} is uncertain: a median "
        f"may be {of_median.max():.1f} sd off, and a width {of_width.max():.0%}."
    )
    times = np.ceil(2 * sizes.max() ** 2)
    return finding(
        "large_error", message, f"About {times:.0f} times as many simulations would help."
    )


def quantiles(
    values: np.ndarray, weights: np.ndarray, middle: Any = BULK
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's centre, and the sd of a normal whose 90% interval is as wide as its own.

    The centre is the mean of the quantiles at the `middle` levels.
    An integer is spread over its interval, or its quantiles would jump.
    """
    is_whole = (values == np.round(values)).all(axis=0)
    values = values + is_whole * (np.arange(len(values))[:, None] * 0.618034 % 1 - 0.5)
    levels = [*LEVELS[::2], *middle]
    low, high, *others = np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")
    return np.mean(others, axis=0), np.maximum(high - low, 1e-30) / _WIDTH_IN_SDS
