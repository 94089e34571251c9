"""Entries that the model itself leaves out, as for padding, dropout or a missed deadline.

Unlike a gap, an absence tells of the parameters. So it gets an ordinary value, which upsets no
statistic, and further entries keep what it tells: which are absent, and how many.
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

USUAL_SHARE = 0.5  # Of the simulations. NaN in fewer is more likely a failure.
_FAR, _SHORTEST = 10, 8  # A code lies so many ranges from the others, in a column of this length.
_NINES = 10.0 ** np.arange(1, 8) - 1


class Absences(NamedTuple):
    """A function from flat data, along the last axis, to their values, marks and counts."""

    shapes: tuple[tuple[int, ...], ...]  # Of the data's arrays.
    marked: Any  # The places that get a mark: all those of some arrays.
    counted: Any  # (arrays, entries): the entries of each array in which absences are counted.
    may_be_absent: Any  # For each entry, like the next three.
    in_observed: Any  # Whether it is absent there.
    codes: Any  # What stands for an absence: NaN, or a number.
    fills: Any

    def __call__(self, flat: Any) -> Any:
        xp: Any = jnp if isinstance(flat, jax.Array) else np
        with np.errstate(over="ignore"):
            flat = flat.astype(self.codes.dtype)
        is_absent = self.may_be_absent & _is_code(xp, flat, self.codes)
        counts = xp.sum(is_absent[..., None, :] & self.counted, axis=-1)
        parts = xp.where(is_absent, self.fills, flat), is_absent[..., self.marked], counts
        return xp.concatenate([part.astype(flat.dtype) for part in parts], axis=-1)

    def restored(self, observed: np.ndarray) -> np.ndarray:
        """The observed data as they were given."""
        return np.where(self.in_observed, self.codes, observed[: len(self.codes)])

    def unmarked(self, rows: np.ndarray) -> np.ndarray:
        """Simulated rows as they were before this function."""
        values, marks, counts = np.split(rows, np.cumsum([len(self.codes), len(self.marked)]), 1)
        is_absent = self.may_be_absent & (values == self.fills)
        is_absent[:, self.marked] = marks > 0
        for entries, count in zip(self.counted, counts.T, strict=True):
            # A value may equal the fill by chance. Padding comes last.
            later = np.cumsum((is_absent & entries)[:, ::-1], axis=1)[:, ::-1]
            is_absent &= ~entries | (later <= count[:, None])
        return np.where(is_absent, self.codes, values)

    @property
    def further_shapes(self) -> tuple[tuple[int, ...], ...]:
        """Of the marks and the counts."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pairs = zip(self.shapes, ends, strict=True)
        marks = (shape for shape, end in pairs if math.prod(shape) and end - 1 in self.marked)
        return *marks, *[()] * len(self.counted)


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
    arrays = layout.split(observed, cast=False)
    is_padded = is_padded or [False] * len(arrays)
    masks = list(map(_unexplained, arrays, is_padded))
    shares = np.zeros(len(arrays))
    if simulated and any(mask.any() for mask in masks) and len(rows := simulated()):
        has_run = ~(np.isinf(rows).any(axis=1) | np.isnan(rows).all(axis=1))
        draws = layout.split(rows[has_run], cast=False)
        shares = np.array(list(map(_count_alike, draws, masks, is_padded))) / len(rows)
    is_usual = shares >= USUAL_SHARE

    doubts: tuple[Finding, ...] = ()
    if len(rare := np.flatnonzero((shares > 0) & ~is_usual)):
        names = listed(layout.leaf_names("the data"), rare)
        message = f"NaN in {names} was taken as missing, yet some simulations have it too."
        doubts = (finding("nan_as_gaps", message),)

    has_nan = is_usual | np.array(is_padded)
    codes = [np.nan if x else _code(array) for x, array in zip(has_nan, arrays, strict=True)]
    if all(code is None for code in codes):
        return None, doubts
    is_gap = np.concatenate([x.ravel() & ~y for x, y in zip(masks, is_usual, strict=True)])
    return _absences(observed, layout, codes, is_gap), doubts


def _absences(observed: np.ndarray, layout: Layout, codes: list[Any], is_gap: Any) -> Absences:
    """Each array has a code, or None."""
    arrays = layout.split(observed, cast=False)
    owners = np.arange(len(arrays)).repeat([x.size for x in arrays])
    chosen = np.flatnonzero([code is not None for code in codes])
    # Of padding, the count tells all, and marks would only give a regression more to overfit.
    scattered = [i for i in chosen if _within(_is_code(np, arrays[i], codes[i])).any()]
    by_entry = np.array(codes, observed.dtype)[owners]
    may_be_absent = np.isin(owners, chosen) & ~is_gap
    return Absences(
        shapes=layout.shapes,
        marked=np.flatnonzero(np.isin(owners, scattered)).astype(np.int32),
        counted=owners == chosen[:, None],
        may_be_absent=may_be_absent,
        in_observed=may_be_absent & _is_code(np, observed, by_entry),
        codes=by_entry,
        fills=np.concatenate([x.ravel() for x in map(_means, arrays, codes)], dtype=observed.dtype),
    )


def _is_code(xp: Any, x: Any, code: Any) -> Any:
    return (x == code) | (xp.isnan(x) & xp.isnan(code))


def _within(mask: np.ndarray) -> np.ndarray:
    """Less what lies beyond all the other entries, along any axis."""
    if not mask.ndim:
        return np.zeros_like(mask)
    extent = tuple(slice(places.max(initial=-1) + 1) for places in np.nonzero(~mask))
    found = np.zeros_like(mask)
    found[extent] = mask[extent]
    return found


def _unexplained(array: np.ndarray, is_padded: bool) -> np.ndarray:
    """Where it has NaN that is not known to be padding."""
    return _within(np.isnan(array)) if is_padded else np.isnan(array)


def _count_alike(draws: np.ndarray, observed: np.ndarray, is_padded: bool) -> int:
    """Those with such NaN. An explosion leaves NaN only at the end, so it explains none within."""
    if not observed.any():
        return 0
    masks, least = np.array([_unexplained(draw, is_padded) for draw in draws]), pattern(observed)
    if np.all(masks == masks[:1]):  # NaN that never moves tells nothing.
        return 0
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
