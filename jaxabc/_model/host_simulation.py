"""From what a call of a `HostSimulator` returns to flat summaries."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc._model.labels import aligned, fields, is_labelled, is_pandas, with_columns
from jaxabc._model.observed import Observed, leaves_of
from jaxabc._numerics.layout import PyTree

_PLAIN = {np.ndarray, list, tuple, float, int, bool, *np.sctypeDict.values()}


class OutputForm(NamedTuple):
    """What becomes of a host simulator's output, before the summary."""

    is_batched: bool = False  # Whether it has a leading axis over draws.
    # Whether a row of a batched table is a Series. Beside observed arrays it is an array.
    keeps_labels: bool = True
    hide_gaps: Callable[[Any], Any] | None = None

    def to(self, summary: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """From an output to its summaries; a list of them if it is batched."""
        # As itself, it needs nothing of jaxabc on a worker.
        return partial(_summaries, summary, self) if self.is_batched or self.hide_gaps else summary


def _summaries(summary: Callable[[Any], Any], form: OutputForm, output: Any) -> Any:
    rows = rows_of(output, None, form) if form.is_batched else [output]
    found = list(map(summary, map(form.hide_gaps, rows) if form.hide_gaps else rows))
    return found if form.is_batched else found[0]


def rows_of(output: PyTree, count: int | None, form: OutputForm) -> list[PyTree]:
    """The draws in a batched output."""

    def indexable(leaf: Any) -> Any:
        is_list = isinstance(leaf, list) and len(leaf) > 0
        if form.keeps_labels and (is_labelled(leaf) or (is_list and fields(leaf[0]) is not None)):
            return leaf
        is_ragged = is_list and len({np.shape(x) for x in leaf}) > 1
        return leaf if is_ragged else np.asanyarray(leaf)

    structure: Any
    leaves, structure = jax.tree.flatten(with_columns(output), lambda node: isinstance(node, list))
    leaves = list(map(indexable, leaves))
    _check_lengths([len(x) if isinstance(x, list) or np.ndim(x) else None for x in leaves], count)
    columns = [map(x.iloc.__getitem__, range(len(x))) if is_pandas(x) else x for x in leaves]
    if structure.num_nodes == len(columns) == 1:
        return list(columns[0])
    return list(map(structure.unflatten, zip(*columns, strict=True)))


def _check_lengths(lengths: list[int | None], count: int | None) -> None:
    if None in lengths or len({*lengths, count} - {None}) > 1:
        raise ValueError(
            f"A vectorised simulator returned arrays of lengths {lengths}"
            f"{f' for {count} draws' if count else ''}. Give every array a leading axis over "
            "the draws."
        )


def flat_data(
    summary: Any, observed: Observed, form: OutputForm, output: Any, count: int
) -> np.ndarray:
    """A row for each draw of an output, in the order of the observed summaries."""
    if summary is not None:
        return flat_summaries(observed, form, form.to(summary)(output), count)
    if not form.is_batched:
        return flat_summaries(observed, form, output, count)
    with contextlib.suppress(ValueError, TypeError):  # Row by row, it works or names the cause.
        leaves = leaves_of(output, observed.layout, "")
        for place, leaf in enumerate(leaves):
            if is_labelled(leaf) and observed.axes:
                leaves[place] = aligned(leaf, (None, *observed.axes[place]))
            if not (type(leaf) is np.ndarray or is_labelled(leaf) or isinstance(leaf, jax.Array)):
                raise TypeError
        return _joined(observed, list(map(np.asarray, leaves)), count)
    return flat_summaries(observed, form, rows_of(output, count, form), count)


def flat_summaries(observed: Observed, form: OutputForm, summaries: Any, count: int) -> np.ndarray:
    """The same, from what `OutputForm.to` makes of it."""
    rows = summaries if form.is_batched else [summaries]
    _check_lengths([len(rows)], count)
    with contextlib.suppress(ValueError, TypeError, KeyError):
        places = observed.layout.unflatten(range(len(observed.layout.shapes)))
        columns = dict(_columns(rows, places))
        return _joined(observed, [columns[place] for place in range(len(columns))], count)
    arrays = (observed.arrays(row, "simulated summaries") for row in rows)
    return _joined(observed, [np.array(x, float) for x in zip(*arrays, strict=True)], count)


def _columns(rows: Sequence[Any], places: Any) -> list[tuple[int, np.ndarray]]:
    """Each leaf over the rows, if they hold only numbers, in plain containers like `places`."""
    kinds = set(map(type, rows))
    if isinstance(places, int) and kinds <= _PLAIN:
        return [(places, np.array(rows))]
    if kinds not in ({dict}, {tuple}) or kinds != {type(places)}:
        raise TypeError
    if set(map(len, rows)) != {len(places)}:
        raise ValueError
    names = places if isinstance(places, dict) else range(len(places))
    return [x for name in names for x in _columns(list(map(itemgetter(name), rows)), places[name])]


def _joined(observed: Observed, columns: list[np.ndarray], count: int) -> np.ndarray:
    for x, shape in zip(columns, observed.layout.shapes, strict=True):
        if x.shape != (count, *shape) or x.dtype.kind not in "biuf":
            raise ValueError
    rows = [x.reshape(count, -1) for x in columns]
    return observed.alike(np.concatenate(rows, axis=1, dtype=float))
