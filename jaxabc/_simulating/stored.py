"""A user's table of simulations, summarised as a run's own would be."""

import contextlib
import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import Program
from jaxabc._driver.driver import Driver
from jaxabc._findings import Finding
from jaxabc._model.forms import in_form_of
from jaxabc._model.host_simulation import flat_data, flat_summaries
from jaxabc._model.labels import is_pandas
from jaxabc._model.observed import Observed, arrays_of
from jaxabc._model.simulation import map_draws
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._results.simulations import Simulations, draws_of, part, stacked
from jaxabc._simulating import observing
from jaxabc._simulating.design import points_of
from jaxabc._simulating.host.trials import MOST_TRIES
from jaxabc._simulating.table import Table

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
    key: Array, model: TracedModel, observed: Any, table: Any, driver: Driver, goes_on: bool
) -> tuple[TracedModel, Observed, UsersTable]:
    """Unless the run `goes_on`, the simulator is never called."""
    if not isinstance(table, Simulations):
        raise TypeError(
            f"simulations is a {type(table).__name__}. Give jaxabc.Simulations(parameters, data), "
            "or jaxabc.load(path) for a file."
        )
    points, is_allowed, findings = points_of(key, model.prior, table.parameters)
    if goes_on or model.simulator is not None:
        model, found = observing.observe(key, model, observed, driver)
    else:
        model, found = _observe(model, observed, table)
    found.check()
    flatten = _on_host if model.simulator is None else _compiled
    summaries = np.empty((len(table), found.layout.size), points.dtype)
    for first in range(0, len(table), _AT_ONCE):
        rows = slice(first, min(first + _AT_ONCE, len(table)))
        try:
            with np.errstate(over="ignore"):
                summaries[rows] = flatten(model, found, part(table.data, rows), rows.stop - first)
        except Exception as error:
            error.add_note(
                "This is in the table of simulations. Each of its data sets must be as the "
                "simulator returns it. If they are summaries already, give the model no summary."
            )
            raise
    order = random.generator(key).permutation(np.flatnonzero(is_allowed))
    return model, found, UsersTable(points[order], summaries[order], findings)


def _observe(model: TracedModel, observed: Any, table: Simulations) -> tuple[TracedModel, Observed]:
    model, source = copy.copy(model), model.source
    examples = [x for x in draws_of(part(table.data, slice(100))) if x is not None][:MOST_TRIES]
    is_one_row = is_pandas(observed) and observed.ndim == 2 and len(observed) == 1
    if is_one_row and is_pandas(table.data):
        observed = observed.iloc[0]
    if source.summary is None:
        return model, observing.unsummarised(source, in_form_of(observed, (examples or [None])[0]))
    found, hide, _ = observing.summarised(source, observed, iter(examples or [None]))
    model.form = model.form._replace(hide_gaps=hide)
    return model, found


def _on_host(model: TracedModel, observed: Observed, data: Any, count: int) -> np.ndarray:
    summary, form = model.source.summary, model.form._replace(is_batched=True)
    if not isinstance(data, list):
        if summary is not None and form.hide_gaps is None and _is_in_jax(summary, data):
            with contextlib.suppress(Exception):  # Then it takes one draw at a time.
                return flat_data(None, observed, form, jax.vmap(summary)(data), count)
        return flat_data(summary, observed, form, data, count)
    rows, found = draws_of(data), np.full((count, observed.layout.size), np.nan)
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
