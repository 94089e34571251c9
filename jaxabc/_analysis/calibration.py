"""Simulation-based calibration (Talts et al. 2018)."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._abc import refine as refinement
from jaxabc._abc.algorithm import sequential
from jaxabc._analysis.predictive import simulate_once
from jaxabc._compiling.cache import compiled
from jaxabc._compiling.flags import flags, is_outermost
from jaxabc._driver.arguments import whole_number
from jaxabc._driver.errors import RunError
from jaxabc._driver.reasons import StopReason
from jaxabc._findings import ABCWarning
from jaxabc._model.arrays import as_tree, is_traced
from jaxabc._model.model import Model, summarise
from jaxabc._model.space import draw_parameters
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.layout import PyTree, ravel
from jaxabc._numerics.settings import usual_settings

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

    @property
    def num_failed(self) -> Array:
        """Data sets for which there is no posterior."""
        ranks = jax.tree.leaves(self.ranks)[0]
        return jnp.isnan(ranks).reshape(len(ranks), -1).any(axis=1).sum()

    @usual_settings()
    def coverage(self, level: float = 0.9) -> PyTree:
        """The share of central intervals of this level that hold the truth.

        It warns if some runs failed, since it is the share of the others.
        """
        if not is_traced(level) and not np.all((np.asarray(level) > 0) & (np.asarray(level) <= 1)):
            raise ValueError(
                f"level is {level}. Give a share between 0 and 1, such as 0.9 for 90%."
            )
        if not is_traced(self) and (failed := int(self.num_failed)):
            reasons = np.asarray(self.stop_reasons)[np.isnan(ravel(self.ranks, leading=1)[:, 0])]
            warnings.warn(
                f"{failed} of {len(self.stop_reasons)} runs failed, and this coverage is of the "
                f"others alone. Most stopped by {StopReason(int(np.bincount(reasons).argmax()))}",
                ABCWarning,
                stacklevel=3,
            )

        def share(ranks: Array) -> Array:
            return jnp.sum(jnp.abs(ranks - 0.5) <= level / 2, 0) / jnp.sum(~jnp.isnan(ranks), 0)

        return jax.tree.map(share, self.ranks)


@usual_settings()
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
        theta = draw_parameters(truth, traced.prior.space)
        observed = simulate_once(traced, data, theta)
        failed = jnp.full(traced.prior.layout.size, jnp.nan)
        if observed is None or not all(
            np.isfinite(x).all()
            for x in jax.tree.leaves(as_tree(summarise(traced.source, observed)))
        ):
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
        warnings.warn(message, ABCWarning, stacklevel=4)
    return finished()


def _all_at_once(
    key: Array, traced: TracedModel, count: int, refine: bool, at_once: int, options: Any
) -> tuple[Array, Array]:
    model, algorithm = traced.source, sequential(traced.source, **options)

    def one(key: Array) -> tuple[Array, Array]:
        truth, data, running, refining, drawing, ties = random.split(key, 6, traced.key_kind)
        theta = draw_parameters(truth, traced.prior.space)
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
    groups = -(-count // whole_number("at_once", at_once))
    keys = random.split(key, groups * -(-count // groups)).reshape(groups, -1)
    chosen = flags() if is_outermost() else None
    batches = jax.jit(partial(jax.lax.map, jax.vmap(one)), compiler_options=chosen)(keys)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], batches)


@compiled()
def _ranks(key: Array, draws: PyTree, theta: PyTree) -> Array:
    draws, true = ravel(draws, leading=1), ravel(theta)
    # Breaking ties at random keeps the ranks of discrete parameters uniform.
    tied = random.uniform(key, true.shape) * (jnp.sum(draws == true, axis=0) + 1)
    return (jnp.sum(draws < true, axis=0) + tied) / (_DRAWS + 1)
