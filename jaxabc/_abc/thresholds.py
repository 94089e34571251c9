"""Schedules: the rules that give each iteration its threshold."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Runs start by accepting half of their draws, and end at a few in a hundred.
_TYPICAL_RATE = 1 / 8


class Outlook(NamedTuple):
    """What a schedule knows of the last iteration."""

    threshold: Array
    streak: Array  # Iterations in a row at that threshold.
    distances: Array  # Of the particles, as they were accepted.
    remeasured: Array  # The same under the metric of the next iteration.
    num_trials: Array
    budget_left: Array


class Step(NamedTuple):
    threshold: Array
    # Whether to simulate to the end of the budget, and then keep the nearest particles.
    spends_budget: Array | bool = False
    # Whether that is too little for a population, and adds to the last one under its metric.
    tops_up: Array | bool = False


def _percentile(pilot: Array, level: float) -> Array:
    """Of the simulations that did not fail."""
    return jnp.sort(pilot)[(level / 100 * (jnp.isfinite(pilot).sum() - 1)).astype(int)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fixed:
    values: Any
    needs_pilot = False
    typical_rate = _TYPICAL_RATE
    has_end = True

    def first(self, pilot: Array) -> Array:
        return jnp.asarray(self.values, float)[0]

    def next(self, last: Outlook) -> Step:
        return Step(jnp.asarray(self.values, float)[self._done(last.threshold, last.streak)])

    def is_finished(self, threshold: Array, streak: Array) -> Array:
        return self._done(threshold, streak) == len(self.values)

    def _done(self, threshold: Array, streak: Array) -> Array:
        # By value, not by iteration, so that a resumed run may list all thresholds or the new ones.
        values = jnp.asarray(self.values, float)
        return jnp.sum(values > threshold) + jnp.minimum(streak, jnp.sum(values == threshold))


@dataclasses.dataclass(frozen=True)
class Percentile:
    """The paper's rule: each threshold is a percentile of the last iteration's distances.

    Rejected draws count too. Where the percentile is not below the last threshold, the next is
    0.95 times the last.

    Attributes:
        percentile: between 0 and 100.
        initial: the first threshold. By default the percentile of the pilot's distances.
        final: the last threshold. The rule never goes below it, and the run ends there.
    """

    percentile: float
    initial: float | None = None
    final: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.percentile < 100:
            raise ValueError(f"The percentile is {self.percentile}. Give one between 0 and 100.")
        _check([value for value in (self.initial, self.final) if value is not None])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ByPercentile:
    level: Any
    initial: Any
    final: Any

    @property
    def needs_pilot(self) -> bool:
        return self.initial is None

    @property
    def typical_rate(self) -> float:
        return min(self.level / 100, _TYPICAL_RATE)

    @property
    def has_end(self) -> bool:
        return self.final is not None

    def first(self, pilot: Array) -> Array:
        first = _percentile(pilot, self.level) if self.initial is None else self.initial
        return jnp.maximum(first, self._floor)

    def next(self, last: Outlook) -> Step:
        # A percentile below the threshold lies among the accepted distances, so these and the
        # number of trials give it exactly.
        ordered = jnp.sort(last.distances)
        rank = self.level / 100 * (last.num_trials - 1)
        percentile = jnp.interp(rank, jnp.arange(len(ordered), dtype=float), ordered, right=jnp.inf)
        fallback = 0.95 * jnp.where(jnp.isfinite(last.threshold), last.threshold, ordered[-1])
        threshold = jnp.where(percentile < last.threshold, percentile, fallback)
        return Step(jnp.maximum(threshold, self._floor))

    def is_finished(self, threshold: Array, streak: Array) -> Array:
        return threshold <= self._floor

    @property
    def _floor(self) -> Array:
        return jnp.asarray(0 if self.final is None else self.final, float)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Automatic:
    """Quantiles of the particles' distances, with a last step sized to use up the budget."""

    needs_pilot = True
    typical_rate = _TYPICAL_RATE
    has_end = False

    def first(self, pilot: Array) -> Array:
        return _percentile(pilot, 50)

    def next(self, last: Outlook) -> Step:
        # Larger steps while draws are easily accepted.
        share = jnp.clip(0.1 * last.num_trials / len(last.distances), 0.15, 0.35)
        # Keeping a share of the particles costs about num_trials / share, and less if the
        # proposal improves. A step is the last if it would leave too little for another.
        spends_budget = last.budget_left < 3.5 * last.num_trials / share
        with_margin = 1.6 * last.num_trials / last.budget_left
        share = jnp.where(spends_budget, jnp.minimum(with_margin, 0.9), share)
        threshold = _keeping(share, last.remeasured)
        cost = last.num_trials / jnp.mean(last.remeasured <= threshold)
        tops_up = ~(1.1 * cost <= last.budget_left)
        # Then the survivors need only be joined by enough others to make up their number.
        threshold = jnp.where(
            tops_up, _keeping(1 / (1 + 1 / with_margin), last.distances), threshold
        )
        return Step(threshold, spends_budget | tops_up, tops_up)

    def is_finished(self, threshold: Array, streak: Array) -> Array:
        return threshold <= 0


def _keeping(share: Array, distances: Array) -> Array:
    """The threshold that keeps this share of the particles, and never all."""
    ordered = jnp.sort(distances)
    # With tied distances the quantile can be the largest of them, which is no step.
    below_largest = jnp.max(jnp.where(ordered < ordered[-1], ordered, 0))
    threshold = jnp.minimum(ordered[(share * len(ordered)).astype(int)], below_largest)
    # The margin keeps ties on the right side of the threshold however they are rounded.
    return threshold * (1 + 4 * jnp.finfo(threshold.dtype).eps)


Schedule = Fixed | _ByPercentile | Automatic


def as_schedule(thresholds: Any) -> Schedule:
    if thresholds is None:
        return Automatic()
    if isinstance(thresholds, Percentile):
        numbers = dataclasses.astuple(thresholds)
        return _ByPercentile(*(None if x is None else np.float64(x) for x in numbers))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(thresholds)):
        return Fixed(jnp.atleast_1d(jnp.asarray(thresholds, float)))
    try:
        values = np.atleast_1d(np.asarray(thresholds, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size:
        raise ValueError(
            f"thresholds is {thresholds!r}. Give a decreasing sequence of numbers or a "
            "jaxabc.Percentile, or leave it out to have them chosen."
        )
    _check(values)
    return Fixed(values)


def _check(values: Any) -> None:
    values = np.asarray(values, float)
    if not np.all(values >= 0):
        raise ValueError(f"The thresholds {values.tolist()} must be zero or positive numbers.")
    if np.any(values[1:] > values[:-1]):
        raise ValueError(f"The thresholds {values.tolist()} rise. Give them in decreasing order.")
