"""`impute`: hidden states, forecasts and missing readings."""

import os
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._abc.result import Result
from jaxabc._compiling import memory
from jaxabc._driver.arguments import whole_number
from jaxabc._driver.checkpoints import Resume, open_checkpoint, own_run
from jaxabc._driver.driver import Driver, Progress
from jaxabc._driver.errors import keeping
from jaxabc._findings import warn
from jaxabc._imputing import checks
from jaxabc._imputing.entries import Entries
from jaxabc._imputing.learning import learn
from jaxabc._model.model import Model, check_model
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.layout import PyTree
from jaxabc._numerics.settings import usual_settings
from jaxabc._results.posterior import Posterior
from jaxabc._results.simulations import Simulations
from jaxabc._results.statistics import parameters_from
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.simulate import tabulate

_LEAST_BUDGET, _LEAST_DRAWS = 200, 2000
_CHECKED_ENTRIES, _HELD = 20_000, (25, 200)  # The latter are simulations.
_BYTES_FOR_AN_ENTRY = 48  # A simulation is held in several forms.


@usual_settings()
def impute(
    key: Array,
    model: Model,
    posterior: Posterior | Result,
    observed: Any,
    n: int,
    *,
    max_simulations: int = 20_000,
    progress: Progress = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Resume = None,
) -> PyTree:
    """`n` whole data sets that agree with the observed one, with a draw in place of each NaN.

    It simulates from the posterior, and learns how each missing entry depends on the parameters and
    on the other entries. Every data set has its own draw of the parameters. It warns if the data
    are unlike the simulations, if its intervals miss too often on fresh ones, or if it needs more.

    Args:
        key: a JAX random key.
        model: it may run longer than the fitted one, or return more. Its parameters are matched
            with the posterior's as in `predict`. Its summary is not used.
        posterior: from a fit to these data. It is not updated.
        observed: in the shape of what the simulator returns, with at most 5,000 entries. A single
            NaN may stand for a whole array.
        n: the number of data sets.
        max_simulations: a budget of simulator calls, which is never exceeded.
        progress: as for `simulate`.
        max_seconds: a limit on the time spent simulating. After that, or after Ctrl-C, it learns
            from the simulations so far.
        checkpoint: a file to which the simulations are written as they come.
        resume: such a file, or True for the checkpoint if it exists. It needs the same key, model
            and posterior. The observed data and `n` may change, and the budget may grow.

    Returns:
        The simulator's structure, with a leading axis over the data sets.
    """
    check_model(model)
    key, n = random.as_key(key), whole_number("n", n)
    if (budget := whole_number("max_simulations", max_simulations)) < _LEAST_BUDGET:
        raise ValueError(f"max_simulations is {budget}. Give at least {_LEAST_BUDGET}.")
    simulating, choosing, learning, checking, drawing, filling = random.split(key, 6)
    raw = model.replace(summary=None)
    traced = TracedModel(raw, random.key_kind(key), unconstrained=False, may_be_fixed=True)
    thetas = parameters_from(random.split(drawing), traced.prior, posterior, max(n, _LEAST_DRAWS))
    path, found = open_checkpoint(checkpoint, resume)
    stored = own_run(found, "impute", Simulations._read, Simulations)
    with Driver(max_seconds, progress, path, key=key) as driver:
        traced, entries = Entries.read(simulating, traced, observed, driver)
        each, what = _BYTES_FOR_AN_ENTRY * len(entries.names), "So many simulations and draws"
        memory.require_rows(budget + n, each, what, "Lower max_simulations or n.", on_host=True)
        count, backend = budget - traced.num_trials, Backend.of(traced, None, driver)
        leaves = parameters_from(random.split(choosing), traced.prior, posterior, count)
        table, stopped = tabulate(simulating, backend, leaves, count, stored)
        driver.describe(lambda: "learning")
        with keeping(lambda: table):
            entries, values = entries.simulated(table)
            most_held = np.clip(_CHECKED_ENTRIES // entries.is_missing.sum(), *_HELD)
            held, values = np.split(values, [min(values.shape[1] // 10, most_held)], axis=1)
            imputers = learn(learning, values, entries.variables, entries.is_missing)
            given = entries.given(thetas)
            filled = imputers.fill(filling, given)
            usable = held.shape[1] + values.shape[1]
            findings = [
                *traced.findings,
                *checks.few_simulations(imputers, entries, usable),
                *checks.of_simulations(len(table), usable, stopped),
                *checks.unlike_data(imputers.estimates.ranks, entries, values, given),
                *checks.poor_coverage(checking, imputers, entries, held),
                *checks.large_error(entries, filled),
            ]
    warn(findings)
    data = entries.as_data(filled[:, :n])
    return data if traced.simulator is None else jax.device_put(data)
