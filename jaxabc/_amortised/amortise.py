"""`amortise`: train once, for the posterior of any data set."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._amortised.checkpoint import Checkpoint
from jaxabc._amortised.form import Form, find_form
from jaxabc._amortised.run import AmortiseRun
from jaxabc._amortised.state import State
from jaxabc._amortised.trained import Amortised
from jaxabc._driver.arguments import devices_of, whole_number
from jaxabc._driver.checkpoints import Resume, open_checkpoint, own_run, require
from jaxabc._driver.driver import Driver, Progress
from jaxabc._findings import warn
from jaxabc._model.drawing import from_prior
from jaxabc._model.labels import is_labelled
from jaxabc._model.model import Model, check_model
from jaxabc._model.probe import PROBE_SIZE, Probe
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.settings import usual_settings
from jaxabc._results.simulations import Simulations
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.design import points_of
from jaxabc._simulating.resuming import OTHER_SHAPES, check_same_model
from jaxabc._simulating.stored import UsersTable, check_table, rows_of_table
from jaxabc._summaries.structure import stated_kinds

_LEAST_BUDGET = 500
_OTHER_PRIOR = "The posteriors are for the table's distribution of parameters, and not the prior."


@usual_settings()
def amortise(
    key: Array,
    model: Model,
    *,
    max_simulations: int = 100_000,
    around: Iterable[Any] | None = None,
    simulations: Simulations | None = None,
    structure: str | Mapping[str, str] | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: Progress = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Resume = None,
) -> Amortised:
    """Trains a network that gives the posterior of any data set, with no further simulation.

    Args:
        key: a JAX random key. The simulator gets keys of the same kind.
        model: the prior and the simulator, which should give the longest data set that you have.
        max_simulations: a budget of simulator calls, which is never exceeded.
        around: a list of data sets. Four fifths of the budget then go where their posteriors lie.
            They may be shorter than the simulator's, and NaN marks a missing value.
        simulations: a table of draws from the prior to start from, which costs none of the budget.
            It is used alone if the model's simulator is None, or the budget is 0.
        structure: as for `infer`.
        mesh: a `jax.sharding.Mesh` over which to spread the simulations.
        progress: as for `infer`.
        max_seconds: a limit on the time of this call, compilation apart.
        checkpoint: a file to which the work is written as it goes, and then the result.
        resume: an earlier result or a file to go on from, or True for the checkpoint if it exists.
            The budget may be larger, and `around` another.

    Returns:
        The trained network; after Ctrl-C or `max_seconds`, that of the last complete round.

    Raises:
        RunError: if no round was completed, or the simulator raised an exception.
    """
    check_model(model)
    key, has_table, guides = random.as_key(key), simulations is not None, _data_sets(around)
    is_alone = has_table and (model.simulator is None or max_simulations == 0)
    budget = 0 if is_alone else whole_number("max_simulations", max_simulations)
    if not is_alone and budget < _LEAST_BUDGET:
        raise ValueError(f"max_simulations is {budget}. Give at least {_LEAST_BUDGET}.")
    if has_table:
        check_table(simulations)
    traced = TracedModel(model, random.key_kind(key), True, needs_simulator=not has_table)
    devices = devices_of(mesh, traced.simulator is None)
    path, found = open_checkpoint(checkpoint, resume)
    earlier = own_run(found, "amortise", Checkpoint.read, Checkpoint)
    with Driver(max_seconds, progress, path, devices, key) as driver:
        stand_in = simulations if is_alone else None
        traced, form = find_form(key, traced, driver, guides, stand_in, earlier and earlier.form)
        backend = Backend.of(traced, form.observed, driver)
        summary = model.summary if traced.simulator is None else traced.simulator.summary
        flat = _flat(guides, form, summary)
        kinds = stated_kinds(structure, form.observed.layout.leaf_names(""))
        table = None if simulations is None else _table(key, backend, simulations)
        start = earlier or _start(key, traced, form, table)
        if earlier:
            _check_resumable(earlier, backend, budget, table)
        trained = driver.drive(AmortiseRun(key, backend, budget, start, flat, table, kinds))
        driver.save(trained)
    warn(trained.diagnostics)
    return trained


def _data_sets(around: Any) -> list[Any]:
    if around is None:
        return []
    if isinstance(around, Mapping) or is_labelled(around) or not isinstance(around, Iterable):
        raise TypeError(
            f"around is a {type(around).__name__}. Give a list of data sets, such as [observed], "
            'or [rows for _, rows in table.groupby("subject")[columns]].'
        )
    if not (found := list(around)):
        raise ValueError("around is empty. Give some data sets, or leave it out.")
    return found


def _flat(data_sets: list[Any], form: Form, summary: Any) -> np.ndarray:
    found = np.empty((len(data_sets), form.observed.size), form.observed.summaries.dtype)
    for number, data in enumerate(data_sets):
        try:
            found[number] = form.read(data, summary)
        except (ValueError, TypeError) as error:
            error.add_note(f"This is in around[{number}]. Give around a list of whole data sets.")
            raise
    return found


def _table(key: Array, backend: Backend, simulations: Simulations) -> UsersTable:
    *design, findings = points_of(key, backend.model.prior, simulations.parameters)
    findings = [x._replace(remedy=_OTHER_PRIOR) for x in findings]
    return rows_of_table(key, backend, simulations, (*design, findings))


def _start(key: Array, model: TracedModel, form: Form, table: UsersTable | None) -> Checkpoint:
    return Checkpoint(
        form=form,
        state=State(num_failed=model.num_failed_trials),
        waiting=None,
        probe=Probe.at(model.prior.space, from_prior(key, model.prior.space, 2 * PROBE_SIZE)),
        key_kind=model.key_kind,
        num_given=len(table.points) if table else 0,
        num_trials=model.num_trials,
        first_failure=None,
        findings=model.findings + (table.findings if table else []),
    )


def _check_resumable(
    earlier: Checkpoint, backend: Backend, budget: int, table: UsersTable | None
) -> None:
    model, observed, probe = backend.model, backend.observed, earlier.probe
    assert observed is not None
    own = earlier.num_simulations - earlier.num_given
    require(earlier.key_kind == model.key_kind, f"has keys of another kind ({earlier.key_kind})")
    require(own <= budget, f"has {own:,} simulations, more than max_simulations")
    require(earlier.form.observed.layout.shapes == observed.layout.shapes, OTHER_SHAPES)
    if table or earlier.state.num_simulations < earlier.num_given:
        require(table and len(table.points) == earlier.num_given, "began with another table")
    model.remember(earlier.first_failure)
    stored, replays = earlier.form.observed.summaries, probe.key_data is not None
    typical = probe.summaries if replays else stored[None]
    check_same_model(backend, probe, stored, typical, replays=replays)
