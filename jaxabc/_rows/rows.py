"""Reading the user's table: its groups, its covariates and its outcomes."""

import contextlib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._extras import require
from jaxabc._model.arrays import as_array, lost_digits
from jaxabc._model.labels import fields, is_pandas
from jaxabc._model.names import plain, spelled_as
from jaxabc._model.row_model import RowModel
from jaxabc._model.spreadsheets import text_fault, tidy

MOST_CATEGORIES, _LARGEST_INTEGER = 256, 10_000  # Powers of a larger one may overflow.
_AS_CATEGORY = 'If the categories are meant as they are, use table[name].astype("category").'


class Names(NamedTuple):
    """Of the columns in use."""

    by: str | None
    covariates: tuple[str, ...]
    outcomes: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: RowModel) -> "Names":
        """Only a simulation shows the outcomes. JAX sorts a dict of covariates by name."""
        return cls(model.by, tuple(sorted(model.covariates)))


class Rows(NamedTuple):
    frame: Any  # The columns in use, without empty rows. Text has become categories.
    names: Names
    labels: list[Any]  # Of the groups, sorted.
    groups: np.ndarray  # Each row's place among those.
    covariates: np.ndarray
    outcomes: np.ndarray

    @classmethod
    def of(cls, table: Any, names: Names, known: Mapping[str, Any] | None = None) -> "Rows":
        """`known` has the categories of an earlier table, which keep their numbers."""
        frame = _selected(table, names)
        for name in dict.fromkeys([*filter(None, [names.by]), *names.covariates]):
            if (is_gap := frame[name].isna()).any():
                raise ValueError(
                    f"The column {name!r} has a gap in {_first(frame, is_gap)}. Only outcomes may "
                    f"be missing. Fill it in, or use table.dropna(subset=[{name!r}])."
                )
            frame[name] = _typed(frame[name], name in names.covariates, (known or {}).get(name))
        for name in names.outcomes:
            _check_outcome(frame[name])
        groups, labels = np.zeros(len(frame), np.int32), [None]
        if names.by:
            groups[:], found = frame[names.by].factorize(sort=True)
            labels = found.tolist()
        covariates, outcomes = (_numbers(frame, x) for x in names[1:])
        return cls(frame, names, labels, groups, covariates, outcomes)

    @property
    def categories(self) -> dict[str, list[Any]]:
        """For each column that has them, in the order of their numbers."""
        columns = self.frame[[*self.names.covariates, *self.names.outcomes]].items()
        return {name: list(x.cat.categories) for name, x in columns if _has_codes(x)}

    @property
    def example(self) -> dict[str, Any]:
        """The covariates of one row, as the simulator gets them."""
        is_whole = ((self.covariates % 1 == 0) & (abs(self.covariates) <= _LARGEST_INTEGER)).all(0)
        parts = zip(self.names.covariates, self.covariates[0], is_whole, strict=True)
        return {name: x.astype(np.int32) if whole else x for name, x, whole in parts}

    def describe(self, is_chosen: np.ndarray, outcome: int | None = None) -> str:
        """The first of some rows, for a message."""
        names = self.names.outcomes if outcome is None else [self.names.outcomes[outcome]]
        values = ", ".join(f"{x} = {self.frame[x].iloc[np.argmax(is_chosen)]}" for x in names)
        return _first(self.frame, is_chosen, f" ({values})")


def numbers_of(column: Any, name: str, known: Mapping[str, Any]) -> Any:
    """Of any array. Text is numbered as the `known` categories are."""
    if name in known and (_has_codes(column) or isinstance(np.ravel(column)[0], str)):
        text = _pandas().Series(np.ravel(column), name=name)
        return as_array(_codes(_typed(text, False, known[name]))).reshape(np.shape(column))
    return as_array(column)


def _pandas() -> Any:
    return require("pandas", extra="pandas")


def _first(table: Any, is_chosen: Any, detail: str = "") -> str:
    first, *more = np.flatnonzero(is_chosen)
    return f"row {table.index[first]}{detail}" + f" and {len(more):,} more" * bool(more)


