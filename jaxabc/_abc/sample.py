"""`sample`: sequential ABC, run from the host."""

import os
from typing import Any, Unpack

from jax import Array

from jaxabc._abc.engine.options import Options, is_unconstrained, settle
from jaxabc._abc.engine.settings import Settings
from jaxabc._abc.result import Result, read
from jaxabc._abc.running.run import Run
from jaxabc._abc.unfinished import Unfinished
from jaxabc._driver.arguments import devices_of
from jaxabc._driver.checkpoints import Resume, open_checkpoint, own_run
from jaxabc._driver.driver import Driver, Progress
from jaxabc._driver.reasons import StopReason
from jaxabc._findings import Finding, warn
from jaxabc._model.model import Model, check_model, runs_on_host
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.settings import usual_settings
from jaxabc._simulating.observing import observe


@usual_settings()
def sample(
    key: Array,
    model: Model,
    observed: Any,
    *,
    progress: Progress = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Resume = None,
    **options: Unpack[Options],
) -> Result:
    """Draws a weighted sample from the ABC posterior.

    Args:
        key: a JAX random key. The simulator gets keys of the same kind.
        model: the prior, the simulator and the summary.
        observed: the data, with the structure and shapes that the simulator returns.
        sampler: a name, or an object from `jaxabc.samplers`. By default `"auto"`.
        num_particles: the size of the population. By default 1,000.
        thresholds: a decreasing sequence or a `Percentile`. By default they are chosen as the run
            goes, so as to use all of `max_simulations`.
        distance: a `Euclidean`, or a function `(simulated, observed) -> scalar` of summaries.
        max_simulations: a budget of simulator calls, which is never exceeded.
        max_iterations: by default 100, or the number of thresholds.
        min_acceptance_rate: stop when the acceptance rate is below this twice running. It is off
            unless nothing else would end the run; then 1.5%, or 5% for a `HostSimulator`.
        batch_size: simulations at a time. By default it suits the back end. It is halved
            until the run fits in memory.
        kernel: `"uniform"`, which accepts when distance <= threshold, or `"gaussian"` or
            `"epanechnikov"`, which accept at random with the threshold as their width.
        repeats: simulations of each draw, over which the kernel is averaged.
        keep_simulations: how many of the latest simulations the result keeps for `refine`.
        mesh: a `jax.sharding.Mesh` over which to spread the simulations and the weights.
        progress: whether to show a progress bar. By default, in terminals and notebooks. Or a
            function, which is called with each iteration's row of the history.
        max_seconds: a limit on the time of this call, compilation apart.
        checkpoint: a file to which the result is written after every iteration, and within one.
        resume: a result or a file to go on from, or True for the checkpoint if it exists.

    Returns:
        The last complete population, also after Ctrl-C or `max_seconds`.

    Raises:
        RunError: if no population was completed, or the simulator raised an exception.
    """
    check_model(model)
    key = random.as_key(key)
    traced = TracedModel(model, random.key_kind(key), is_unconstrained(options))
    path, found = open_checkpoint(checkpoint, resume)
    stored = own_run(found, "sample", read, Result, Unfinished)
    devices = devices_of(options.get("mesh"), runs_on_host(model))
    with Driver(max_seconds, progress, path, devices, key) as driver:
        traced, data = observe(key, traced, observed, driver)
        engine = settle(traced, data, options)
        data.check()
        run = Run(key, traced, data, engine, driver)
        if stored is not None:
            run.resume(stored)
        result = driver.drive(run)
    warn([*traced.findings, *_early_stop(engine.settings, result, options), *result.diagnostics])
    return result


def _early_stop(settings: Settings, result: Result, options: Options) -> list[Finding]:
    expected = {StopReason.FINAL_THRESHOLD}
    if not settings.schedule.has_end:
        expected |= {StopReason.MAX_SIMULATIONS, StopReason.MIN_ACCEPTANCE_RATE}
        expected |= {StopReason.PLATEAU, StopReason.PRECISION}
    if options.get("max_iterations"):
        expected.add(StopReason.MAX_ITERATIONS)
    if options.get("min_acceptance_rate"):
        expected.add(StopReason.MIN_ACCEPTANCE_RATE)
    early = f"The run stopped early, at threshold {result.threshold:.4g}."
    reason = result.stop_reason
    return [] if reason in expected else [Finding("stopped_early", early, reason.message)]
