"""Telling when the rounding of the summaries limits a posterior."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxabc._findings import Finding, finding, listed

_ROWS = 1024


def unresolved(near: np.ndarray, kept: np.ndarray, observed: np.ndarray) -> list[int]:
    """The summaries that are so large beside their spread that floats cannot tell them apart."""
    spacing = np.spacing(np.abs(observed))
    suspects = np.flatnonzero(
        np.sum(np.abs(near[:_ROWS] - observed) <= spacing, 0) > 0.3 * len(near[:_ROWS])
    )
    with np.errstate(over="ignore"):  # In float64, any count is infinitely many steps from zero.
        steps = np.abs(kept[:, suspects].astype(float) - observed[suspects]) / spacing[suspects]
    # Exact ties, as of counts, have no neighbours on the floats just beyond their rounding.
    is_crowded = np.sum((steps > 3) & (steps < 30), axis=0) > 0.01 * np.sum(steps <= 3, axis=0)
    is_huge = (spacing[suspects] > 1) & (np.sum(steps <= 3, axis=0) > 0)
    return suspects[is_crowded | is_huge].tolist()


def rounding(
    near: np.ndarray,
    kept: np.ndarray,
    observed: np.ndarray,
    points: np.ndarray,
    names: Callable[[], Sequence[str]],
) -> Finding | None:
    """If the summaries' rounding limits the posterior, while its `points` have digits to spare."""
    if not (places := unresolved(near, kept, observed)):
        return None
    if np.any(points.std(axis=0, dtype=float) < 1000 * np.spacing(np.abs(points).max(axis=0))):
        return None
    return finding(
        "rounding",
        f"{observed.dtype} cannot tell apart the values of {listed(names(), places)} near the "
        "observed ones, so the posterior may be too wide.",
    )
