"""`Simulations`: a table of parameters and the data that were simulated from them."""

import os
from typing import Any

import jax
import numpy as np

from jaxabc._files import storage
from jaxabc._model.arrays import as_tree, is_numeric_list
from jaxabc._model.forms import in_order_of
from jaxabc._model.host_simulation import OutputForm, rows_of
from jaxabc._model.labels import is_pandas
from jaxabc._numerics.layout import PyTree

_FRAME = "pandas.DataFrame", "pandas.Series"  # The keys under which a file holds these.


class Simulations:
    """Simulations that are already made, for `infer` and `rejection`.

    Args:
        parameters: in the prior's structure with a leading axis over draws, or a DataFrame with a
            column for each, named as in `Result.to_pandas`.
        data: what the simulator returned, before any summary: a pytree with the same leading axis,
            a DataFrame with a row for each draw, or a list of data sets. NaN, or None in a list,
            marks a failed simulation.

    Attributes:
        first_failure: from `simulate`, the first timeout or rejected error.
    """

    def __init__(self, parameters: PyTree, data: PyTree):
        self.parameters, self.data = parameters, data
        self.first_failure: str | None = None
        self._later: dict[int, Any] = {}  # Draws of `simulate` that finished out of turn.
        lengths = _lengths(parameters), _lengths(data)
        if len(lengths[0] | lengths[1]) != 1 or None in lengths[1] or not lengths[1]:
            raise ValueError(
                f"The parameters have lengths {list(lengths[0])} and the data {list(lengths[1])}. "
                "Give every array the same leading axis, over the draws."
            )
        are_labelled = is_pandas(parameters) and is_pandas(data) and data.index.is_unique
        if are_labelled and set(data.index) == set(parameters.index):
            self.data = data.loc[parameters.index]
        [self._length] = lengths[1]

    def __len__(self) -> int:
        return self._length or 0

    def __repr__(self) -> str:
        cause = f"; the first to fail: {self.first_failure}" if self.first_failure else ""
        return f"<{len(self):,} simulations{cause}>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes them atomically, for `jaxabc.load`."""
        groups = {"parameters": self.parameters, "data": self.data, "later": self._later}
        facts = {"kind": "simulations", "first_failure": self.first_failure}
        storage.write(path, jax.tree.map(_plain, groups, is_leaf=_is_numbers), facts)

    @classmethod
    def _read(cls, contents: storage.Contents) -> "Simulations | None":
        """None for a file of another kind."""
        groups, facts, _ = contents
        if facts.get("kind") != "simulations":
            return None
        groups = jax.tree.map(_typed, groups, is_leaf=_is_stored_frame)
        table = cls(groups["parameters"], groups["data"])
        table.first_failure, table._later = facts["first_failure"], groups["later"]
        return table


def part(data: PyTree, rows: slice) -> PyTree:
    def of(x: Any) -> Any:
        return x.iloc[rows] if is_pandas(x) else x[rows]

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


def _plain(leaf: Any) -> Any:
    if not is_pandas(leaf):
        return (
            np.ma.filled(leaf.astype(float), np.nan) if np.ma.is_masked(leaf) else np.asarray(leaf)
        )
    frame = leaf if leaf.ndim == 2 else leaf.to_frame("" if leaf.name is None else leaf.name)
    columns = [_without_objects(column.to_numpy()) for _, column in frame.items()]
    labels = [_without_objects(axis.to_numpy()) for axis in frame.axes]
    return {_FRAME[2 - leaf.ndim]: (*labels, columns)}


def _without_objects(x: np.ndarray) -> np.ndarray:
    return x if x.dtype.kind != "O" else np.array([str(entry) for entry in x], str)


def _is_stored_frame(node: Any) -> bool:
    return isinstance(node, dict) and len(node) == 1 and next(iter(node)) in _FRAME


def _typed(leaf: Any) -> Any:
    if not _is_stored_frame(leaf):
        return leaf
    import pandas

    [(kind, (rows, names, columns))] = leaf.items()
    frame = pandas.DataFrame(dict(enumerate(columns)), rows).set_axis(names.tolist(), axis=1)
    return frame if kind == _FRAME[0] else frame.iloc[:, 0].rename(names.tolist()[0] or None)
