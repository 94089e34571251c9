"""Giving observed data the form that a host simulator's have, so that a summary sees one kind."""

import copy
import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxabc._model.arrays import as_array, cast, is_numeric_list, lost_digits
from jaxabc._model.labels import (
    aligned,
    axes_of,
    fields,
    has_same_labels,
    indexes,
    is_labelled,
    is_pandas,
    is_structured,
    is_xarray,
    with_dimensions_of,
)
from jaxabc._model.names import respelled, spelled_as
from jaxabc._model.spreadsheets import tidy, trimmed


def in_form_of(value: Any, example: Any) -> Any:
    """With the example's containers, order of names and types, but its own lengths.

    What has no counterpart in the example stays as it is.
    """
    value = trimmed_to(value, example)
    if is_pandas(example):
        return _as_table(value, example)
    if is_labelled(example):
        return _as_xarray(value, example)
    if (wanted := fields(example)) is not None:
        if (parts := _parts(value, example, list(wanted))) is None:
            return value
        return rebuilt(
            example, {name: in_form_of(x, wanted.get(name)) for name, x in parts.items()}
        )
    if isinstance(example, list | tuple) and len(example):
        if is_numeric_list(list(example)):
            array = _as_numbers(value, np.asarray(example[0]))
            return type(example)(array.tolist()) if np.ndim(array) else value
        if isinstance(value, list | tuple | np.ndarray):
            models = (example[min(place, len(example) - 1)] for place in range(len(value)))
            return type(example)(map(in_form_of, value, models))
    if isinstance(example, np.ndarray | np.generic | jax.Array | numbers.Real):
        array = _as_numbers(value, np.asarray(example))
        if isinstance(example, np.ma.MaskedArray):
            return np.ma.masked_invalid(array)
        if isinstance(example, jax.Array) and isinstance(array, np.ndarray):
            return jax.numpy.asarray(array)
        return array[()] if isinstance(array, np.ndarray) else array
    return value


def trimmed_to(value: Any, example: Any) -> Any:
    """A table, without what its file has added and the example lacks."""
    if not is_pandas(value):
        return value
    if is_labelled(example) or (names := fields(example)) is None:
        is_array = hasattr(example, "shape") or np.isscalar(example)
        return trimmed(value, np.shape(example)) if is_array else value
    return tidy(value, names)


def in_order_of(value: Any, example: Any) -> Any:
    """With each table's labels in the order of its counterpart's."""

    def ordered(part: Any, model: Any) -> Any:
        return aligned(part, axes_of(model, is_derived=True))

    return jax.tree.map(ordered, value, example, is_leaf=is_numeric_list)


def rebuilt(example: Any, parts: dict[Any, Any]) -> Any:
    """A container like the example, from these parts."""
    if isinstance(example, dict):
        mapping = copy.copy(example)  # It may be a Counter, or have a default.
        mapping.clear()
        for name, part in parts.items():
            mapping[name] = part
        return mapping
    if isinstance(example, Mapping):
        return type(example)(parts, attrs=example.attrs) if is_xarray(example) else parts  # type: ignore[attr-defined, call-arg]
    if is_structured(example):
        records = np.rec.fromarrays(list(map(np.asarray, parts.values())), names=list(parts))  # type: ignore[call-overload]
        return records if isinstance(example, np.recarray) else np.asarray(records)[()]
    if dataclasses.is_dataclass(example):
        new = copy.copy(example)
        for name, part in parts.items():
            object.__setattr__(new, name, part)
        return new
    return type(example)(*parts.values()) if isinstance(example, tuple) else type(example)(parts)


def map_arrays(function: Callable[[str, Any], Any], tree: Any, path: str = "") -> Any:
    """Over the arrays, tables and other leaves of any container, each with its path."""
    if is_labelled(tree) or is_numeric_list(tree):
        return function(path, tree)
    if (parts := fields(tree)) is not None:
        return rebuilt(
            tree, {k: map_arrays(function, x, f"{path}[{k!r}]") for k, x in parts.items()}
        )
    if isinstance(tree, list | tuple):
        return type(tree)(map_arrays(function, x, f"{path}[{i}]") for i, x in enumerate(tree))
    return function(path, tree)


