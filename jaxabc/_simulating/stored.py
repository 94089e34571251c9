"""A user's table of simulations, summarised as a run's own would be."""

import contextlib
import copy
import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import Program
from jaxabc._driver.driver import Driver
from jaxabc._findings import Finding, finding
from jaxabc._model.forms import in_form_of
from jaxabc._model.host_simulation import flat_data, flat_summaries
from jaxabc._model.labels import fields, is_pandas, with_columns
from jaxabc._model.observed import Observed, arrays_of
from jaxabc._model.simulation import map_draws
from jaxabc._model.spreadsheets import naming_faults, tidy, without_empty_rows
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.layout import Layout
from jaxabc._results.simulations import Simulations, draws_of, part, stacked
from jaxabc._simulating import observing
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.design import points_of
from jaxabc._simulating.host.trials import MOST_TRIES
from jaxabc._simulating.resuming import is_other_simulator, spread
from jaxabc._simulating.table import Table
from jaxabc._simulating.table_checks import check_columns, without_repeats

_AT_ONCE = 1024


class UsersTable(NamedTuple):
    """The rows that the prior allows, in random order."""

    points: np.ndarray
    summaries: np.ndarray
    findings: list[Finding]

    @property
    def table(self) -> Table:
        return Table.of(self.points, self.summaries)


def read_table(
    key: Array,
    model: TracedModel,
    observed: Any,
    table: Any,
    driver: Driver,
    goes_on: bool,
    finds_absences: bool = False,
) -> tuple[TracedModel, Observed, UsersTable]:
    """Unless the run `goes_on`, the simulator is never called."""
    check_table(table)
    design = points_of(key, model.prior, table.parameters)
    if goes_on or model.simulator is not None:
        model, found = observing.observe(key, model, observed, driver, finds_absences)
    else:
        model, found = _observe(model, observed, table, finds_absences)
    found.check()
    return model, found, rows_of_table(key, Backend.of(model, found, driver), table, design)


def check_table(table: Any) -> None:
    if not isinstance(table, Simulations):
        raise TypeError(
            f"simulations is a {type(table).__name__}. Give jaxabc.Simulations(parameters, data), "
            "or jaxabc.load(path) for a file."
        )


def rows_of_table(key: Array, backend: Backend, table: Simulations, design: Any) -> UsersTable:
    """As the back end would give them. The `design` is from `points_of`."""
    model, observed, (points, is_allowed, findings) = backend.model, backend.observed, design
    assert observed is not None
    with naming_faults("table's data", table.data):
        summaries = flat_rows(model, observed, table)
        check_columns(summaries, observed, is_raw=model.source.summary is None)
    if _is_of_other_simulator(backend, table, summaries):
        findings.append(finding("table_not_from_simulator"))
    rows, repeats = without_repeats(points, summaries, np.flatnonzero(is_allowed))
    order = random.generator(key).permutation(rows)
    return UsersTable(points[order], summaries[order], findings + repeats)


def flat_rows(model: TracedModel, observed: Observed, table: Simulations) -> np.ndarray:
    flatten = _on_host if model.simulator is None else _compiled
    found = np.empty((len(table), observed.size), observed.summaries.dtype)
    for first in range(0, len(table), _AT_ONCE):
        rows = slice(first, min(first + _AT_ONCE, len(table)))
        try:
            with np.errstate(over="ignore"):
                found[rows] = flatten(model, observed, part(table.data, rows), rows.stop - first)
        except Exception as error:
            error.add_note(
                "This is in the table of simulations. Each of its data sets must be as the "
                "simulator returns it. If they are summaries already, give the model no summary."
            )
            raise
    return found


def _is_of_other_simulator(backend: Backend, table: Simulations, summaries: np.ndarray) -> bool:
    """By a replay of the first rows, if `simulate` made them. A host's calls would cost budget."""
    (kind, keys), model = table._keys or ("", ()), backend.model
    if model.simulator is None or kind != model.key_kind:
        return False
    given, layout = jax.tree.leaves(table.parameters), model.prior.layout
    if Layout.of(table.parameters, leading=1).shapes != layout.shapes:
        return False
    leaves = [x[: len(keys)].astype(dtype) for x, dtype in zip(given, layout.dtypes, strict=True)]
    replay = partial(backend.simulate, keys, leaves)
    return is_other_simulator(summaries[: len(keys)], replay, spread(summaries[:1000]), False)


