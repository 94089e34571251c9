"""Simulation-based calibration (Talts et al. 2018)."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._algorithm import sequential
from jaxabc._analysis.predictive import simulate_data
from jaxabc._compiling.cache import compiled
from jaxabc._driver.stopping import RunError
from jaxabc._engine.options import whole_number
from jaxabc._engine.stopping import StopReason
from jaxabc._model.model import Model
from jaxabc._model.space import Space
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.layout import PyTree, ravel
from jaxabc._refine import refine as refinement
from jaxabc._results.diagnostics import ABCWarning

_DRAWS = 500


class Calibration(NamedTuple):
    """How the true parameters rank in their posteriors, over data sets drawn from the model.

    Attributes:
        ranks: in the prior's structure, the posterior mass below the truth. It is uniform on
            (0, 1) for a calibrated posterior, and NaN for a run that gave no population.
        stop_reasons: the number of each run's `StopReason`.
    """

    ranks: PyTree
    stop_reasons: Array

    def coverage(self, level: float = 0.9) -> PyTree:
        """The share of central intervals of this level that hold the truth."""

        def share(ranks: Array) -> Array:
            return jnp.sum(jnp.abs(ranks - 0.5) <= level / 2, 0) / jnp.sum(~jnp.isnan(ranks), 0)

        return jax.tree.map(share, self.ranks)


def calibrate(
    key: Array,
    model: Model,
    num_datasets: int = 200,
    *,
    method: Callable[..., Any] | None = None,
    refine: bool = True,
    at_once: int = 25,
    **options: Any,
) -> Calibration:
    """Runs the inference on data sets drawn from the model itself.

    Args:
        method: `jaxabc.infer`, or any function with its arguments that returns a posterior or a
            result. It runs on one data set after another, without its warnings; Ctrl-C returns
            those that are finished. By default the paper's samplers run, in one compiled call.
        refine: without a method, whether to judge the refined posterior or the particles.
        at_once: without a method, how many data sets one `jax.vmap` takes, which bounds memory.
        options: those of the method, or of `sample`. Give `max_simulations`, since every data set
            spends it.
    """
    key, num_datasets = random.as_key(key), whole_number("num_datasets", num_datasets)
    traced = TracedModel(model, random.key_kind(key), unconstrained=False)
    if method is not None:
        return _in_turn(key, traced, num_datasets, partial(method, **options))
    return _calibration(traced, *_all_at_once(key, traced, num_datasets, refine, at_once, options))


def _calibration(traced: TracedModel, ranks: Array, reasons: Array) -> Calibration:
    return Calibration(traced.prior.layout.unravel(ranks, cast=False), reasons)


def _in_turn(
    key: Array, traced: TracedModel, count: int, method: Callable[..., Any]
) -> Calibration:
    rows: list[tuple[Array, StopReason]] = []

    def finished() -> Calibration:
        ranks, reasons = zip(*rows, strict=True)
        return _calibration(traced, jnp.stack(ranks), jnp.array(reasons))

    def one(key: Array) -> tuple[Array, StopReason]:
        truth, data, running, drawing, ties = random.split(key, 5, traced.key_kind)
        theta = _from_prior(truth, traced.prior.space)
        observed = simulate_data(traced, data[None], [leaf[None] for leaf in theta])
        failed = jnp.full(traced.prior.layout.size, jnp.nan)
        observed = jax.tree.map(lambda x: x[0], observed)
        if not np.isfinite(traced.observe(observed).summaries).all():
            return failed, StopReason.INVALID_OBSERVED
        try:
            found = method(running, traced.source, observed)
        except RunError as error:
            if error.__cause__ is not None:  # The simulator's own exception.
                raise
            return failed, StopReason.ERROR
        reason = getattr(found, "stop_reason", StopReason.MAX_SIMULATIONS)
        if reason == StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        draws = getattr(found, "sample", found.resample)(drawing, _DRAWS)
        return _ranks(ties, draws, theta), reason

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ABCWarning)
        try:
            for each in random.split(key, count, traced.key_kind):
                rows.append(one(each))
        except KeyboardInterrupt:
            if not rows:
                raise
        except Exception as error:
            if not rows:
                raise
            raise RunError(
                f"Data set {len(rows) + 1} failed with {error!r}. The calibration of those before "
                "it is in this exception's `result`.",
                finished(),
            ) from error
    if len(rows) < count:
        message = f"calibrate was interrupted after {len(rows)} of {count} data sets."
        warnings.warn(message, ABCWarning, stacklevel=3)
    return finished()


def _all_at_once(
    key: Array, traced: TracedModel, count: int, refine: bool, at_once: int, options: Any
) -> tuple[Array, Array]:
    model, algorithm = traced.source, sequential(traced.source, **options)

    def one(key: Array) -> tuple[Array, Array]:
        truth, data, running, refining, drawing, ties = random.split(key, 6, traced.key_kind)
        theta = _from_prior(truth, traced.prior.space)
        result = algorithm.run(
            running, traced.data.unflatten(traced.simulator.simulate(data, theta))
        )
        if refine:
            draws = refinement.refine(refining, model, result).sample(drawing, _DRAWS)
        else:
            draws = result.resample(drawing, _DRAWS)
        ranks = jnp.where(result.num_iterations > 0, _ranks(ties, draws, theta), jnp.nan)
        return ranks, result.stop_reason

    # Whole groups only: a remainder would be compiled a second time.
    groups = -(-count // at_once)
    keys = random.split(key, groups * -(-count // groups)).reshape(groups, -1)
    batches = jax.jit(lambda keys: jax.lax.map(jax.vmap(one), keys))(keys)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], batches)


@compiled()
def _from_prior(key: Array, space: Space) -> list[Array]:
    # A Prior may leave a constraint to its log_prob.
    def is_outside(attempt: Array) -> Array:
        point = space.sample(random.fold(key, attempt))
        return jnp.isinf(space.log_prob(point)) & (attempt < 100_000)

    attempt = jax.lax.while_loop(is_outside, lambda i: i + 1, jnp.int32(0))
    return space.parameters(space.sample(random.fold(key, attempt)))


@compiled()
def _ranks(key: Array, draws: PyTree, theta: PyTree) -> Array:
    draws, true = ravel(draws, leading=1), ravel(theta)
    # Breaking ties at random keeps the ranks of discrete parameters uniform.
    tied = random.uniform(key, true.shape) * (jnp.sum(draws == true, axis=0) + 1)
    return (jnp.sum(draws < true, axis=0) + tied) / (_DRAWS + 1)
