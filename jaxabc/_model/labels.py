"""The names in users' containers and tables, and matching by them."""

import collections
import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxabc._findings import ABCWarning
from jaxabc._model.names import difference, plain, spelled_as

# For each axis of a table its index, or None where only the position counts.
Axes = tuple[Any, ...]


def is_pandas(value: Any) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "axes")


def is_xarray(value: Any) -> bool:
    """An array or a data set."""
    return hasattr(value, "dims") and hasattr(value, "isel")


def is_labelled(value: Any) -> bool:
    """Whether it is an array with an index for each axis."""
    return is_pandas(value) or (is_xarray(value) and not isinstance(value, Mapping))


def is_structured(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.void) and value.dtype.names is not None


def indexes(value: Any) -> list[Any]:
    return value.axes if is_pandas(value) else [value.get_index(dim) for dim in value.dims]


def take(value: Any, places: Any, axis: int = 0) -> Any:
    """Of a labelled array."""
    return (value.iloc if is_pandas(value) else value)[(*[slice(None)] * axis, places)]


def fields(value: Any) -> dict[Any, Any] | None:
    """The parts of a mapping, named tuple, dataclass, table, series or structured array."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if is_structured(value):
        return {name: value[name] for name in value.dtype.names}
    if is_labelled(value) and not is_pandas(value):
        is_named = value.ndim == 1 and value.dims[0] in value.coords
        return fields(value.to_series()) if is_named else None
    if is_pandas(value):
        if not value.keys().is_unique:
            raise ValueError(
                f"The labels {list(value.keys())} repeat, so they cannot be matched by name. "
                "Make them unique."
            )
        return dict(value.items())
    names = getattr(value, "column_names", getattr(value, "columns", None))  # Arrow's, or polars's.
    return None if names is None else {name: value[name] for name in names}


def with_columns(tree: Any) -> Any:
    """With a dict for each table of a library other than pandas."""

    def opened(leaf: Any) -> Any:
        is_other = not (is_labelled(leaf) or isinstance(leaf, np.ndarray | list))
        is_table = is_other and (is_xarray(leaf) or hasattr(leaf, "columns"))
        parts = (fields(leaf) or {}) if is_table else {}
        return {k: x if is_labelled(x) else np.asarray(x) for k, x in parts.items()} or leaf

    return jax.tree.map(opened, tree, is_leaf=lambda node: isinstance(node, list))


def has_names(tree: Any) -> bool:
    def is_named(node: Any) -> bool:
        return is_labelled(node) or fields(node) is not None

    return any(map(is_named, jax.tree.leaves(tree, is_named)))


def axes_of(value: Any, is_derived: bool = False) -> Axes:
    """In a table that `is_derived` from another, as by sorting, row numbers are not names."""
    if not is_labelled(value) or not value.ndim:
        return ()
    rows, *others = indexes(value)
    is_tally = getattr(value, "name", None) in ("count", "proportion")
    is_numbered = is_derived and rows.dtype.kind == "i" and rows.name is None and not is_tally
    return None if is_numbered else rows, *others


def aligned(value: Any, axes: Axes) -> Any:
    """A labelled array or named parts, in the order of `axes` as far as both have labels."""
    if not axes or (is_labelled(value) and value.ndim != len(axes)):
        return value
    if not is_labelled(value):
        if axes[-1] is None or (parts := fields(value)) is None:
            return value
        import pandas  # The axes are its own.

        value = (pandas.Series if len(axes) == 1 else pandas.DataFrame)(parts)
    value = with_dimensions_of(value, axes)
    for axis, (own, wanted) in enumerate(zip(indexes(value), axes, strict=True)):
        if wanted is not None and not own.equals(wanted):
            value = take(value, _order(own, wanted), axis)
    return value


def with_dimensions_of(value: Any, axes: Axes) -> Any:
    """An array of xarray, transposed so that its dimensions lie where `axes` have their names."""
    if is_pandas(value):
        return value
    wanted = [getattr(index, "name", None) for index in axes]
    own = dict(zip(spelled_as(value.dims, wanted), value.dims, strict=True))
    others = (dim for name, dim in own.items() if name not in wanted)
    return value.transpose(*(own[name] if name in own else next(others) for name in wanted))


def has_same_labels(first: Iterable[Any], second: Iterable[Any]) -> bool:
    return collections.Counter(spelled_as(first, second)) == collections.Counter(second)


def are_row_numbers(index: Any) -> bool:
    """As pandas counts them, or R."""
    starts = (0, 1) if index.dtype.kind in "iu" else ()
    return any(np.array_equal(index, start + np.arange(len(index))) for start in starts)


def order_of(own: Any, wanted: Any) -> list[int]:
    """The place of each wanted label. Both must have the same ones."""
    places = {label: place for place, label in enumerate(_with_turns(spelled_as(own, wanted)))}
    return [places[label] for label in _with_turns(wanted)]


def _order(own: Any, wanted: Any) -> Any:
    if has_same_labels(own, wanted):
        return order_of(own, wanted)
    shared, pair = set(map(plain, own)) & set(map(plain, wanted)), (own, wanted)
    found = f"The labels {list(own[:12])} do not match {list(wanted[:12])}"
    if shared and all(map(_are_names, pair)):
        raise ValueError(
            f"{found}: {difference(spelled_as(own, wanted), wanted)}. Give both the same ones, for "
            "counts with .reindex(labels, fill_value=0)."
        )
    # Other labels altogether, or other times, leave the positions.
    is_shifted = len(shared) >= len(own) / 2 and not any(map(are_row_numbers, pair))
    are_words = all(x.inferred_type == "string" for x in pair)
    if len(own) == len(wanted) and (is_shifted or are_words):
        message = f"{found}, so they are paired by position. Give both the same labels, or none."
        warnings.warn(message, ABCWarning, stacklevel=2)
    return np.arange(len(own))


def _are_names(index: Any) -> bool:
    return index.dtype.kind not in "iufMm" or not index.is_monotonic_increasing


def _with_turns(labels: Iterable[Any]) -> list[tuple[Any, int]]:
    """Each label with how often it came before, so that repeats keep their order."""
    seen: collections.Counter[Any] = collections.Counter()
    turns = []
    for label in labels:
        turns.append((label, seen[label]))
        seen[label] += 1
    return turns


def entry_names(table: Any, stem: str = "") -> list[str]:
    """One for each entry of a labelled array, row by row."""
    if is_pandas(table) and table.ndim == 2:
        within = stem and f"{stem}."
        return [f"{within}{column}[{row}]" for row in table.index for column in table.columns]
    stem = stem or ("" if table.name is None else str(table.name))
    entries = (", ".join(map(str, labels)) for labels in itertools.product(*indexes(table)))
    return [f"{stem}[{entry}]" if stem else entry for entry in entries]
