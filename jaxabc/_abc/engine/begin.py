"""The start of an iteration: its metric, its threshold and its proposal."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._abc.distance import Metric
from jaxabc._abc.engine.fill import accept
from jaxabc._abc.engine.recycling import Recycled, recycle, survivors
from jaxabc._abc.engine.round import Accepted, Plan, Tally, budget_left
from jaxabc._abc.engine.settings import Settings
from jaxabc._abc.engine.state import State
from jaxabc._abc.thresholds import Outlook, Step
from jaxabc._driver.reasons import StopReason, first_reason, is_tied
from jaxabc._numerics import batching, counter, random

_NEGLIGIBLE = 0.03  # Of a budget.


def begin(settings: Settings, key: Array, state: State) -> tuple[Plan, Tally]:
    """Opens the next round. A run's first is its pilot, if it has one."""
    is_first = state.num_iterations == 0
    is_pilot = is_first & (state.ledger.archive.size < settings.pilot)

    metric = _next_metric(settings, state, is_pilot)
    last = state.population
    distances = settings.distance(metric, last.summaries, state.observed)
    step = _next_step(settings, state, distances)
    tops_up = step.tops_up & ~is_first
    kept = (state.metric, last.distances), (metric, distances)
    metric, distances = jax.tree.map(partial(jnp.where, tops_up), *kept)
    last = last._replace(distances=distances)
    propose = partial(settings.sampler.propose, settings.space, last, state.observed)
    proposal = batching.zeros_unless(~is_first & ~state.done, partial(propose, step.threshold))

    size = settings.num_particles
    rows, recycled = recycle(state, step.threshold) if settings.recycles else Recycled.none(size)
    if settings.capacity > size:
        rows, recycled = survivors(state, step.threshold, tops_up, size - 1)
    plan = Plan(
        key_data=jax.random.key_data(random.fold(key, state.num_iterations + ~is_pilot)),
        is_pilot=is_pilot,
        from_prior=is_first,
        proposal=proposal,
        observed=state.observed,
        metric=metric,
        threshold=jnp.where(is_pilot, jnp.nan, step.threshold),
        wanted=jnp.where(step.spends_budget & ~is_first, settings.capacity, size).astype(jnp.int32),
        recycled=recycled,
    )
    left = budget_left(settings, state.ledger) / counter.as_float(settings.limits.budget)
    stop_reason = first_reason(
        (state.done | is_first, state.stop_reason),
        (is_tied(last.distances) & (not settings.schedule.has_end), StopReason.PLATEAU),
        (tops_up & (left < _NEGLIGIBLE), StopReason.MAX_SIMULATIONS),
    )
    tally = _opening_tally(settings, state, rows, recycled.places, stop_reason)
    return _from_pilot(settings, plan, tally)


def _next_metric(settings: Settings, state: State, is_pilot: Array) -> Metric:
    distance, population = settings.distance, state.population

    def estimate() -> Metric:
        metric = distance.fit(state.metric, state.ledger.archive.recent, state.observed)
        if not distance.adapt:
            return metric
        # Only the ratios of the scales change. Their level keeps the farthest particle where it
        # was, so that thresholds stay comparable and keep decreasing.
        farthest = distance(metric, population.summaries, state.observed).max()
        factor = population.distances.max() / farthest
        return distance.shrunk(metric, jnp.where(jnp.isfinite(factor) & (factor > 0), factor, 1))

    is_due = distance.is_due(state.num_iterations) & ~is_pilot
    return jax.lax.cond(is_due, estimate, lambda: state.metric)


def _next_step(settings: Settings, state: State, remeasured: Array) -> Step:
    record, distances = state.record, state.population.distances
    # What a whole population takes, whether or not the last one had recycled particles.
    trials = settings.num_particles / record.acceptance_rate
    left = budget_left(settings, state.ledger)
    outlook = Outlook(record.threshold, record.streak, distances, remeasured, trials, left)
    step = settings.schedule.next(outlook)
    return step._replace(threshold=step.threshold.astype(float))


def _opening_tally(
    settings: Settings, state: State, rows: Array | None, filled: Array, stop_reason: Array
) -> Tally:
    """With these rows of the last population in place."""

    def room(last: Array) -> Array:
        empty = jnp.full((settings.capacity, *last.shape[1:]), jnp.nan, float)
        return empty if rows is None else empty.at[: len(rows)].set(last[rows])

    last, archive = state.population, state.ledger.archive
    # The pilot's simulations count as the first iteration's.
    archive = archive._replace(fresh=archive.fresh * (state.num_iterations == 0))
    return Tally(
        accepted=Accepted(*map(room, (last.particles, last.summaries, last.distances))),
        filled=filled,
        batches=jnp.int32(0),
        trials=jnp.zeros(2, jnp.int32),
        failed=jnp.zeros(()),
        candidates=jnp.zeros(2),
        ledger=state.ledger._replace(archive=archive),
        stop_reason=stop_reason,
    )


def _from_pilot(settings: Settings, plan: Plan, tally: Tally) -> tuple[Plan, Tally]:
    """Iteration 1 takes its threshold from the pilot, and the pilot's draws as its first trials."""
    points, summaries = (rows[: settings.pilot] for rows in tally.ledger.archive[:2])

    def first(bare: Tally) -> tuple[Array, Tally]:
        distances = settings.distance(plan.metric, summaries, plan.observed)
        own = plan._replace(threshold=settings.schedule.first(distances).astype(float))
        if not settings.pilot:
            return own.threshold, bare
        stop_reason = first_reason(
            (bare.stop_reason != 0, bare.stop_reason),
            (jnp.isnan(distances).all(), StopReason.SIMULATOR_FAILS),
        )
        pilot = Accepted(points, summaries, distances)
        bare = accept(settings, own, bare, pilot, jnp.int32(settings.pilot))
        return own.threshold, bare._replace(stop_reason=stop_reason)

    # Leaving the ledger outside the branch saves a copy of the archive.
    threshold, opening = jax.lax.cond(
        plan.from_prior & ~plan.is_pilot,
        first,
        lambda bare: (plan.threshold, bare),
        tally._replace(ledger=None),  # type: ignore[arg-type]
    )
    return plan._replace(threshold=threshold), opening._replace(ledger=tally.ledger)
