"""Reading what users have as arrays of numbers, without losing anything in silence."""

import datetime
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from jaxabc._model.labels import fields, is_labelled, is_pandas, is_structured
from jaxabc._numerics.layout import PyTree

_TIMES = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
_MOST_LINES = 64  # That are looked at, along each axis.


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_numeric_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        x is None or x is np.ma.masked or np.isscalar(x) or is_numeric_list(x) for x in node
    )


def as_array(value: Any) -> Any:
    """With NaN for what is masked or missing."""
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
    if is_traced(value):
        return jnp.asarray(value)
    if _has_times(value):
        raise ValueError(
            "Dates and durations have no unit that a simulator could share. Give them as numbers "
            'in its unit, such as (dates - dates.min()) / np.timedelta64(1, "D") for days.'
        )
    try:
        array = np.ma.asarray(value) if isinstance(value, list | tuple) else np.asanyarray(value)
        array = structured_to_unstructured(array) if is_structured(array) else array
        if np.ma.is_masked(array):
            return np.ma.filled(array.astype(float), np.nan)
        if array.dtype.kind in "biufc":
            return np.asarray(array)
        if is_pandas(value):
            return value.astype(object).where(value.notna(), np.nan).to_numpy(float)
        return np.asarray(array, float)
    except (TypeError, ValueError) as error:
        kinds = value.dtypes.items() if is_pandas(value) and value.ndim == 2 else ()
        words = [name for name, dtype in kinds if dtype.kind == "O"]
        raise ValueError(
            f"Cannot read this {type(value).__name__} as an array of numbers ({error}). "
            f"Leave out text{f' as in the columns {words}' * bool(words)}, and give rows equal "
            "lengths."
        ) from None


def _has_times(value: Any) -> bool:
    if is_structured(value) or (is_pandas(value) and value.ndim == 2):
        columns = value.items() if is_pandas(value) else (fields(value) or {}).items()
        return any(_has_times(column) for _, column in columns)
    if isinstance(value, list | tuple):
        return any(map(_has_times, value[:8]))
    if (kind := getattr(getattr(value, "dtype", None), "kind", "")) == "O":
        return any(isinstance(x, _TIMES) for x in np.asarray(value).flat)
    return kind in {"M", "m"} or isinstance(value, _TIMES)


def as_tree(value: Any) -> PyTree:
    """A pytree of arrays, where no simulator's structure is there to follow."""
    return jax.tree.map(as_array, with_containers(value), is_leaf=is_numeric_list)


def with_containers(value: Any) -> PyTree:
    """With a dict for each thing that has named parts, but is neither a pytree nor a table."""

    def opened(leaf: Any) -> Any:
        parts = None if is_labelled(leaf) else fields(leaf)
        return leaf if parts is None else with_containers(parts)

    return jax.tree.map(opened, value, is_leaf=is_numeric_list)


def cast(array: Any, dtype: Any) -> Any:
    """To the simulator's type, so that the summary treats both alike, if the values allow."""
    if jnp.issubdtype(dtype, jnp.inexact):
        with np.errstate(over="ignore"):  # Infinity has its own error.
            return array.astype(dtype)
    if isinstance(array, jax.core.Tracer):
        return array
    with np.errstate(invalid="ignore"):
        whole = array.astype(dtype)
    return whole if np.array_equal(whole, array) else array.astype(float)


def lost_digits(array: Any, dtype: Any = float) -> str | None:
    """A complaint, if JAX's version of `dtype` would blur the differences between the entries."""
    if isinstance(array, jax.core.Tracer):
        return None
    dtype, exact = jax.dtypes.canonicalize_dtype(dtype), np.asarray(array)
    if exact.dtype == dtype or not exact.size or not {exact.dtype.kind, dtype.kind} <= set("iuf"):
        return None
    # Each column of a table has a scale of its own, and so may each row.
    tables = (np.moveaxis(exact, i, -1).reshape(-1, n) for i, n in enumerate(exact.shape))
    with np.errstate(all="ignore"):
        lines = [
            line for table in tables for line in table[:_MOST_LINES] if _is_blurred(line, dtype)
        ]
    if not lines:
        return None
    return (
        f"has values near {np.nanmax(np.abs(lines[0])):.3g} that {dtype} cannot tell apart. "
        "Subtract a common offset from them, in the simulator too, or call "
        'jax.config.update("jax_enable_x64", True) first.'
    )


def _is_blurred(line: np.ndarray, dtype: Any) -> bool:
    line = line[np.isfinite(line.astype(dtype)) & np.isfinite(line)]
    errors = (line.astype(dtype) - line.astype(np.longdouble)).astype(float)
    if dtype.kind != "f" or not errors.any():
        return bool(errors.any())
    size, steps = np.abs(line).max(), np.abs(np.diff(line.astype(np.longdouble)))
    is_real = steps > 1e-14 * size  # Beyond the data's own rounding.
    steps, changes = steps[is_real], np.abs(np.diff(errors))[is_real]
    # In bursts of events, a few long pauses outweigh all the other steps.
    is_offset = np.abs(errors).max() >= 0.5 and np.ptp(line) < 0.05 * size
    is_bursty = is_offset and np.sum(changes > 0.1 * steps) > len(steps) / 4
    return bool(is_bursty or changes.sum() > 0.05 * steps.sum())