def _selected(table: Any, names: Names) -> Any:
    wanted = list(dict.fromkeys([*filter(None, [names.by]), *names.covariates, *names.outcomes]))
    if (columns := fields(table)) is None or (is_pandas(table) and table.ndim != 2):
        raise TypeError(
            f"A RowModel takes a table with named columns, and this is a {type(table).__name__}. "
            f"Give a DataFrame, or a dict of the columns {wanted}."
        )
    frame = tidy(table if is_pandas(table) else _pandas().DataFrame(columns), wanted)
    if levels := [x for x in frame.index.names if x in wanted and x not in frame]:
        frame = frame.assign(**{x: frame.index.get_level_values(x) for x in levels})
    frame = frame.set_axis(spelled_as(frame.columns, wanted), axis=1)
    if lacking := [name for name in wanted if name not in frame]:
        roles = dict.fromkeys(names.covariates, "is a covariate") | {names.by: "names the groups"}
        cells = jax.tree.leaves(list(frame.head(10).itertuples(name=None)))
        is_lower = plain(lacking[0]) in map(plain, cells)
        advice = "Read the file with skiprows=, for its header is further down" * is_lower
        raise ValueError(
            f"The table has no column {lacking[0]!r}, which "
            f"{roles.get(lacking[0], 'the simulator returns')}. Its columns are "
            f"{list(frame.columns[:20])}. {advice or 'Rename one, here or in the model'}."
        )
    frame = frame[wanted][frame.notna().any(axis=1).to_numpy()].infer_objects()
    if not len(frame):
        raise ValueError("The table has no rows. Check the file, and any selection of rows.")
    return frame


def _has_codes(column: Any) -> bool:
    return hasattr(column, "cat")


def _is_text(column: Any) -> bool:
    return column.dtype.kind == "O" and not _has_codes(column)


def _codes(column: Any) -> Any:
    return column.cat.codes.where(column.notna()) if _has_codes(column) else column


def _typed(column: Any, is_covariate: bool, known: Sequence[Any] | None) -> Any:
    """With text as categories, and whole numbers as integers."""
    if known is not None:
        column = column.astype(object)
        if (is_new := column.notna() & ~column.isin(known)).any():
            raise ValueError(
                f"The column {column.name!r} has {column[is_new].iloc[0]!r} in "
                f"{_first(column, is_new)}. Use one of the fitted categories, {list(known)[:20]}."
            )
        return column.astype(_pandas().CategoricalDtype(known))
    if is_covariate and _is_text(column):
        with contextlib.suppress(ValueError, TypeError):  # Numbers may have been read as text.
            column = _pandas().to_numeric(column)
    if _is_text(column):
        _check_labels(column, is_covariate)
        column = column.astype("category")
    if is_covariate and _has_codes(column) and len(column.cat.categories) > MOST_CATEGORIES:
        raise ValueError(
            f"The covariate {column.name!r} has {len(column.cat.categories):,} categories, and the "
            f"limit is {MOST_CATEGORIES}. Make it the groups, or give it as numbers."
        )
    is_whole = column.dtype.kind == "f" and np.all((column % 1 == 0) & (column.abs() < 2**53))
    return column.astype(int) if is_whole else column


def _check_labels(column: Any, is_covariate: bool) -> None:
    """Refuses text whose categories would not be the ones that were meant."""
    if is_covariate and (fault := text_fault(column.name, column)):
        raise ValueError(f"In the table, {fault} {_AS_CATEGORY}")
    spellings: dict[str, Any] = {}
    for label in column.unique():
        usual = plain(unicodedata.normalize("NFKC", str(label))).rstrip(".")
        if is_covariate and re.match(r"\W*\d", usual):
            raise ValueError(
                f"The covariate {column.name!r} is text, such as {label!r}. If that is a quantity "
                f"or a date, give it as a plain number. {_AS_CATEGORY}"
            )
        if (other := spellings.setdefault(usual, label)) is not label:
            raise ValueError(
                f"The column {column.name!r} has both {other!r} and {label!r}. Spell them alike. "
                f"{_AS_CATEGORY}"
            )


def _check_outcome(column: Any) -> None:
    if column.isna().all():
        raise ValueError(f"The outcome {column.name!r} is empty. Check the file.")
    if _is_text(column):
        if fault := text_fault(column.name, column):
            raise ValueError(f"In the table, {fault}")
        if words := [x for x in column.dropna().unique() if isinstance(x, str) and x.isalpha()]:
            raise ValueError(
                f"The outcome {column.name!r} is text, and the simulator gives numbers. Say which "
                f"is 0, 1 and so on, with pandas.Categorical(column, categories={words[:12]})."
            )


def _numbers(frame: Any, names: Sequence[str]) -> np.ndarray:
    found = np.empty((len(frame), len(names)), jnp.result_type(float))
    for place, name in enumerate(names):
        try:
            values = as_array(_codes(frame[name])).astype(float)
        except ValueError as error:
            raise ValueError(f"The column {name!r} cannot be used. {error}") from None
        if (is_infinite := np.isinf(values)).any():
            where = _first(frame, is_infinite)
            raise ValueError(f"The column {name!r} is infinite in {where}. Give a number.")
        if complaint := lost_digits(values):
            raise ValueError(f"The column {name!r} {complaint}")
        found[:, place] = values
    return found
