"""`synthetic_likelihood`: Markov chains on a likelihood that is estimated at every step."""

import numbers
import os
from typing import Any

import jax
from jax import Array

from jaxabc._abc.result import Result, read
from jaxabc._abc.unfinished import Unfinished
from jaxabc._driver.arguments import devices_of, whole_number
from jaxabc._driver.checkpoints import Resume, open_checkpoint, own_run
from jaxabc._driver.driver import Driver, Progress
from jaxabc._files.storage import Contents
from jaxabc._findings import warn
from jaxabc._model.model import Model, check_model
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.settings import usual_settings
from jaxabc._results.posterior import Posterior
from jaxabc._simulating.observing import observe
from jaxabc._synthetic.chains import Chains
from jaxabc._synthetic.estimator import METHODS
from jaxabc._synthetic.run import ChainsRun
from jaxabc._synthetic.warm_up import ChainOptions


@usual_settings()
def synthetic_likelihood(
    key: Array,
    model: Model,
    observed: Any,
    *,
    method: str = "gaussian",
    max_simulations: int = 1_000_000,
    num_chains: int = 4,
    simulations_per_step: int | None = None,
    shrinkage: float | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: Progress = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Resume = None,
) -> Posterior:
    """Bayesian synthetic likelihood. It starts from a short guided run, and tunes itself.

    Args:
        key: a JAX random key. The simulator gets keys of the same kind.
        model: the prior, the simulator and the summary.
        observed: the data, with the structure and shapes that the simulator returns.
        method: `"gaussian"` takes the summaries to be normal, and `"unbiased"` estimates that
            density without bias (Price et al. 2018). `"semiparametric"` estimates each summary's
            own distribution, and joins them by a Gaussian copula (An et al. 2020).
        max_simulations: a budget of simulator calls, which is never exceeded.
        num_chains: how many chains share the budget.
        simulations_per_step: for each chain. By default enough that the log likelihood has a
            noise of about 1, as far as the budget allows.
        shrinkage: from 0 to 1, how far each covariance is drawn towards the principal axes at the
            posterior's centre. By default 0, unless the chains would stick without it.
        mesh: a `jax.sharding.Mesh` over which to spread the simulations.
        progress: whether to show a progress bar. By default, in terminals and notebooks. Or a
            function, which is called now and then with the `num_simulations` so far.
        max_seconds: a limit on the time of this call, compilation apart.
        checkpoint: a file to which the run is written as it goes, and then the result.
        resume: a posterior or a file to go on from, or True for the checkpoint if it exists.

    Returns:
        The posterior, with its `r_hat` and `ess`; after Ctrl-C or `max_seconds`, that so far.

    Raises:
        RunError: if the chains could not start, or the simulator raised an exception.
    """
    check_model(model)
    key = random.as_key(key)
    traced = TracedModel(model, random.key_kind(key), unconstrained=True)
    options = _options(method, max_simulations, num_chains, simulations_per_step, shrinkage)
    devices = devices_of(mesh, traced.simulator is None)
    path, found = open_checkpoint(checkpoint, resume)
    stored = own_run(found, "synthetic_likelihood", _read, Chains, Result, Unfinished)
    with Driver(max_seconds, progress, path, devices, key) as driver:
        traced, data = observe(key, traced, observed, driver)
        data.check()
        posterior = driver.drive(ChainsRun(key, traced, data, options, stored, mesh, driver))
        posterior._record.keep(observed)
        driver.save(posterior)
    warn(posterior.diagnostics)
    return posterior


def _read(contents: Contents) -> Chains | Result | Unfinished | None:
    """Until the chains begin, the checkpoint is that of the guided run."""
    return Chains.read(contents) or read(contents)


def _options(method: str, budget: Any, chains: Any, size: Any, shrinkage: Any) -> ChainOptions:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from {list(METHODS)}.")
    if not (
        shrinkage is None or (isinstance(shrinkage, numbers.Real) and 0 <= float(shrinkage) <= 1)
    ):
        raise ValueError(f"shrinkage is {shrinkage!r}. Give a number from 0 to 1, or leave it out.")
    if method == "unbiased" and shrinkage:
        raise ValueError('Shrinkage would bias method="unbiased". Use method="gaussian" with it.')
    return ChainOptions(
        method,
        whole_number("max_simulations", budget),
        whole_number("num_chains", chains),
        None if size is None else whole_number("simulations_per_step", size),
        0 if method == "unbiased" else None if shrinkage is None else float(shrinkage),
    )
