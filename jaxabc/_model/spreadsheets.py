"""What a file leaves in a pandas table besides its data, and what is wrong with one."""

import contextlib
import re
from collections.abc import Container, Iterator
from typing import Any

import jax
import numpy as np

from jaxabc._model.labels import is_pandas

_UNNAMED = re.compile(r"Unnamed: \d+(\.\d+)?|\.\.\.\d+")  # As pandas and readr name a column.


def tidy(table: Any, wanted: Container[Any] = ()) -> Any:
    """Without the columns that have no name, unless they are `wanted`, or hold data.

    The first of them has the names of the rows, as R writes those. Anything but a table is kept.
    """
    if not is_pandas(table):
        return table
    names = table.keys()
    if len(names) == 1 and isinstance(names[0], str) and table.size:
        _refuse_separators(names[0], table.to_numpy().flat[0])
    if not len(names) and isinstance(table.index.name, str) and len(table):  # Read as the index.
        _refuse_separators(table.index.name, table.index[0])
    if names.inferred_type not in ("string", "mixed") or not names.is_unique:
        return table
    unnamed = [x for x in names if _UNNAMED.fullmatch(str(x)) and x not in wanted]
    if len(unnamed) in (0, len(names)):
        return table
    empty = [x for x in unnamed if table[[x]].isna().to_numpy().all()]
    table = table.drop(empty, axis=table.ndim - 1)
    if (first := table.keys()[0]) not in unnamed:
        return table
    if table.ndim == 1:
        return table.drop(first).infer_objects()
    return table.set_index(first).rename_axis(None)


def trimmed(table: Any, shape: tuple[int, ...]) -> Any:
    """A table that does not have this shape loses what a file may have added to it."""
    if not is_pandas(table) or table.shape == shape:
        return table
    if table.ndim == 1 or table.shape[1:] != shape[1:]:
        table = tidy(table)
    while table.ndim > len(shape):  # It may be one column, or one row.
        if table.shape[1:] == (1,):
            table = table.iloc[:, 0]
        elif len(row := without_empty_rows(table, 1)) != 1 or not np.ndim(table := row.iloc[0]):
            return table
        else:
            table = table.rename(None)
    return without_empty_rows(table, shape[0])


def _refuse_separators(name: str, cell: Any) -> None:
    for separator in ";\t,| ":
        is_in_both = separator in str(cell) and any(map(_is_number, str(cell).split(separator)))
        if separator in name.strip() and (separator in ";\t" or is_in_both):
            raise ValueError(
                f"The table has the one column {name!r}, so its file was read with the wrong "
                f"separator. Read it with pandas.read_csv(path, sep={separator!r})."
            )


def _is_empty(table: Any) -> Any:
    """For each row."""
    return np.asarray(table.isna()).all(axis=tuple(range(1, table.ndim)))


def without_empty_rows(value: Any, length: int) -> Any:
    """A table that is longer than it should be loses empty rows, if that gives it the length."""
    if not is_pandas(value) or len(value) <= length:
        return value
    if (empty := _is_empty(value))[length:].all():
        return value.iloc[:length]
    if np.sum(~empty) != length:
        return value
    is_numbered = type(value.index).__name__ == "RangeIndex"
    return value[~empty].reset_index(drop=True) if is_numbered else value[~empty]


@contextlib.contextmanager
def naming_faults(what: str, tree: Any) -> Iterator[None]:
    """If the data cannot be used and a table among them has a fault, the error names that."""
    try:
        yield
    except (ValueError, TypeError, KeyError, IndexError) as error:
        tables = list(filter(is_pandas, jax.tree.leaves(tree)))
        if fault := next(filter(None, map(_fault, tables)), None):
            raise ValueError(f"In the {what}, {fault}") from error
        if empty := [name for table in tables for name in _empty_columns(table)]:
            # It may be a hidden state, so the first cause is kept.
            advice = "Unless that is meant, drop it or check the file."
            message = f"{error} In the {what}, the column {empty[0]!r} is empty. {advice}"
            raise ValueError(message) from error
        raise


def _as_frame(table: Any) -> Any:
    """A Series is a row if its entries have names."""
    if table.ndim == 2:
        return table
    return table.to_frame().T if table.index.inferred_type == "string" else table.to_frame()


def _empty_columns(table: Any) -> list[Any]:
    return [name for name, x in _as_frame(table).items() if len(x) > 1 and x.isna().all()]


def _fault(table: Any) -> str | None:
    if not len(table):
        return (
            f"the table with the columns {list(table.keys()[:12])} has no rows. Check the file, "
            "and any selection of rows."
        )
    columns = _as_frame(table).items()
    faults = (text_fault(name, column) for name, column in columns if column.dtype.kind == "O")
    return next(filter(None, faults), None)


def text_fault(name: Any, column: Any) -> str | None:
    """None for a column of words, which may be meant."""
    cells = [(row, x) for row, x in enumerate(column) if isinstance(x, str) and not _is_number(x)]
    if not cells:
        return None
    row, cell = cells[0]
    found = f"the column {name!r} has the text {cell!r} in row {column.index[row]}"
    if _is_number(cell.replace(",", ".")):
        return f'{found}. Read the file with decimal=",", or with thousands=",".'
    if len(cells) == column.count() > 1:
        return None
    if cells[-1][0] < min(5, len(column) - 1) and len(cells) == column[: cells[-1][0] + 1].count():
        return (
            f"{found}, above its numbers. If the file has a title or a row of units, leave that "
            "line out with pandas.read_csv(path, skiprows=[...])."
        )
    return f"{found}. Mend it; or if it marks a missing value, read with na_values=[{cell!r}]."


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
