"""Observed data, from what users have to the flat summaries that a run compares with."""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._findings import Finding
from jaxabc._model.absences import Absences, padded
from jaxabc._model.arrays import as_array, cast, is_traced, lost_digits
from jaxabc._model.gaps import filled
from jaxabc._model.labels import (
    Axes,
    aligned,
    entry_names,
    fields,
    is_labelled,
    is_structured,
)
from jaxabc._model.names import respelled
from jaxabc._model.spreadsheets import tidy, trimmed
from jaxabc._numerics.layout import Layout, PyTree, distinct, ravel


class Observed(NamedTuple):
    summaries: Any  # Flat.
    layout: Layout
    labels: tuple[str, ...] | None = None  # From labelled arrays, one for each flat summary.
    axes: tuple[Axes, ...] = ()  # From those, for each leaf.
    # Where there is no summary: the flat entries that are missing, which hold a constant.
    gaps: Any = None
    has_gaps: Any = False  # Whether a compiled simulator's data lose entries. It may be traced.
    absences: Absences | None = None  # What they add follows the layout's entries in `summaries`.
    # For each leaf, whether it is padded for longer simulations. Empty if lengths must not vary.
    is_padded: tuple[bool, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def size(self) -> int:
        return len(self.summaries)

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        """Of the arrays in the flat summaries."""
        return self.layout.shapes + (self.absences.further_shapes if self.absences else ())

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels or tuple(self.layout.names("summary"))

    def without_nan(self) -> "Observed":
        """For data that have no summary: with a number in each gap and each absence."""
        if self.absences is None:
            summaries, gaps = filled(self.summaries, self.layout.shapes)
            return self._replace(summaries=summaries, gaps=gaps)
        values, added = np.split(self.absences(self.summaries), [self.layout.size])
        values, gaps = filled(values, self.layout.shapes)
        return self._replace(summaries=np.concatenate([values, added]), gaps=gaps)

    def alike(self, flat: Any) -> Any:
        """Flat simulated data, treated as `without_nan` has treated the observed."""
        if self.gaps is not None:
            xp: Any = jnp if isinstance(flat, jax.Array) else np
            flat = xp.where(self.gaps, self.summaries[: self.layout.size], flat)
        return self.absences(flat) if self.absences else flat

    def arrays(self, data: Any, what: str) -> list[Any]:
        """Of a simulation, in the layout of the observed."""
        return arrays_of(data, self.layout, what, self.axes, is_padded=self.is_padded)

    def shown(self, flat: Any) -> Any:
        """Summaries with NaN in the gaps, and absences as they were given."""
        flat = self.absences.restored(flat) if self.absences else flat
        return flat if self.gaps is None else jnp.where(self.gaps, jnp.nan, flat)

    def check(self) -> None:
        if len(rows := np.flatnonzero(~np.isfinite(self.summaries))):
            listed = ", ".join(self.names[row] for row in rows[:10])
            more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
            raise ValueError(
                f"These observed summaries are NaN or infinite: {listed}{more}. Look for infinite "
                "data, an array that is missing whole, or a logarithm of zero in the summary. "
                "Mark missing data with NaN or a mask, and the simulations leave them out too."
            )


def flat(leaves: list[Any], layout: Layout) -> Any:
    """Observed summaries as one vector, in the precision of the run."""
    if is_traced(leaves):
        return ravel(leaves)
    leaves = list(map(np.asarray, leaves))
    check_digits(leaves, layout.leaf_names("summary"), [float] * len(leaves))
    # JAX would compile this for every shape.
    return cast(np.concatenate([x.ravel() for x in leaves]), jnp.result_type(float))


def summary_layout(summaries: PyTree) -> Layout:
    layout = Layout.of(summaries)
    if not layout.size:
        raise ValueError("The simulator or the summary returns nothing. Is a `return` missing?")
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise ValueError("The summaries are complex. Return their real and imaginary parts.")
    return layout


def labels(leaves: list[Any], layout: Layout) -> tuple[str, ...] | None:
    """A name for each flat entry, if labelled arrays give any."""
    if not any(map(is_labelled, leaves)):
        return None
    stems, plain = layout.leaf_names(""), iter(layout.names("summary"))
    names = []
    for leaf, stem, shape in zip(leaves, stems, layout.shapes, strict=True):
        own = [next(plain) for _ in np.ndindex(shape)]
        names += entry_names(leaf, stem) if is_labelled(leaf) and shape else own
    return tuple(distinct(names))


def conform(value: Any, layout: Layout, what: str = "observed data") -> PyTree:
    """`value` with exactly the structure, shapes and, if it can have them, types of `layout`."""
    return layout.unflatten(map(cast, arrays_of(value, layout, what), layout.dtypes))


def broadcast(value: Any, layout: Layout, what: str) -> tuple[list[Any], tuple[int, ...]]:
    """The leaves of `value`, all with the same axes before their own; and the shape of those."""
    arrays = list(map(as_array, leaves_of(value, layout, what)))
    pairs = zip(arrays, layout.shapes, strict=True)
    leading = [x.shape[: max(x.ndim - len(shape), 0)] for x, shape in pairs]
    own = dataclasses.replace(layout, shapes=tuple(map(operator.add, leading, layout.shapes)))
    leaves = jax.tree.leaves(conform(layout.unflatten(arrays), own, what))
    try:
        shared = np.broadcast_shapes(*leading)
    except ValueError:
        shapes = dict(zip(layout.leaf_names("theta"), leading, strict=True))
        raise ValueError(f"The leading axes of the {what} do not broadcast: {shapes}.") from None
    xp: Any = jnp if is_traced(leaves) else np
    pairs = zip(leaves, layout.shapes, strict=True)
    return [xp.broadcast_to(x, shared + shape) for x, shape in pairs], shared


def check_digits(arrays: list[Any], names: list[str], dtypes: Any) -> None:
    """Refuses observed arrays that a cast to these types would blur."""
    for name, array, dtype in zip(names, arrays, dtypes, strict=True):
        if complaint := lost_digits(array, dtype if cast(array, dtype).dtype == dtype else float):
            raise ValueError(f"The observed {name} {complaint}")


def arrays_of(
    value: Any,
    layout: Layout,
    what: str,
    axes: tuple[Axes, ...] = (),
    spreads: bool = False,
    is_padded: tuple[bool, ...] = (),
) -> list[Any]:
    """An array for each leaf of `layout`. Whatever has names is matched by them.

    Args:
        axes: the labels of each leaf, if any has them.
        spreads: whether one number may stand for a whole leaf.
        is_padded: as in `Observed`. If it is given, arrays of other lengths are padded.
    """
    arrays = []
    parts = zip(arrays_of_any_shape(value, layout, what, axes), layout.shapes, strict=True)
    for place, (array, shape) in enumerate(parts):
        is_array = hasattr(array, "shape")
        if is_array and spreads and not array.ndim:
            array = array * np.ones(shape)
        if is_array and is_padded:
            array = padded(array, shape, may_cut=is_padded[place])
        if not is_array or array.shape != shape:
            found = f"shape {array.shape}" if is_array else f"a {type(array).__name__}"
            path = jax.tree_util.keystr(jax.tree.leaves_with_path(layout.example)[place][0])
            raise _mismatch(what, path, found, f"shape {shape}")
        arrays.append(array)
    return arrays


def arrays_of_any_shape(value: Any, layout: Layout, what: str, axes: tuple[Axes, ...]) -> list[Any]:
    """As `arrays_of`, with no check. A dict or None in place of an array stays as it is."""
    parts = list(map(trimmed, leaves_of(value, layout, what), layout.shapes))
    parts = list(map(aligned, parts, axes)) if axes else parts
    return [x if isinstance(x, dict) or x is None else as_array(x) for x in parts]


def leaves_of(value: Any, layout: Layout, what: str) -> list[Any]:
    """The parts of `value` that stand for the leaves of `layout`, as they are."""

    def match(value: Any, expected: Any, path: str) -> list[Any]:
        if expected is None or isinstance(expected, int):
            return [] if expected is None else [value]
        children = jax.tree.leaves_with_path(expected, lambda x: x is not expected)
        entries = [entry for (entry,), _ in children]
        names = [getattr(entry, "key", getattr(entry, "name", None)) for entry in entries]
        named, kind = fields(tidy(value, names)), type(expected).__name__
        named = named and respelled(named, names)
        is_sequence = isinstance(value, list | tuple) and isinstance(expected, list | tuple)
        if named is not None and set(named) == set(names):
            parts = [named[name] for name in names]
        elif isinstance(expected, dict) or is_labelled(value) or is_structured(value):
            found = f"keys {list(named)}" if named else f"a {type(value).__name__}"
            raise _mismatch(what, path, found, f"a {kind}" if None in names else f"keys {names}")
        else:
            parts = jax.tree.leaves(value, lambda x: x is not value)
            if len(parts) != len(entries) or not (is_sequence or type(value) is type(expected)):
                found = f"a {type(value).__name__} of {len(parts)}"
                raise _mismatch(what, path, found, f"a {kind} of {len(entries)}")
        pairs = zip(parts, children, strict=True)
        return [
            x for part, ((entry,), child) in pairs for x in match(part, child, f"{path}{entry}")
        ]

    return match(value, layout.unflatten(range(len(layout.shapes))), "")


def _mismatch(what: str, path: str, found: str, expected: str) -> ValueError:
    advice = (
        " Observed and simulated values must have the same structure and shapes; they are never "
        "broadcast. Pass data as the simulator returns them, before any summary."
    )
    return ValueError(
        f"Mismatch in the {what}{path and ' at ' + path}: found {found}, expected {expected}."
        + advice * ("data" in what or "summaries" in what)
    )
