"""What `infer` does with a `RowModel`, up to the start of the run."""

import dataclasses
import re
from typing import Any

import numpy as np
from jax import Array

from jaxabc._compiling import memory
from jaxabc._driver.checkpoints import own_run, require
from jaxabc._driver.driver import Driver
from jaxabc._model.drawing import from_prior
from jaxabc._model.identity import prior_difference
from jaxabc._model.probe import PROBE_SIZE, Probe
from jaxabc._model.row_model import RowModel, trace_levels
from jaxabc._model.space import TracedPrior
from jaxabc._numerics import random
from jaxabc._rows.checkpoint import Checkpoint
from jaxabc._rows.hierarchy import Hierarchy, values_on_host
from jaxabc._rows.rows import Names, Rows
from jaxabc._rows.run import RowRun
from jaxabc._rows.simulating import Simulator, entries_read, hyperparameters, simulator_for
from jaxabc._rows.steps import Problem
from jaxabc._simulating.resuming import check_same_model

_LEAST_BUDGET, _PRIOR_DRAWS = 5000, 4096
_SHARE_FOR_TRIALS, _MOST_TRIALS = 0.02, 512  # The latter for each parameter.


def start(
    key: Array, model: RowModel, table: Any, budget: int, found: Any, driver: Driver
) -> RowRun:
    """`found` is what `resume=` gave."""
    earlier = own_run(found, "infer with a RowModel", Checkpoint.read_from, Checkpoint)
    prior, names = trace_levels(model), Names.of(model)
    rows = Rows.of(table, names)
    if budget < (least := max(_LEAST_BUDGET, 2 * len(rows.groups))):
        raise ValueError(
            f"max_simulations is {budget:,}, and counts rows. Give at least {least:,}; "
            f"{max(500 * len(rows.groups), 100_000):,} would suit this table."
        )
    each = 6 * rows.covariates.itemsize * (prior.layout.size + len(names.covariates) + 4)
    memory.require_rows(budget, each, f"{budget:,} rows", "Lower max_simulations.", on_host=True)
    pairs = from_prior(random.fold(key, 3), prior.space, _PRIOR_DRAWS)
    values = values_on_host(prior.space, pairs)[0]
    typical = values[np.argmin(np.abs(pairs.argsort(0).argsort(0) - len(pairs) / 2).max(axis=1))]
    simulator = simulator_for(key, model, prior.layout.unravel(typical), rows, driver)
    # Rows that differ only in the last outcomes share the networks' work.
    rows = Rows.of(table, names._replace(outcomes=tuple(simulator.outcomes)))
    order = sorted(simulator.outcomes, key=lambda name: rows.frame[name].nunique())
    rows = Rows.of(rows.frame, names._replace(outcomes=tuple(order)))
    if earlier:
        _check_resumable(earlier, prior, simulator, rows, budget)
        done = dataclasses.replace(earlier, budget=budget)
    else:
        done = _first(key, prior, simulator, rows, budget, pairs, values)
    hierarchy = Hierarchy.of(prior, len(rows.labels))
    problem = Problem(prior, hierarchy, rows, done.read, pairs, budget, driver.check_time)
    return RowRun(key, simulator, problem, done)


def _first(
    key: Array,
    prior: TracedPrior,
    simulator: Simulator,
    rows: Rows,
    budget: int,
    pairs: np.ndarray,
    values: np.ndarray,
) -> Checkpoint:
    backend, is_read = simulator.backend, np.ptp(values, axis=0) > 0
    suspects = np.flatnonzero(is_read & hyperparameters(prior))
    count = int(np.clip(_SHARE_FOR_TRIALS * budget / (len(suspects) + 1), 8, _MOST_TRIALS))
    count -= count % backend.batch_size(count)
    chosen = random.generator(key).integers(len(rows.groups), size=count)
    points = np.hstack([values[:count], rows.covariates[chosen]])
    is_read[suspects] = entries_read(random.fold(key, 4), backend, points, suspects)
    spent = backend.model.num_trials + count * (len(suspects) + 1) * bool(len(suspects))
    return Checkpoint(
        rows=rows,
        read=np.flatnonzero(is_read).astype(np.int32),
        of_prior=Probe.at(prior.space, pairs[: 2 * PROBE_SIZE]),
        key_kind=backend.model.key_kind,
        budget=budget,
        findings=backend.model.findings,
        num_trials=spent,
        num_done=spent,
        num_failed=backend.model.num_failed_trials,
    )


def other_prior(prior: TracedPrior, done: Checkpoint) -> str | None:
    difference = prior_difference(prior, done.of_prior)
    return difference and re.sub(r"theta\[[01]\]\.", "", difference)


def _check_resumable(
    earlier: Checkpoint, prior: TracedPrior, simulator: Simulator, rows: Rows, budget: int
) -> None:
    backend, stored = simulator.backend, earlier.rows
    kind = earlier.key_kind
    require(kind == backend.model.key_kind, f"has keys of another kind ({kind})")
    require(earlier.budget <= budget, f"has a larger max_simulations, {earlier.budget:,}")
    dtype = earlier.of_prior.points.dtype
    require(dtype == rows.outcomes.dtype, f"is in {dtype}")
    is_same = stored.names == rows.names and stored.labels == rows.labels
    for name in "groups", "covariates", "outcomes":
        is_same &= np.array_equal(getattr(stored, name), getattr(rows, name), equal_nan=True)
    require(is_same, "is of another table")
    require(not (difference := other_prior(prior, earlier)), f"is of a model with {difference}")
    backend.model.remember(earlier.first_failure)
    if (probe := earlier.of_simulator) and backend.observed:
        check_same_model(backend, probe, backend.observed.summaries, probe.summaries)
