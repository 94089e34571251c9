"""`rejection`: draws from the prior, or the rows of a table, accepted at one threshold."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._abc.distance import Distance, Euclidean, Metric, as_distance
from jaxabc._abc.engine.options import is_unconstrained, settle
from jaxabc._abc.from_table import Kept
from jaxabc._abc.result import Result
from jaxabc._abc.running import pieces
from jaxabc._abc.sample import sample
from jaxabc._compiling.cache import compiled
from jaxabc._driver.arguments import whole_number
from jaxabc._driver.driver import Driver
from jaxabc._driver.errors import RunError
from jaxabc._findings import ABCWarning
from jaxabc._model.model import Model
from jaxabc._model.observed import Observed
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random, scales
from jaxabc._numerics.settings import usual_settings
from jaxabc._results.simulations import Simulations
from jaxabc._simulating import stored

# No proposal is ever used, so the sampler is the one that is quickest to compile.
_SAMPLER = "componentwise"
_AT_ONCE = 1024
_UNCORRECTED = (
    "Rejection then gives the posterior under the table's own distribution; jaxabc.infer corrects "
    "for it."
)
_DRIVERS = "progress", "max_seconds", "checkpoint", "resume"


def rejection(
    key: Array,
    model: Model,
    observed: Any,
    threshold: float | None = None,
    *,
    simulations: Simulations | None = None,
    **options: Any,
) -> Result:
    """Rejection ABC: draws from the prior, accepted at one threshold.

    It takes the options of `sample`. With `kernel` and `repeats` it is the general form of Bornn
    et al. (2017), which accepts with the kernel's mean over several simulations.

    Args:
        threshold: with `simulations` it may be left out, to keep the `num_particles` nearest. By
            default those are 1% of the table, and at least 100.
        simulations: draws from the prior that are already made. All within the threshold are
            kept. If they are fewer than `num_particles`, the model's simulator makes up the rest,
            in at most `max_simulations` calls.
    """
    if simulations is not None:
        return _from_table(key, model, observed, threshold, simulations, options)
    if threshold is None:
        raise TypeError("rejection needs a threshold, or a table given as simulations=.")
    return sample(key, model, observed, thresholds=[threshold], sampler=_SAMPLER, **options)


@usual_settings()
def _from_table(
    key: Array, model: Model, observed: Any, threshold: Any, table: Simulations, options: Any
) -> Result:
    is_unconstrained({name: x for name, x in options.items() if name not in _DRIVERS})  # type: ignore[arg-type]
    if options.get("kernel", "uniform") != "uniform" or options.get("repeats", 1) != 1:
        raise ValueError("With simulations=, leave out kernel and repeats.")
    key = random.as_key(key)
    traced = TracedModel(model, random.key_kind(key), False, needs_simulator=False)
    with Driver() as driver:
        traced, data, rows = stored.read_table(key, traced, observed, table, driver, goes_on=False)
    distance = as_distance(options.get("distance"), data, False, len(rows.points))[0]
    metric, distances = _measured(distance, rows, data)
    wanted = options.get("num_particles")
    wanted = None if wanted is None else whole_number("num_particles", wanted)
    goes_on = threshold is not None and model.simulator is not None
    if threshold is None:
        nearest = np.sort(distances)[: wanted or max(len(distances) // 100, 100)]
        threshold = np.nanmax(nearest, initial=0)
    within = Kept.of_table(rows.points, rows.summaries, distances, threshold)
    concerns = [
        f"{x.message} {_UNCORRECTED}" if x.code == "table_not_from_prior" else str(x)
        for x in rows.findings
    ]

    missing = (wanted or 1000) - within.size
    if goes_on and missing > 0 and options.get("max_simulations") != 0:
        try:
            within += _more(key, model, observed, threshold, missing, distance, metric, options)
        except RunError as error:
            if error.__cause__ is not None:  # The simulator's own exception.
                raise
            concerns.append(f"No particle was added to the table's. {error}")
    if within.size < 2:
        raise ValueError(
            f"{within.size} of the table's {len(distances):,} simulations lie within the "
            f"threshold, and {within.failures:,} failed. Leave the threshold out, to keep the "
            "nearest ones."
        )
    if within.size < (wanted or 0):
        concerns.append(f"Only {within.size:,} simulations lie within the threshold.")
    own: Any = {"distance": options.get("distance"), "thresholds": [float(threshold)]}
    engine = settle(traced, data, own | {"sampler": _SAMPLER, "num_particles": within.size})
    result = within.result(traced, data, engine, metric, threshold)
    if concerns := list(filter(None, [*concerns, result.warning])):
        warnings.warn(" ".join(concerns), ABCWarning, stacklevel=4)
    return result


def _measured(
    distance: Distance, rows: stored.UsersTable, data: Observed
) -> tuple[Metric, np.ndarray]:
    metric = distance.initial(rows.points.shape[1])
    if distance.has_pilot:
        metric = _fit(
            distance, metric, rows.points[:16_384], rows.summaries[:16_384], data.summaries
        )
    padded = np.pad(
        rows.summaries, [(0, -len(rows.points) % _AT_ONCE), (0, 0)], constant_values=np.nan
    )
    blocks = np.split(padded, len(padded) // _AT_ONCE)
    found = [np.asarray(pieces.measure(distance, metric, x, data.summaries)) for x in blocks]
    return metric, np.concatenate(found)[: len(rows.points)]


@compiled()
def _fit(
    distance: Distance, metric: Metric, points: Array, summaries: Array, observed: Array
) -> Metric:
    def recent(most: int | None = None, least: int = 0) -> scales.Pairs:
        return scales.Pairs(points, summaries, jax.numpy.isfinite(summaries).all(axis=1))

    return distance.fit(metric, recent, observed)


def _more(
    key: Array,
    model: Model,
    observed: Any,
    threshold: Any,
    size: int,
    distance: Distance,
    metric: Metric,
    options: Any,
) -> Result:
    """Further particles, at the table's scale."""
    if distance.learn:
        raise ValueError(
            "A learned distance cannot go on from a table. Give max_simulations=0 to use the table "
            "alone, or use jaxabc.infer."
        )
    fixed = {} if distance.function else {"distance": Euclidean(np.asarray(metric.scale))}
    options = options | fixed | {"num_particles": max(size, 2)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ABCWarning)  # The whole sample is judged.
        key = random.fold(key, 2**30, random.key_kind(key))  # The table may have used the key.
        return rejection(key, model, observed, float(threshold), **options)