def _parts(value: Any, example: Any, names: list[Any]) -> dict[Any, Any] | None:
    """Those of `value` in the order of `names`; by position only where the example has an order."""
    if isinstance(example, Mapping) and not (isinstance(example, dict) or is_xarray(example)):
        return None
    if (parts := fields(value)) is not None:
        parts = respelled(parts, names)
        shared = {name: parts[name] for name in names if name in parts}
        if isinstance(example, Mapping):
            return shared | parts  # The next simulation may have other keys, as a tally does.
        return shared if len(shared) == len(names) or (shared and is_structured(example)) else None
    if isinstance(example, tuple) and isinstance(value, list | tuple | np.ndarray):
        return dict(zip(names, value, strict=True)) if len(value) == len(names) else None
    return None


def _as_numbers(value: Any, example: np.ndarray) -> Any:
    is_table = is_labelled(value) or is_structured(value) or hasattr(value, "columns")
    if example.dtype.kind not in "biuf":
        return np.asarray(value) if is_pandas(value) else value
    if value is None or (fields(value) is not None and not is_table):
        return value
    array = as_array(value)
    is_narrower = example.dtype.kind == "f" and example.dtype.itemsize < 8
    return (
        array if is_narrower and lost_digits(array, example.dtype) else cast(array, example.dtype)
    )


def _as_table(value: Any, example: Any) -> Any:
    kind = type(example)
    if is_pandas(value) and value.ndim == example.ndim:
        table = value
    elif is_labelled(value) and value.ndim == example.ndim:
        table = with_dimensions_of(value, example.axes).to_pandas()
    elif (parts := fields(value)) is not None:
        if example.ndim == 1 and any(map(np.ndim, parts.values())):
            return value
        table = kind(parts)
    else:
        array = value if type(value) is np.ndarray else as_array(value)
        if array.shape[1:] != example.shape[1:] or array.ndim != example.ndim:
            return value
        table = kind(array, example.index if len(array) == len(example) else None)
        if example.ndim == 2:
            table.columns = example.columns
    for axis, (own, wanted) in enumerate(zip(table.axes, example.axes, strict=True)):
        if own.inferred_type == "string" and not own.equals(wanted):
            table = table.rename(dict(zip(own, spelled_as(own, wanted), strict=True)), axis=axis)
    if example.ndim == 2 and table.columns.is_unique:
        shared = [name for name in example.columns if name in table.columns]
        table = table[list(dict.fromkeys([*shared, *table.columns]))]
    if type(example.index).__name__ == "RangeIndex" and example.index.equals(
        example.reset_index(drop=True).index
    ):
        return table.reset_index(drop=True)  # The simulator's rows have no names.
    rows = axes_of(example, is_derived=True)[0]
    return aligned(table, (rows, None)[: table.ndim]) if _is_shuffle(table.index, rows) else table


def _as_xarray(value: Any, example: Any) -> Any:
    axes = axes_of(example)
    if is_xarray(value) and is_labelled(value) and value.ndim == example.ndim:
        # It keeps its own lengths and coordinates, as a table does.
        pairs = zip(indexes(value := with_dimensions_of(value, axes)), axes, strict=True)
        shuffled = [wanted if _is_shuffle(own, wanted) else None for own, wanted in pairs]
        value = aligned(value, tuple(shuffled))
        dims = dict(zip(value.dims, example.dims, strict=True))
        labels = {x.name: x for x in shuffled if x is not None and x.name in example.coords}
        return value.rename(dims).assign_coords(labels)
    array = as_array(aligned(value, axes))
    return example.copy(data=cast(array, example.dtype)) if array.shape == example.shape else value


def _is_shuffle(own: Any, wanted: Any) -> bool:
    return wanted is not None and has_same_labels(own, wanted)
