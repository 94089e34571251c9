"""Simulation-based calibration (Talts et al. 2018)."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._abc import refine as refinement
from jaxabc._abc.algorithm import sequential
from jaxabc._amortised.network import Network, posterior_of
from jaxabc._amortised.trained import Amortised
from jaxabc._analysis.predictive import simulate_once
from jaxabc._analysis.ranks import DRAWS, Calibration, ranks_of
from jaxabc._compiling.cache import compiled
from jaxabc._compiling.flags import flags, is_outermost
from jaxabc._driver.arguments import whole_number
from jaxabc._driver.errors import RunError
from jaxabc._driver.reasons import StopReason
from jaxabc._findings import ABCWarning, warn
from jaxabc._model.absences import USUAL_SHARE
from jaxabc._model.arrays import as_tree
from jaxabc._model.identity import check_same_parameters
from jaxabc._model.model import Model, summarise
from jaxabc._model.space import Space, draw_parameters
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.batching import from_host
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import density
from jaxabc._results.simulations import draws_of, part
from jaxabc._simulating.design import points_of
from jaxabc._simulating.simulate import simulate
from jaxabc._simulating.stored import check_table

_DRAWS_TO_SEE_NAN = 32


@usual_settings()
def calibrate(
    key: Array,
    model: Model,
    num_datasets: int = 200,
    *,
    method: Callable[..., Any] | Amortised | None = None,
    refine: bool = True,
    at_once: int = 25,
    **options: Any,
) -> Calibration:
    """Runs the inference on data sets drawn from the model itself.

    Args:
        method: `jaxabc.infer`, or any function with its arguments that returns a posterior or a
            result. It runs on one data set after another, without its warnings; Ctrl-C returns
            those that are finished. Or what `amortise` returned, which takes seconds. By default
            the paper's samplers run, in one compiled call.
        refine: without a method, whether to judge the refined posterior or the particles.
        at_once: without a method, how many data sets one `jax.vmap` takes, which bounds memory.
        options: those of the method, or of `sample`. Give `max_simulations`, since every data set
            spends it. An amortised method takes only `simulations`: a table that it was not
            trained on, whose first rows serve as the data sets.
    """
    key, num_datasets = random.as_key(key), whole_number("num_datasets", num_datasets)
    if isinstance(method, Amortised):
        if unknown := list(options.keys() - {"simulations"}):
            raise TypeError(f"An amortised method is already trained. Leave out {unknown}.")
        traced = TracedModel(model, random.key_kind(key), True, needs_simulator=not options)
        return _of_trained(key, traced, num_datasets, method, **options)
    traced = TracedModel(model, random.key_kind(key), unconstrained=False)
    if method is not None:
        return _in_turn(key, traced, num_datasets, partial(method, **options))
    return _calibration(traced, *_all_at_once(key, traced, num_datasets, refine, at_once, options))


def _calibration(traced: TracedModel, ranks: Array, reasons: Array) -> Calibration:
    return Calibration(
        traced.prior.layout.unravel(ranks[:, :-1], cast=False), reasons, ranks[:, -1]
    )


def _in_turn(
    key: Array, traced: TracedModel, count: int, method: Callable[..., Any]
) -> Calibration:
    rows: list[tuple[Array, StopReason]] = []

    def finished() -> Calibration:
        ranks, reasons = zip(*rows, strict=True)
        return _calibration(traced, jnp.stack(ranks), jnp.array(reasons))

    @cache
    def is_nan_an_outcome() -> bool:
        """If it is usual in draws from the prior."""
        keys = random.split(random.fold(key, count), 2 * _DRAWS_TO_SEE_NAN, traced.key_kind)
        thetas = (draw_parameters(x, traced.prior.space) for x in keys[::2])
        data = map(partial(simulate_once, traced), keys[1::2], thetas)
        with_nan = sum(_has_some_nan(_values(traced, x)) for x in data)
        return with_nan >= USUAL_SHARE * _DRAWS_TO_SEE_NAN

    def is_usable(observed: Any) -> bool:
        values = _values(traced, observed)
        if traced.source.summary is None and _has_some_nan(values):
            return is_nan_an_outcome()
        return bool(np.isfinite(values).all())

    def one(key: Array) -> tuple[Array, StopReason]:
        truth, data, running, drawing, ties = random.split(key, 5, traced.key_kind)
        theta = draw_parameters(truth, traced.prior.space)
        observed = simulate_once(traced, data, theta)
        failed = jnp.full(traced.prior.layout.size + 1, jnp.nan)
        if not is_usable(observed):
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
        draws = getattr(found, "sample", found.resample)(drawing, DRAWS)
        return ranks_of(ties, draws, theta), reason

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


def _values(traced: TracedModel, data: Any) -> np.ndarray:
    """Flat, after any summary. A failed simulation has NaN."""
    found = np.nan if data is None else as_tree(summarise(traced.source, data))
    return np.concatenate([[], *map(np.ravel, jax.tree.leaves(found))], dtype=float)


def _has_some_nan(values: np.ndarray) -> bool:
    return 0 < np.isnan(values).sum() < len(values) and not np.isinf(values).any()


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
            draws = refinement.refine(refining, model, result).sample(drawing, DRAWS)
        else:
            draws = result.resample(drawing, DRAWS)
        ranks = jnp.where(result.num_iterations > 0, ranks_of(ties, draws, theta), jnp.nan)
        return ranks, result.stop_reason

    # Whole groups only: a remainder would be compiled a second time.
    groups = -(-count // whole_number("at_once", at_once))
    keys = random.split(key, groups * -(-count // groups)).reshape(groups, -1)
    chosen = flags() if is_outermost() else None
    batches = jax.jit(partial(jax.lax.map, jax.vmap(one)), compiler_options=chosen)(keys)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], batches)


def _of_trained(
    key: Array, traced: TracedModel, count: int, trained: Amortised, simulations: Any = None
) -> Calibration:
    check_same_parameters(traced.prior, trained._record.parameters)
    if simulations is None:
        drawing = random.fold(key, 0, traced.key_kind)
        simulations = simulate(drawing, traced.source, count, progress=False)
    check_table(simulations)
    points, is_allowed, findings = points_of(key, traced.prior, simulations.parameters)
    warn([x._replace(remedy="The ranks need not be uniform.") for x in findings], stacklevel=5)
    rows = np.flatnonzero(is_allowed)[:count]
    data = draws_of(part(simulations.data, slice(rows[-1] + 1)))
    flat = np.array([trained._flat_simulation(data[row]) for row in rows])
    shared = key, trained._network, trained._space, traced.prior.space
    ranks = from_host(_trained_ranks, 8, [np.arange(len(rows)), points[rows], flat], *shared)
    reasons = np.where(np.isnan(ranks[:, 0]), StopReason.INVALID_OBSERVED, trained.stop_reason)
    return _calibration(traced, jax.device_put(ranks), jax.device_put(reasons))


@compiled()
def _trained_ranks(key: Array, network: Network, own: Space, space: Space, *rows: Array) -> Array:
    def one(number: Array, point: Array, data: Array) -> Array:
        drawing, ties = random.split(random.fold(random.fold(key, 1), number))
        posterior, context = posterior_of(network, data)
        draws = density.sample_flow(drawing, jnp.arange(DRAWS), posterior, own)
        ranks = ranks_of(ties, draws, space.parameters(point))
        return jnp.where(jnp.isnan(context[0]), jnp.nan, ranks)

    return jax.vmap(one)(*rows)
