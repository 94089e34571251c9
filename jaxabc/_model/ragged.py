"""Making room in the observed data for simulations whose arrays vary in length."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxabc._model.absences import padded
from jaxabc._model.arrays import as_array, is_numeric_list, with_containers
from jaxabc._model.labels import axes_of, is_labelled, is_pandas
from jaxabc._model.observed import arrays_of_any_shape
from jaxabc._numerics.layout import Layout


def with_room(observed: Any, examples: Iterable[Any]) -> tuple[Any, tuple[bool, ...]]:
    """The data, padded to over twice their length where the `examples` vary; and which arrays are.

    It takes examples only until every axis that differs from the observed has varied. If one never
    does, or its entries have labels, the data do not fit the simulator, and no array is named.
    """
    leaves, layout, axes = _parts(observed)
    own, seen = layout.shapes, []
    for example in examples:
        if (shapes := _shapes(example, layout, axes)) is None:
            continue
        seen.append(shapes)
        lengths = [np.array(each, int).reshape(len(seen), -1) for each in zip(*seen, strict=True)]
        differs = [(x != shape).any(axis=0) for x, shape in zip(lengths, own, strict=True)]
        if all((np.ptp(x, axis=0) > 0)[y].all() for x, y in zip(lengths, differs, strict=True)):
            break
    else:
        return observed, ()
    is_ragged = tuple(bool(x.any()) for x in differs)
    if not all(map(_can_grow, leaves, differs)):
        return observed, ()
    grown = layout.unflatten(map(_grown, leaves, differs, own))
    return grown if any(is_ragged) else observed, is_ragged


def room_for(examples: list[Any], others: list[Any]) -> tuple[Any, tuple[bool, ...]]:
    """As `with_room`, with no observed data. There is room for the `others` too."""
    largest = max(examples, key=lambda example: _parts(example)[1].size)
    leaves, layout, axes = _parts(largest)

    def lengths(data: list[Any]) -> list[np.ndarray]:
        seen = list(filter(None, (_shapes(x, layout, axes) for x in data)))
        return [np.array(each, int).reshape(len(seen), -1) for each in zip(*seen, strict=True)]

    differs = [np.ptp(x, axis=0) > 0 for x in lengths(examples)]
    if not all(map(_can_grow, leaves, differs)):
        return with_containers(largest), ()
    longest = [x.max(axis=0) for x in lengths(examples + others)]
    grown = layout.unflatten(map(_grown, leaves, differs, longest))
    return grown, tuple(bool(x.any()) for x in differs)


def _parts(data: Any) -> tuple[list[Any], Layout, Any]:
    leaves, structure = jax.tree.flatten(with_containers(data), is_numeric_list)
    own = tuple(as_array(leaf).shape for leaf in leaves)
    return leaves, Layout(structure, own, (float,) * len(own)), tuple(map(axes_of, leaves))


def _shapes(example: Any, layout: Layout, axes: Any) -> list[tuple[int, ...]] | None:
    """None for a simulation that failed, or has another structure."""
    try:
        arrays = arrays_of_any_shape(example, layout, "", axes)
    except ValueError:
        return None
    shapes = []
    for array, wanted in zip(arrays, layout.shapes, strict=True):
        shape = getattr(array, "shape", None)
        shape = (0, *wanted[1:]) if shape == (0,) and wanted else shape  # An empty list of rows.
        if shape is None or len(shape) != len(wanted):
            return None
        shapes.append(shape)
    return shapes


def _can_grow(leaf: Any, differs: np.ndarray) -> bool:
    if not (is_labelled(leaf) and differs.any()):
        return True
    is_numbered = is_pandas(leaf) and axes_of(leaf, is_derived=True)[0] is None
    return is_numbered and len(leaf) > 0 and not differs[1:].any()


def _grown(leaf: Any, differs: np.ndarray, longest: Any) -> Any:
    if not differs.any():
        return leaf
    array = as_array(leaf)
    shape = tuple(np.where(differs, 2 * np.array(longest) + 8, array.shape).tolist())
    if is_pandas(leaf):
        return leaf.reset_index(drop=True).reindex(range(shape[0]))
    return padded(array, shape)