def _observe(
    model: TracedModel, observed: Any, table: Simulations, finds_absences: bool
) -> tuple[TracedModel, Observed]:
    model, source = copy.copy(model), model.source
    examples = [x for x in draws_of(part(table.data, slice(100))) if x is not None][:MOST_TRIES]
    examples = examples or [None]
    with naming_faults("observed data", observed):
        observed = as_row(observed, examples[0])
        if source.summary is None:
            data, seen = in_form_of(observed, examples[0]), iter(examples)
            return model, observing.unsummarised(source, data, seen if finds_absences else None)
        found, hide, _ = observing.summarised(source, observed, iter(examples))
    model.form = model.form._replace(hide_gaps=hide)
    return model, found


def as_row(observed: Any, example: Any) -> Any:
    """Where a simulation is a row of named numbers, the observed data may be a table of one row."""
    if is_pandas(example) and not example.index.is_unique:
        return observed
    if not (row := fields(example)) or any(map(np.ndim, row.values())):
        return observed
    if is_pandas(observed) and observed.ndim == 2:
        if len(rows := without_empty_rows(tidy(observed), 1)) != 1:
            raise ValueError(f"The observed data have {len(rows)} rows, and a simulation has one.")
        return rows.iloc[0].rename(None)
    columns = with_columns(observed)
    if isinstance(columns, dict) and all(np.shape(x) == (1,) for x in columns.values()):
        return {name: np.asarray(x)[0] for name, x in columns.items()}
    return observed


def _on_host(model: TracedModel, observed: Observed, data: Any, count: int) -> np.ndarray:
    summary, form = model.source.summary, model.form._replace(is_batched=True)
    if not isinstance(data, list):
        if summary is not None and form.hide_gaps is None and _is_in_jax(summary, data):
            with contextlib.suppress(Exception):  # Then it takes one draw at a time.
                return flat_data(None, observed, form, jax.vmap(summary)(data), count)
        return flat_data(summary, observed, form, data, count)
    rows, found = draws_of(data), np.full((count, observed.size), np.nan)
    if there := [place for place, row in enumerate(rows) if row is not None]:
        each = form._replace(is_batched=False).to(summary) if summary else lambda row: row
        found[there] = flat_summaries(observed, form, [each(rows[i]) for i in there], len(there))
    return found


def _is_in_jax(summary: Any, data: Any) -> bool:
    return any(
        isinstance(x, Array) for x in jax.tree.leaves(summary(draws_of(part(data, slice(1)))[0]))
    )


def _compiled(model: TracedModel, observed: Observed, data: Any, count: int) -> np.ndarray:
    layout, data = model.data, stacked(data) if isinstance(data, list) else data
    batched = dataclasses.replace(layout, shapes=tuple((count, *x) for x in layout.shapes))
    arrays = arrays_of(data, batched, "simulated data", tuple((None, *x) for x in observed.axes))
    rows = [x.reshape(count, -1) for x in arrays]
    # An integer cannot carry its NaN through the summary.
    whole = [x for x, dtype in zip(rows, layout.dtypes, strict=True) if dtype.kind != "f"]
    has_failed = np.isnan(np.hstack([np.zeros((count, 1)), *whole])).any(axis=1, keepdims=True)
    if (summary := model.simulator.summary) is not None:
        pairs = zip(rows, summary.inputs, strict=True)
        rows = [np.where(has_failed, 0, x).astype(like.dtype) for x, like in pairs]
        # Every call has the same number of rows, and compiles once.
        padded = [np.resize(x, (_AT_ONCE, x.shape[1])) for x in rows]
        rows = [np.asarray(x)[:count] for x in _summarised(summary, padded)]
    return np.where(has_failed, np.nan, np.hstack(rows))


@compiled()
def _summarised(summary: Program, rows: list[Array]) -> list[Array]:
    def one(row: list[Array]) -> list[Array]:
        leaves = map(jnp.reshape, row, (x.shape for x in summary.inputs))
        return [x.ravel() for x in summary(list(leaves))]

    return map_draws(one, rows)
