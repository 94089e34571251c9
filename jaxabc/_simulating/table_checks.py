"""Faults of a user's table that show only in its numbers."""

import numpy as np

from jaxabc._findings import Finding, finding, listed
from jaxabc._model.observed import Observed

_MANY_REPEATS, _DISTINCT = 0.02, 0.9  # Shares of the rows.
_LEAST_ROWS = 50  # To tell a pattern from chance.


def check_columns(summaries: np.ndarray, observed: Observed, is_raw: bool) -> None:
    what = "data" if is_raw else "summaries"
    is_padding = np.isnan(observed.summaries)
    if len(empty := np.flatnonzero(np.isnan(summaries).all(axis=0) & ~is_padding)):
        raise ValueError(
            f"Every row of the table has NaN in the {what} {listed(observed.names, empty)}. Leave "
            "that out, of the observed data too."
        )
    steps = np.diff(summaries[:1000], axis=0)
    if len(steps) >= _LEAST_ROWS and len(numbering := np.flatnonzero((steps == 1).all(axis=0))):
        raise ValueError(
            f"In the table's {what}, {listed(observed.names, numbering)} only numbers the rows. "
            "Drop it, from the observed data too, or read the files with index_col=0."
        )


def without_repeats(
    points: np.ndarray, summaries: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, list[Finding]]:
    """Those of the rows that are no copy of another, if there are more copies than chance makes."""
    num_points = len(np.unique(points[rows], axis=0))
    if num_points > (1 - _MANY_REPEATS) * len(rows):
        return rows, []
    data = np.array([hash(summaries[row].tobytes()) for row in rows])
    both = np.column_stack([data, [hash(points[row].tobytes()) for row in rows]])
    _, first, counts = np.unique(both, axis=0, return_index=True, return_counts=True)
    # Where both the parameters and the data take few values, rows are alike by chance.
    has_own_data = len(set(data[first])) > _DISTINCT * len(first) and np.median(counts) > 1
    is_real = np.any(summaries[rows[first]] % 1 > 0) or np.any(points[rows[first]] % 1 > 0)
    has_own_points = num_points > max(_DISTINCT * len(first), _LEAST_ROWS)
    are_copies = is_real and (has_own_data or has_own_points)
    if (copies := len(rows) - len(first)) <= _MANY_REPEATS * len(rows) or not are_copies:
        return rows, []
    message = f"{copies:,} of the table's {len(rows):,} rows repeat others."
    remedy = "Each is counted once. If several jobs made the table, give each a seed of its own."
    return rows[np.sort(first)], [finding("repeated_rows", message, remedy)]
