"""Missing observations. Simulated data lose the same entries, which keeps the posterior right."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._model.arrays import is_numeric_list, is_traced
from jaxabc._model.forms import map_arrays
from jaxabc._model.labels import is_labelled, is_pandas, is_xarray

Masks = dict[str, Any]  # By the path to each array.
Outcome = TypeVar("Outcome", bound=tuple[Any, ...])
_NONE, _AT_THE_END, _WITHIN = range(3)


def missing(data: Any, example: Any = None) -> Masks:
    """Where each array is NaN or masked, if it is anywhere or may be.

    A table's mask is a table, of the columns that it shares with the `example`'s.
    """
    arrays, examples = _by_path(data), _by_path(example)
    for path, x in arrays.items():
        if _is_frame(x) and _is_frame(examples.get(path)):
            arrays[path] = x.loc[:, x.columns.isin(examples[path].columns)]
    return _where_any({path: _mask(x) for path, x in arrays.items()})


def _by_path(tree: Any) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    map_arrays(arrays.setdefault, tree)
    return arrays


def _is_frame(x: Any) -> bool:
    return is_pandas(x) and x.ndim == 2 and x.columns.is_unique


def _where_any(masks: Masks) -> Masks:
    return {path: x for path, x in masks.items() if isinstance(x, jax.core.Tracer) or np.any(x)}


def is_masked(data: Any) -> bool:
    return any(map(np.ma.is_masked, jax.tree.leaves(data)))


def pattern(mask: Any) -> Any:
    """Whether an array has gaps within it, only at the end of an axis, or none or nothing else."""
    xp: Any = jnp if isinstance(mask, jax.Array) else np
    mask = xp.asarray(mask)
    long_axes = [axis for axis, length in enumerate(mask.shape) if length > 1]
    resumes = [xp.any(xp.diff(mask.astype(int), axis=axis) < 0) for axis in long_axes]
    partly = xp.where(xp.all(xp.array(resumes)), _WITHIN, _AT_THE_END)
    return xp.where(mask.any() & ~mask.all(), partly, _NONE)


def unexplained(masks: Masks, patterns: Iterable[dict[str, Any]]) -> Masks:
    """Less those that simulations show too, as padding or dropout: there NaN is part of the model.

    An explosion leaves NaN only at the end, so it explains no gap within.
    """
    kept = dict(masks)
    for simulated in patterns:
        for path in kept.keys() & simulated.keys():
            is_beyond = (simulated[path] == _NONE) | (simulated[path] < pattern(masks[path]))
            is_beyond = bool(is_beyond) if _is_frame(kept[path]) else is_beyond
            kept[path] = kept[path] & is_beyond
    return _where_any(kept)


class Gaps(NamedTuple):
    """A function from a data set to one without the missing entries."""

    masks: Masks
    method: Callable[[Any, Any], Any]

    def __call__(self, data: Any) -> Any:
        return map_arrays(self._without, data)

    def _without(self, path: str, x: Any) -> Any:
        if (mask := self.masks.get(path)) is None:
            return x
        if _is_frame(mask):
            # A column that only one side has loses the rows that are missing whole.
            columns = x.columns if _is_frame(x) else mask.columns
            mask = np.column_stack([mask.get(name, mask.all(axis=1)) for name in columns])
        if np.shape(x) == mask.shape:
            if is_xarray(x):  # Its coordinates keep the length.
                method = _imputed if self.method is _removed else self.method
                return x.copy(data=method(x.to_numpy(), mask))
            if isinstance(x, list):
                return self.method(np.array(x, float), mask).tolist()
            return self.method(x, mask)
        if np.size(x) == np.sum(~mask):  # The simulator has left them out itself.
            return x
        raise ValueError(
            f"The observed data{path} have gaps in an array of shape {mask.shape}, and the "
            f"simulator returned shape {np.shape(x)}, so the same entries cannot be left out. "
            "Drop the missing values, and make the simulator return only what was observed."
        )


def first_finite(masks: Masks, summarise: Callable[[Gaps], Outcome]) -> Outcome:
    """Tries each way to hide the gaps from a summary, until the observed summaries are finite.

    Those come first in what `summarise` returns.
    """
    for method in (_marked, _removed, _imputed):
        with contextlib.suppress(Exception):  # The next way may suit it.
            outcome = summarise(Gaps(masks, method))
            if is_traced(values := outcome[0].summaries) or np.isfinite(values).all():
                return outcome
    return summarise(Gaps(masks, _marked))


def filled(flat: np.ndarray, shapes: Iterable[tuple[int, ...]]) -> tuple[Any, Any]:
    """For data that have no summary: with each gap at its column's mean, and where the gaps are."""
    if isinstance(flat, jax.core.Tracer) or (gaps := np.isnan(flat)).all() or not gaps.any():
        return flat, None
    shapes = list(shapes)
    pieces = np.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1])
    arrays = (piece.reshape(shape or 1) for piece, shape in zip(pieces, shapes, strict=True))
    means = np.concatenate([np.ravel(_imputed(x, np.isnan(x))) for x in arrays])
    return np.where(gaps, np.nan_to_num(means), flat).astype(flat.dtype), gaps


def _mask(x: Any) -> Any:
    if is_pandas(x):
        return x.isna() if _is_frame(x) else x.isna().to_numpy()
    if is_labelled(x):
        return x.isnull().to_numpy()
    if isinstance(x, jax.core.Tracer):
        return jnp.isnan(x) if x.dtype.kind == "f" else np.False_
    if is_numeric_list(x):
        try:
            x = np.array(x, float)
        except ValueError:  # Text, or rows of unequal lengths.
            return np.False_
    if not isinstance(x, np.ndarray | np.generic | jax.Array | float):
        return np.False_
    values = np.asarray(x)
    return np.ma.getmaskarray(np.asanyarray(x)) | (values != values)


def _marked(x: Any, mask: Any) -> Any:
    """For a summary that skips NaN."""
    if is_pandas(x):
        return x.mask(mask)
    if isinstance(x, np.ma.MaskedArray):
        return np.ma.masked_invalid(np.where(mask, np.nan, np.ma.filled(x.astype(float), np.nan)))
    return (jnp if isinstance(x, jax.Array) else np).where(mask, np.nan, x)


def _removed(x: Any, mask: Any) -> Any:
    """For a summary that takes any length, where the gaps are whole rows."""
    rows = mask.reshape(len(mask), -1)
    if rows.all() or np.any(rows.any(axis=1) != rows.all(axis=1)):
        return _imputed(x, mask)
    kept = np.flatnonzero(~rows[:, 0])
    return x.iloc[kept] if is_pandas(x) else x[kept]


def _imputed(x: Any, mask: Any) -> Any:
    """For any other summary: the mean of what the column has, or the array if that has nothing."""
    if is_pandas(x):
        return x.mask(mask).fillna(x.mask(mask).mean(numeric_only=True))
    xp: Any = jnp if isinstance(x, jax.Array) else np
    sums, counts = xp.where(mask, 0, x).sum(axis=0), np.sum(~mask, axis=0)
    overall = sums.sum() / (counts.sum() or np.nan)
    return xp.where(mask, xp.where(counts > 0, sums / np.maximum(counts, 1), overall), x)
