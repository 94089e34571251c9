"""`Simulations`: a table of parameters and the data that were simulated from them."""

import os
import warnings
from typing import Any

import jax
import numpy as np

from jaxabc._files import storage, values
from jaxabc._findings import ABCWarning
from jaxabc._model.arrays import as_tree, is_numeric_list
from jaxabc._model.forms import in_order_of
from jaxabc._model.host_simulation import OutputForm, rows_of
from jaxabc._model.labels import (
    are_row_numbers,
    has_same_labels,
    indexes,
    is_labelled,
    order_of,
    take,
    with_columns,
    with_dimensions_of,
)
from jaxabc._model.names import difference
from jaxabc._model.spreadsheets import naming_faults, tidy, without_empty_rows
from jaxabc._numerics.layout import PyTree


class Simulations:
    """Simulations that are already made, for `infer`, `amortise` and `rejection`.

    Args:
        parameters: in the prior's structure with a leading axis over draws, or a DataFrame with a
            column for each, named as in `Result.to_pandas`.
        data: what the simulator returned, before any summary: a pytree with the same leading axis,
            a DataFrame with a row for each draw, or a list of data sets. NaN, or None in a list,
            marks a failed simulation.

    Rows that have labels, as in pandas or xarray, are paired by them.

    Attributes:
        first_failure: from `simulate`, the first timeout or rejected error.
    """

    def __init__(self, parameters: PyTree, data: PyTree):
        parameters, data = _paired(*map(_tidy, (parameters, data)))
        self.parameters, self.data = parameters, data
        self.first_failure: str | None = None
        self._later: dict[int, Any] = {}  # Draws of `simulate` that finished out of turn.
        self._keys: tuple[str, np.ndarray] | None = None  # Its first rows', and their kind.
        lengths = _lengths(parameters), _lengths(data)
        if len(lengths[0] | lengths[1]) != 1 or None in lengths[1] or not lengths[1]:
            raise ValueError(
                f"The parameters have lengths {list(lengths[0])} and the data {list(lengths[1])}. "
                "Give every array the same leading axis, over the draws."
            )
        [self._length] = lengths[1]

    def __len__(self) -> int:
        return self._length or 0

    def __repr__(self) -> str:
        cause = f"; the first to fail: {self.first_failure}" if self.first_failure else ""
        return f"<{len(self):,} simulations{cause}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes them atomically, for `jaxabc.load`."""
        groups = {"parameters": self.parameters, "data": self.data, "later": self._later}
        kind, keys = self._keys or (None, None)
        facts = {"kind": "simulations", "first_failure": self.first_failure, "key_kind": kind}
        storage.write(path, jax.tree.map(_stored, groups, is_leaf=_is_list) | {"keys": keys}, facts)

    @classmethod
    def _read(cls, contents: storage.Contents) -> "Simulations | None":
        """None for a file of another kind."""
        groups, facts, _ = contents
        if facts.get("kind") != "simulations":
            return None
        groups = values.restored(groups)
        table = cls(groups["parameters"], groups["data"])
        table.first_failure, table._later = facts["first_failure"], groups["later"]
        table._keys = (facts["key_kind"], groups["keys"]) if facts.get("key_kind") else None
        return table


def part(data: PyTree, rows: slice) -> PyTree:
    def of(x: Any) -> Any:
        return take(x, rows) if is_labelled(x) else x[rows]

    return jax.tree.map(of, data, is_leaf=_is_list)


def draws_of(data: PyTree) -> list[Any]:
    """Each data set by itself."""
    if isinstance(data, list) and not _is_numbers(data):
        return data
    return rows_of(data, None, OutputForm(is_batched=True))


def stacked(outputs: list[Any]) -> PyTree:
    """Data sets along a leading axis, with NaN for None; or as they are, if their shapes differ.

    Labelled rows and columns take the order of the first.
    """
    try:
        first = next(output for output in outputs if output is not None)
        failed = jax.tree.map(lambda x: np.full(x.shape, np.nan), as_tree(first))
        trees = [failed if x is None else as_tree(in_order_of(x, first)) for x in outputs]
        return jax.tree.map(lambda *xs: np.stack(xs), *trees)
    except (ValueError, StopIteration):  # Other shapes, other structures, or no numbers.
        return outputs


def _is_list(node: Any) -> bool:
    return isinstance(node, list)


def _is_numbers(node: Any) -> bool:
    """A list that is an array."""
    try:
        return is_numeric_list(node) and np.array(node).dtype.kind != "O"
    except ValueError:
        return False


def _lengths(tree: PyTree) -> set[int | None]:
    leaves = jax.tree.leaves(tree, _is_list)
    return {len(x) if _is_list(x) or np.ndim(x) else None for x in leaves}


def _stored(leaf: Any) -> Any:
    return np.asarray(leaf) if _is_numbers(leaf) else values.stored(leaf)


def _tidy(tree: PyTree) -> PyTree:
    return with_columns(jax.tree.map(tidy, tree, is_leaf=_is_list))


def _paired(parameters: PyTree, data: PyTree) -> tuple[PyTree, PyTree]:
    """With the rows of every labelled array in the order of the first's."""
    structure: Any
    leaves, structure = jax.tree.flatten((parameters, data), _is_list)
    places = [place for place, x in enumerate(leaves) if is_labelled(x) and x.ndim]
    if not places:
        return parameters, data
    shortest = min(length for length in _lengths((parameters, data)) if length is not None)
    with naming_faults("table of simulations", [leaves[place] for place in places]):
        if not shortest and not min(len(leaves[place]) for place in places):
            raise ValueError("The table of simulations has no rows.")
        for place in places:
            leaves[place] = without_empty_rows(leaves[place], shortest)
        rows = indexes(leaves[places[0]])[0]
        for place in places[1:]:
            x = with_dimensions_of(leaves[place], (rows, *[None] * (leaves[place].ndim - 1)))
            leaves[place] = _in_order(x, rows)
    return structure.unflatten(leaves)


def _in_order(table: Any, rows: Any) -> Any:
    if (own := indexes(table)[0]).equals(rows):
        return table
    if has_same_labels(own, rows):
        return take(table, order_of(own, rows))
    if own.intersection(rows).empty:
        return table
    found = f"The row labels of two parts of the table differ: {difference(rows, own)}"
    if len(own) != len(rows) or not (are_row_numbers(own) or are_row_numbers(rows)):
        raise ValueError(
            f"{found}. Give the parameters and the data the same index, as with "
            "parameters.align(data, join='inner', axis=0), and drop no row for its data."
        )
    message = f"{found}. They are paired by position; if that is meant, reset both indexes."
    warnings.warn(message, ABCWarning, stacklevel=4)
    return table
