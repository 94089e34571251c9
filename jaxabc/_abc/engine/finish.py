"""The end of an iteration: weighting its acceptances into the next population."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._abc.engine.recycling import Recycled
from jaxabc._abc.engine.round import Accepted, Plan, Tally, is_complete, is_open, obstacle
from jaxabc._abc.engine.settings import Settings
from jaxabc._abc.engine.state import Info, Record, State
from jaxabc._densities.proposal import near_edge
from jaxabc._driver.reasons import StopReason, first_reason, is_tied
from jaxabc._numerics import batching, counter, linalg, weighted
from jaxabc.samplers import Population


def finish(settings: Settings, state: State, plan: Plan, tally: Tally) -> tuple[State, Info]:
    """The next state, and its description. A round that is not full only adds to the counts."""
    is_full = (tally.filled >= settings.num_particles) & (tally.stop_reason == 0)
    is_full &= ~plan.is_pilot & ~is_open(settings, plan, tally)
    kept, threshold, num_accepted, recycled = _nearest(settings, plan, tally)
    plan = plan._replace(recycled=recycled)

    weigh = partial(_log_prior_over_proposal, settings, plan, kept.points)
    log_ratios = batching.zeros_unless(is_full & ~plan.from_prior, weigh)
    log_ratios, log_evidence = _with_evidence(plan, tally, log_ratios, num_accepted)
    if settings.capacity > settings.num_particles:
        is_after_prior = (state.num_iterations == 1) & (recycled.places > 0)
        log_ratios = jnp.where(is_after_prior, _by_numbers(log_ratios, recycled), log_ratios)
    log_weights = weighted.normalise(log_ratios)

    iteration = state.num_iterations + 1
    population = Population(kept.points, log_weights, kept.summaries, kept.distances, iteration)
    record = _record(state.record, plan, tally, population, threshold, log_evidence)
    advanced = State(population, record, state.observed, plan.metric, tally.ledger, jnp.int32(0))
    advanced = advanced._replace(stop_reason=stopping_rule(settings, advanced))

    is_valid = is_full & jnp.isfinite(log_weights.max()) & ~jnp.isnan(log_weights).any()
    unchanged = partial(_without_population, settings, state, plan, tally, is_full)
    state = jax.lax.cond(is_valid, lambda: advanced, unchanged)
    return state, describe(settings, state)


class _Kept(NamedTuple):
    accepted: Accepted
    threshold: Array
    num_accepted: Array  # At that threshold, which with ties are more than are kept.
    recycled: Recycled


def _nearest(settings: Settings, plan: Plan, tally: Tally) -> _Kept:
    """A population's worth of acceptances."""
    size, accepted = settings.num_particles, tally.accepted

    def first() -> _Kept:
        kept = jax.tree.map(lambda x: x[:size], accepted)
        return _Kept(kept, plan.threshold, tally.filled, plan.recycled)

    def nearest() -> _Kept:
        distances = jnp.nan_to_num(accepted.distances, nan=jnp.inf)
        threshold = jnp.sort(distances)[size - 1]
        passes = distances <= threshold
        rows = batching.true_rows(passes, size)
        kept, count = jax.tree.map(lambda x: x[rows], accepted), passes.sum(dtype=jnp.int32)
        return _Kept(kept, threshold, count, plan.recycled.among(rows, passes))

    return (
        first() if settings.capacity == size else jax.lax.cond(tally.filled > size, nearest, first)
    )


def _log_prior_over_proposal(settings: Settings, plan: Plan, points: Array) -> Array:
    with linalg.exact_matmul():
        log_q = batching.over_devices(
            lambda q, x: q.log_prob(x), settings.devices, plan.proposal, points
        )
    return jax.vmap(settings.space.log_prob)(points) - log_q.astype(float)


def _with_evidence(
    plan: Plan, tally: Tally, log_ratios: Array, num_accepted: Array
) -> tuple[Array, Array]:
    """The ratios with those of the recycled particles, and the log evidence that they sum to."""
    size, recycled = len(log_ratios), plan.recycled
    inside = jnp.where(plan.from_prior, 1, tally.candidates[0] / tally.candidates[1])
    chance = inside * (num_accepted - recycled.places) / counter.as_float(tally.trials)
    log_unit = jnp.log(chance / size)
    is_recycled = jnp.arange(size) < recycled.places
    log_ratios = jnp.where(is_recycled, recycled.log_terms - log_unit, log_ratios)
    return log_ratios, jax.nn.logsumexp(log_ratios) + log_unit


