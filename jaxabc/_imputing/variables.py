"""The variables in a data set, how they line up in time, and the order in which to draw them.

A variable is a number, a series or a field. Its entries are alike enough to share one network.
"""

import math
from collections.abc import Sequence

import numpy as np

_FEW = 12  # Columns that may each mean another thing.


def variables_of(shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    """Each one's flat entries, as a matrix with time down its rows."""
    variables, first = [], 0
    for shape in filter(math.prod, shapes):
        entries = first + np.arange(math.prod(shape)).reshape(shape)
        first, parts = first + entries.size, entries[None]
        for axis, size in reversed(list(enumerate(shape, 1))):
            if len(parts) * size <= _FEW:
                parts = np.concatenate(np.moveaxis(parts, axis, 0))
        variables += [x.reshape(len(x) if x.ndim else 1, -1) for x in map(np.asarray, parts)]
    return variables


def times_in(source: np.ndarray, target: np.ndarray, dependence: np.ndarray) -> np.ndarray:
    """For each row of the target, the row of the source that is at the same time.

    Series of unlike lengths may begin on other days, or count days and weeks. Then the line is
    taken along which they depend on each other most.
    """
    own = np.arange(len(target))
    if len(source) == len(target):
        return own
    ties = np.pad(dependence[np.ix_(target[:, 0], source[:, 0])], 1)[1:-1]
    offsets = np.arange(-len(target), len(source) + 1)[:, None]
    lines = np.vstack([own + offsets, own * len(source) // len(target) + offsets])
    return lines[ties[own, np.clip(lines + 1, 0, len(source) + 1)].sum(axis=1).argmax()]


def anchors_of(variables: Sequence[np.ndarray], scores: np.ndarray) -> np.ndarray:
    """Where each entry lies in each variable: (entries, variables, row and column).

    The column is NaN where the two have other widths.
    """
    sizes = np.abs(scores - scores.mean(axis=1, keepdims=True))
    both = np.abs(correlations(np.vstack([scores, sizes]))[0]).reshape(2, len(scores), 2, -1)
    # Two sizes depend on each other wherever the values do, so they add only noise.
    dependence = np.maximum(both[0].max(axis=1), both[1, :, 0]) ** 2
    anchors = np.zeros((len(scores), len(variables), 2), scores.dtype)
    for target in variables:
        for place, source in enumerate(variables):
            anchors[target, place, 0] = times_in(source, target, dependence)[:, None]
            is_alike = source.shape[1] == target.shape[1]
            anchors[target, place, 1] = np.arange(target.shape[1]) if is_alike else np.nan
    return anchors


def turns_of(
    variables: Sequence[np.ndarray], anchors: np.ndarray, is_missing: np.ndarray
) -> np.ndarray:
    """When each entry is drawn: in order of time, and single numbers last. It is -1 if known."""
    times = anchors[:, np.argmax([len(x) for x in variables]), 0].copy()
    for entries in variables:
        times[entries] += np.inf if entries.size == 1 else 0
    order = np.argsort(times, kind="stable")
    turns = np.full(len(order), -1, np.int32)
    turns[order[is_missing[order]]] = np.arange(is_missing.sum())
    return turns


def correlations(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each pair of rows, with each one's mean and sd. A constant has no correlation."""
    mean = rows.mean(axis=1, dtype=float)
    centred = rows - mean[:, None]
    sd = np.sqrt(np.mean(centred**2, axis=1)) * (np.ptp(rows, axis=1) > 0)
    centred /= np.where(sd > 0, sd, np.inf)[:, None]
    return centred @ centred.T / rows.shape[1], mean, sd
