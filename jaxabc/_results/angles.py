"""Statistics of parameters of which some are angles, for which 359° and 1° lie close together.

Values have a column for each parameter. `starts` has the start of each one's range, and NaN for
those that are no angles.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxabc._numerics.layout import is_named

_TURN = 2 * np.pi


def starts_of(names: Iterable[str], angles: tuple[tuple[str, float], ...]) -> np.ndarray:
    return np.array([next((x for y, x in angles if is_named(name, y)), np.nan) for name in names])


def mean_and_sd(values: Any, weights: Any, starts: np.ndarray, plain: Any) -> tuple[Any, Any]:
    """The `plain` ones, but circular for the angles (Mardia and Jupp 2000)."""
    xp, weights = values.__array_namespace__(), weights[:, None] / weights.sum()
    direction = xp.arctan2(*(xp.sum(weights * f(values), axis=0) for f in (xp.sin, xp.cos)))
    # This is 1 less the mean's length, in a form that keeps its digits when it is small.
    shortfall = xp.sum(weights * 2 * xp.sin((values - direction) / 2) ** 2, axis=0)
    sd = xp.sqrt(-2 * xp.log1p(-xp.minimum(shortfall, 1 - 1e-7)))
    is_plain, starts = np.isnan(starts), np.nan_to_num(starts)
    mean = starts + (direction - starts) % _TURN
    return xp.where(is_plain, plain[0], mean), xp.where(is_plain, plain[1], sd)


def around(values: Any, centres: Any, starts: np.ndarray) -> Any:
    """With each angle moved by whole turns, to within half a turn of its centre."""
    xp = values.__array_namespace__()
    return values - xp.where(np.isnan(starts), 0, _TURN * xp.round((values - centres) / _TURN))
