"""`infer`: the posterior from raw data, in one call."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax import Array

from jaxabc._driver.arguments import devices_of, whole_number
from jaxabc._driver.checkpoints import Resume, open_checkpoint, own_run
from jaxabc._driver.driver import Driver, Progress
from jaxabc._findings import warn
from jaxabc._model.host import HostSimulator
from jaxabc._model.model import Model, check_model
from jaxabc._model.row_model import RowModel
from jaxabc._model.traced import TracedModel
from jaxabc._neural.guiding import guiding_points
from jaxabc._neural.learning import SummaryOptions
from jaxabc._neural.record import Checkpoint
from jaxabc._neural.run import InferRun
from jaxabc._numerics import random
from jaxabc._numerics.settings import usual_settings
from jaxabc._results.posterior import Posterior
from jaxabc._results.simulations import Simulations
from jaxabc._rows import starting
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.observing import observe
from jaxabc._simulating.stored import read_table
from jaxabc._summaries import features
from jaxabc._summaries.embedding import Encoder
from jaxabc._summaries.structure import stated_kinds

_LEAST_BUDGET = 200


@usual_settings()
def infer(
    key: Array,
    model: Model | RowModel,
    observed: Any,
    *,
    max_simulations: int = 100_000,
    simulations: Simulations | None = None,
    embedding: Callable[[Any], Any] | None = None,
    structure: str | Mapping[str, str] | None = None,
    without: str | Sequence[str] | None = None,
    guide: Posterior | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: Progress = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Resume = None,
) -> Posterior:
    """Learns summaries and their likelihood in rounds, each guided by the observed data.

    Args:
        key: a JAX random key. The simulator gets keys of the same kind.
        model: the prior and the simulator. If it has a summary, that stands for the data.
            With a `RowModel` it learns the likelihood of one row, and takes none of the five
            arguments from `simulations` to `guide`.
        observed: the data, with the structure that the simulator returns; or for a `RowModel`, a
            DataFrame. NaN marks a missing value, unless most simulations have it too.
        max_simulations: a budget of simulator calls, which is never exceeded. A `RowModel` needs
            about 500 for each row of the table.
        simulations: a table to start from, which costs none of the budget. It is used alone if
            the model's simulator is None, or the budget is 0.
        embedding: a JAX function from one data set to a vector, which joins the built-in
            statistics. If it is a pytree, such as an Equinox module, its floats are trained.
        structure: what the data are: a `"set"` of rows in no order, a `"series"` or an `"image"`.
            Or a dict of those, for some of the data's arrays. By default the simulations tell.
        without: features of the data to ignore, by the names that a misfit's finding gives them.
            With `resume` and the same budget, it takes no new simulation.
        guide: an earlier posterior of the same parameters, as from the first weeks of a series. It
            only chooses where to simulate first, and so its data are not counted twice.
        mesh: a `jax.sharding.Mesh` over which to spread the simulations.
        progress: whether to show a progress bar. By default, in terminals and notebooks. Or a
            function, which is called after each round with `num_simulations` and `num_failed`.
        max_seconds: a limit on the time of this call, compilation apart.
        checkpoint: a file to which the simulations are written as they come, and then the result.
        resume: a posterior or a file to go on from, or True for the checkpoint if it exists.

    Returns:
        The posterior; after Ctrl-C or `max_seconds`, that of the last complete round.

    Raises:
        RunError: if no round was completed, or the simulator raised an exception.
    """
    if isinstance(model, RowModel):
        if any(x is not None for x in (simulations, embedding, structure, without, guide)):
            raise TypeError(
                "A RowModel takes no simulations, embedding, structure, without or guide."
            )
        key, budget = random.as_key(key), whole_number("max_simulations", max_simulations)
        devices = devices_of(mesh, isinstance(model.simulator, HostSimulator))
        path, found = open_checkpoint(checkpoint, resume)
        with Driver(max_seconds, progress, path, devices, key) as driver:
            posterior = driver.drive(starting.start(key, model, observed, budget, found, driver))
            driver.save(posterior)
        warn(posterior.diagnostics)
        return posterior
    check_model(model)
    key, has_table = random.as_key(key), simulations is not None
    is_alone = has_table and (model.simulator is None or max_simulations == 0)
    budget = 0 if is_alone else whole_number("max_simulations", max_simulations)
    if not is_alone and budget < _LEAST_BUDGET:
        raise ValueError(f"max_simulations is {budget}. Give at least {_LEAST_BUDGET}.")
    traced = TracedModel(model, random.key_kind(key), True, needs_simulator=not has_table)
    if has_table and guide is not None:
        raise TypeError("A table guides the run by itself. Give simulations or guide, not both.")
    start = None if guide is None else guiding_points(key, traced.prior, guide)
    devices = devices_of(mesh, traced.simulator is None)
    path, found = open_checkpoint(checkpoint, resume)
    earlier = own_run(found, "infer", Checkpoint.read, Checkpoint)
    with Driver(max_seconds, progress, path, devices, key) as driver:
        if has_table and (is_alone or earlier is None):
            traced, data, earlier = read_table(
                key, traced, observed, simulations, driver, budget > 0, finds_absences=True
            )
        else:
            finds_absences = earlier is None or earlier.finds_absences
            traced, data = observe(key, traced, observed, driver, finds_absences)
            data.check()
        encoder = None if embedding is None else Encoder.of(embedding, data.layout, data.size)
        kinds = stated_kinds(structure, data.layout.leaf_names(""))
        options = SummaryOptions(encoder, kinds, features.named(without, data))
        backend = Backend.of(traced, data, driver)
        posterior = driver.drive(InferRun(key, backend, budget, earlier, options, start))
        posterior._record.keep(observed)
        driver.save(posterior)
    warn(posterior.diagnostics)
    return posterior