def _by_numbers(log_ratios: Array, recycled: Recycled) -> Array:
    """With a mean of one in both samples. The prior's constant is in the fresh one alone."""
    is_recycled = jnp.arange(len(log_ratios)) < recycled.places
    old, new = (
        jax.nn.logsumexp(log_ratios, where=x) - jnp.log(x.sum())
        for x in (is_recycled, ~is_recycled)
    )
    return log_ratios - jnp.where(is_recycled, old, new)


def _record(
    last: Record,
    plan: Plan,
    tally: Tally,
    population: Population,
    threshold: Array,
    log_evidence: Array,
) -> Record:
    trials = counter.as_float(tally.trials)
    return Record(
        threshold=threshold,
        streak=1 + last.streak * (threshold == last.threshold),
        trials=tally.trials,
        acceptance_rate=(len(population.distances) - plan.recycled.places) / trials,
        earlier_acceptance_rate=last.acceptance_rate,
        failure_rate=tally.failed / trials,
        log_evidence=log_evidence,
        edge_share=_edge_share(plan, population),
    )


def _edge_share(plan: Plan, population: Population) -> Array:
    """The largest share of the weight by any bound of the proposal's support."""
    if (edges := near_edge(plan.proposal, population.particles)) is None:
        return jnp.zeros(())
    # The cap keeps one heavy particle at an edge from passing for a crowd.
    capped = jax.nn.softmax(jnp.minimum(population.log_weights, jnp.log(3 / len(edges))))
    return jnp.where(plan.from_prior, 0, jnp.sum(capped[:, None] * edges, axis=0).max())


def _without_population(
    settings: Settings, state: State, plan: Plan, tally: Tally, is_full: Array
) -> State:
    """The state after a pilot; or the last complete one, charged for a round that failed."""
    reason = obstacle(settings, plan, tally)
    on_plateau = (reason == StopReason.UNREACHABLE) & is_tied(state.population.distances)
    reason = first_reason(
        (plan.is_pilot & is_complete(settings, plan, tally), tally.stop_reason),
        (is_open(settings, plan, tally), StopReason.INTERRUPTED),
        (is_full, StopReason.INVALID_PROPOSAL),
        (on_plateau, StopReason.PLATEAU),
        (True, reason),
    )
    spent = tally.ledger
    charged = state.ledger._replace(simulations=spent.simulations, failures=spent.failures)
    ledger = jax.lax.cond(plan.is_pilot, lambda: spent, lambda: charged)
    return state._replace(ledger=ledger, stop_reason=reason)


def stopping_rule(settings: Settings, state: State) -> Array:
    """Whether the run ends with this population."""
    record, population, limits = state.record, state.population, settings.limits
    is_finished = settings.schedule.is_finished(record.threshold, record.streak)
    rates = jnp.array([record.acceptance_rate, record.earlier_acceptance_rate])
    spread = weighted.std(population.particles, population.weights)
    resolution = 8 * jnp.finfo(spread.dtype).eps * jnp.abs(population.particles[0]) + 1e-30
    return first_reason(
        (is_finished, StopReason.FINAL_THRESHOLD),
        (state.num_iterations >= limits.max_iterations, StopReason.MAX_ITERATIONS),
        (jnp.all(rates < limits.min_acceptance_rate), StopReason.MIN_ACCEPTANCE_RATE),
        (not settings.schedule.has_end and jnp.any(spread < resolution), StopReason.PRECISION),
    )


def describe(settings: Settings, state: State) -> Info:
    """Its particles are the leaves of the parameters."""
    population, record = state.population, state.record
    return Info(
        threshold=record.threshold,
        acceptance_rate=record.acceptance_rate,
        failure_rate=record.failure_rate,
        ess=weighted.ess(population.weights),
        particles=jax.vmap(settings.space.parameters)(population.particles),
        weights=population.weights,
        distances=population.distances,
        trial_words=record.trials,
        simulation_words=state.ledger.simulations,
    )
