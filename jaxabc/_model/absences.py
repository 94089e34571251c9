"""Entries that the model itself leaves out, as for padding, dropout or a missed deadline.

Unlike a gap, an absence tells of the parameters. So it gets an ordinary value, which upsets no
statistic, and a mark among further entries, which keeps what it tells.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._findings import Finding, finding, listed
from jaxabc._model.gaps import pattern
from jaxabc._numerics.layout import Layout

_USUAL_SHARE = 0.5  # Of the simulations. NaN in fewer is more likely a failure.
_FAR, _SHORTEST = 10, 8  # A code lies so many ranges from the others, in a column of this length.
_NINES = 10.0 ** np.arange(1, 8) - 1


class Absences(NamedTuple):
    """A function from flat data, along the last axis, to their values and then their marks."""

    shapes: tuple[tuple[int, ...], ...]  # Of the data's arrays.
    places: Any  # The entries that get a mark: all those of some arrays.
    may_be_absent: Any  # For each entry, like the next two.
    codes: Any  # What stands for an absence: NaN, or a number.
    fills: Any

    def __call__(self, flat: Any) -> Any:
        xp: Any = jnp if isinstance(flat, jax.Array) else np
        with np.errstate(over="ignore"):
            flat = flat.astype(self.codes.dtype)
        is_absent = self.may_be_absent & (
            (flat == self.codes) | xp.isnan(flat) & xp.isnan(self.codes)
        )
        parts = xp.where(is_absent, self.fills, flat), is_absent[..., self.places]
        return xp.concatenate(parts, axis=-1, dtype=flat.dtype)

    def inverse(self, marked: np.ndarray) -> np.ndarray:
        """Of one data set."""
        flat, marks = np.split(np.array(marked), [len(self.codes)])
        flat[self.places] = np.where(marks > 0, self.codes[self.places], flat[self.places])
        return flat

    @property
    def shapes_of_marks(self) -> tuple[tuple[int, ...], ...]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pairs = zip(self.shapes, ends, strict=True)
        return tuple(shape for shape, end in pairs if math.prod(shape) and end - 1 in self.places)


def find(
    observed: np.ndarray,
    layout: Layout,
    simulated: Callable[[], np.ndarray] | None,
    is_padded: Sequence[bool] = (),
) -> tuple[Absences | None, tuple[Finding, ...]]:
    """In flat data.

    Args:
        simulated: gives some flat simulations, which tell whether NaN is an absence or a gap.
        is_padded: for each array, whether it is known to end in absences.
    """
    arrays, is_padded = (
        layout.split(observed, cast=False),
        is_padded or [False] * len(layout.shapes),
    )
    masks = list(map(_unexplained, arrays, is_padded))
    shares = np.zeros(len(arrays))
    if simulated and any(mask.any() for mask in masks) and len(rows := simulated()):
        has_run = ~(np.isinf(rows).any(axis=1) | np.isnan(rows).all(axis=1))
        draws = layout.split(rows[has_run], cast=False)
        shares = np.array(list(map(_count_alike, draws, masks, is_padded))) / len(rows)
    is_usual = shares >= _USUAL_SHARE

    doubts: tuple[Finding, ...] = ()
    if len(rare := np.flatnonzero((shares > 0) & ~is_usual)):
        names = listed(layout.leaf_names("the data"), rare)
        message = f"NaN in {names} was taken as missing, yet some simulations have it too."
        doubts = (finding("nan_as_gaps", message),)

    has_nan = is_usual | np.array(is_padded)
    codes = [np.nan if x else _code(array) for x, array in zip(has_nan, arrays, strict=True)]
    if all(code is None for code in codes):
        return None, doubts
    sizes, real = [x.size for x in arrays], observed.dtype
    is_marked = np.repeat([code is not None for code in codes], sizes)
    is_gap = np.concatenate([x.ravel() for x in masks]) & ~is_usual.repeat(sizes)
    fills = np.concatenate([x.ravel() for x in map(_means, arrays, codes)], dtype=real)
    places, by_entry = np.flatnonzero(is_marked).astype(np.int32), np.array(codes, real)
    return Absences(
        layout.shapes, places, is_marked & ~is_gap, by_entry.repeat(sizes), fills
    ), doubts


def _unexplained(array: np.ndarray, is_padded: bool) -> np.ndarray:
    """Where it has NaN that is not known to be padding."""
    mask = np.isnan(array)
    if not is_padded:
        return mask
    extent = tuple(slice(places.max(initial=-1) + 1) for places in np.nonzero(~mask))
    within = np.zeros_like(mask)
    within[extent] = mask[extent]
    return within


def _count_alike(draws: np.ndarray, observed: np.ndarray, is_padded: bool) -> int:
    """Those with such NaN. An explosion leaves NaN only at the end, so it explains none within."""
    if not observed.any():
        return 0
    masks, least = (_unexplained(draw, is_padded) for draw in draws), pattern(observed)
    return sum(bool(mask.any() and pattern(mask) >= least) for mask in masks)


def _code(array: np.ndarray) -> float | None:
    """A value such as -999, which lies far from all others in its column."""
    if max(array.shape, default=0) < _SHORTEST or not array.size:
        return None
    axis = int(np.argmax(array.shape))
    for column in np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis]):
        values, counts = np.unique(column[np.isfinite(column)].astype(float), return_counts=True)
        for end, others in ((0, values[1:]), (-1, values[:-1])) if len(values) > 2 else ():
            is_far = np.abs(others - values[end]).min() > _FAR * np.ptp(others)
            if is_far and (counts[end] > 1 or abs(values[end]) in _NINES):
                return values[end]
    return None


def _means(array: np.ndarray, code: float | None) -> np.ndarray:
    """For each entry, of those that are there in its column. Columns lie along the longest axis."""
    is_there = np.isfinite(array) & (array != code)
    axis = int(np.argmax(array.shape)) if array.ndim else None
    sums = np.sum(array, axis, float, keepdims=True, where=is_there)
    return np.broadcast_to(sums / np.maximum(is_there.sum(axis, keepdims=True), 1), array.shape)


def padded(array: Any, shape: tuple[int, ...], may_cut: bool = True) -> Any:
    """With NaN up to this shape. One that is too long is cut, or else counts as failed."""
    if array.shape == shape or not shape or (array.size and array.ndim != len(shape)):
        return array
    found = np.full(shape, np.nan)
    if array.size:
        shared = tuple(map(slice, np.minimum(array.shape, shape)))
        if may_cut or array[shared].size == array.size:
            found[shared] = array[shared]
    return found
