"""The start of a run, and the two ends of an iteration: fitting the proposal, and weighting."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._distances import Metric
from jaxabc._engine.archive import Archive
from jaxabc._engine.fill import Accepted, Round, accept, budget_left, obstacle
from jaxabc._engine.recycling import Recycled, recycle
from jaxabc._engine.settings import Settings
from jaxabc._engine.state import Info, Ledger, Probe, Record, State
from jaxabc._engine.stopping import StopReason, first_reason
from jaxabc._numerics import batching, counts, linalg, random, weighted
from jaxabc._proposals.base import near_edge
from jaxabc._thresholds import Outlook
from jaxabc.samplers import Population, Proposal

_PROBE_SIZE = 8


def _nans(*shape: int) -> Array:
    return jnp.full(shape, jnp.nan, float)


def start(settings: Settings, key: Array, observed: Array) -> tuple[State, Round]:
    """The state before any simulation, and the pilot: a round that accepts nothing."""
    size, d, k = settings.num_particles, settings.space.size, len(observed)
    zero, no_count = jnp.int32(0), jnp.asarray(counts.of(0))
    key_data = jnp.zeros((_PROBE_SIZE, *jax.random.key_data(key).shape), jnp.uint32)
    probe = Probe(key_data, _nans(_PROBE_SIZE, d), _nans(_PROBE_SIZE), _nans(_PROBE_SIZE, k))
    state = State(
        Population(_nans(size, d), _nans(size), _nans(size, k), _nans(size), zero),
        Record(jnp.full((), jnp.inf, float), zero, no_count, *_nans(5)),
        observed,
        settings.distance.initial(d),
        Ledger(Archive.empty(settings.archive_size, d, k), probe, no_count, no_count),
        first_reason((~jnp.isfinite(observed).all(), StopReason.INVALID_OBSERVED)),
    )
    shapes = jax.eval_shape(lambda: _proposal(settings, state.population, observed, _nans()))
    unused = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return state, _open(settings, state, random.fold(key, 0), unused, _nans(), state.metric, size)


def _proposal(
    settings: Settings, population: Population, observed: Array, delta: Array
) -> Proposal:
    population = population._replace(log_prior=jax.vmap(settings.space.log_prob))
    with linalg.exact_matmul():
        proposal = settings.sampler.propose(population, observed, delta)
    try:
        return jax.tree.map(
            lambda x: jax.lax.stop_gradient(jnp.array(x, jnp.result_type(x))), proposal
        )
    except TypeError as error:
        raise TypeError("A proposal must be a pytree of arrays, such as a NamedTuple.") from error


def _open(
    settings: Settings,
    state: State,
    key: Array,
    proposal: Proposal,
    threshold: Array,
    metric: Metric,
    wanted: Any,
) -> Round:
    rows, d = settings.capacity, settings.space.size
    return Round(
        key_data=jax.random.key_data(key),
        proposal=proposal,
        from_prior=state.num_iterations == 0,
        threshold=threshold,
        metric=metric,
        observed=state.observed,
        wanted=jnp.asarray(wanted, jnp.int32),
        accepted=Accepted(_nans(rows, d), _nans(rows, len(state.observed)), _nans(rows)),
        filled=jnp.int32(0),
        recycled=Recycled.none(settings.num_particles),
        batches=jnp.int32(0),
        trials=jnp.asarray(counts.of(0)),
        failed=jnp.zeros(()),
        candidates=jnp.zeros(2),
        safe_point=jnp.nan_to_num(state.ledger.probe.points[0]),
        ledger=state.ledger,
        stop_reason=state.stop_reason,
    )


def after_pilot(state: State, pilot: Round) -> State:
    return state._replace(ledger=pilot.ledger, stop_reason=pilot.stop_reason)


def _next_metric(settings: Settings, state: State) -> Metric:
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

    return jax.lax.cond(distance.is_due(state.num_iterations), estimate, lambda: state.metric)


def _is_tied(distances: Array) -> Array:
    return (distances.min() == distances.max()) & (distances[0] > 0)


def begin(settings: Settings, key: Array, state: State) -> Round:
    """Chooses the next metric, threshold and proposal."""
    population, record, archive = state.population, state.record, state.ledger.archive
    is_first = state.num_iterations == 0
    metric = _next_metric(settings, state)
    distances = settings.distance(metric, population.summaries, state.observed)
    # What a whole population takes, whether or not the last one had recycled particles.
    trials = settings.num_particles / record.acceptance_rate
    left = budget_left(settings, state.ledger)
    plan = settings.schedule.next(
        Outlook(record.threshold, record.repeats, population.distances, distances, trials, left)
    )
    threshold = plan.threshold.astype(float)
    remeasured = population._replace(distances=distances)
    proposal = _proposal(settings, remeasured, state.observed, threshold)
    wanted = jnp.where(plan.spends_budget & ~is_first, settings.capacity, settings.num_particles)
    key = random.fold(key, state.num_iterations + 1)
    stop_reason = first_reason(
        (state.done | is_first, state.stop_reason),
        (_is_tied(distances) & (not settings.schedule.has_end), StopReason.PLATEAU),
        (jnp.logical_not(plan.affordable), StopReason.MAX_SIMULATIONS),
    )
    round_ = _open(settings, state, key, proposal, threshold, metric, wanted)
    round_ = round_._replace(stop_reason=stop_reason)
    if settings.recycles:
        round_ = _with_survivors(state, round_)
    opening = jax.lax.cond(is_first, partial(_from_pilot, settings), lambda same: same, round_)
    # Taking the ledger from outside the branch saves a copy of the archive.
    archive = archive._replace(fresh=archive.fresh * is_first)
    return opening._replace(ledger=state.ledger._replace(archive=archive))


def _with_survivors(state: State, round_: Round) -> Round:
    rows, recycled = recycle(state, round_.threshold)
    last = state.population
    accepted = Accepted(last.particles[rows], last.summaries[rows], last.distances[rows])
    return round_._replace(accepted=accepted, filled=recycled.places, recycled=recycled)


def _from_pilot(settings: Settings, round_: Round) -> Round:
    """The first round. The pilot's draws are from the prior, so they are its first trials."""
    points, summaries = (rows[: settings.pilot] for rows in round_.ledger.archive[:2])
    distances = settings.distance(round_.metric, summaries, round_.observed)
    round_ = round_._replace(threshold=settings.schedule.first(distances).astype(float))
    if not settings.pilot:
        return round_
    stop_reason = first_reason(
        (round_.stop_reason != 0, round_.stop_reason),
        (jnp.isnan(distances).all(), StopReason.SIMULATOR_FAILS),
    )
    round_ = accept(settings, round_, points, summaries, jnp.int32(settings.pilot))
    return round_._replace(stop_reason=stop_reason)


def _nearest(round_: Round, size: int) -> tuple[Accepted, Array, Array]:
    """`size` particles, their threshold, and how many acceptances that threshold has."""
    if len(round_.accepted.distances) == size:
        return round_.accepted, round_.threshold, round_.filled
    distances = jnp.nan_to_num(round_.accepted.distances, nan=jnp.inf)
    threshold = jnp.where(round_.filled > size, jnp.sort(distances)[size - 1], round_.threshold)
    passes = distances <= threshold
    rows = batching.true_rows(passes, size)
    return jax.tree.map(lambda x: x[rows], round_.accepted), threshold, passes.sum()


def finish(settings: Settings, state: State, round_: Round) -> tuple[State, Info]:
    """Weights a full round into the next population. Any other round only adds to the counts."""
    size, space = settings.num_particles, settings.space
    (points, summaries, distances), threshold, num_accepted = _nearest(round_, size)

    def weigh() -> tuple[Array, Array]:
        with linalg.exact_matmul():
            log_q = batching.over_devices(
                lambda q, x: q.log_prob(x), settings.devices, round_.proposal, points
            )
            edges = near_edge(round_.proposal, points)
        if log_q.shape != (size,):
            raise ValueError(f"proposal.log_prob must map (n, d) to (n,), not to {log_q.shape}.")
        return log_prior - log_q.astype(float), edges

    # One call serves the particles and the probe, to compile the prior once.
    probe = round_.ledger.probe
    log_priors = jax.lax.stop_gradient(jax.vmap(space.log_prob)(jnp.vstack([points, probe.points])))
    log_prior, probe = log_priors[:size], probe._replace(log_prior=log_priors[size:])
    is_full = (round_.filled >= size) & (round_.stop_reason == 0)
    log_ratios, edges = jax.lax.cond(
        round_.from_prior | ~is_full,
        lambda: (jnp.zeros(size), jnp.zeros((size, 2 * space.size), bool)),
        weigh,
    )

    trials, recycled = counts.as_float(round_.trials), round_.recycled
    inside = jnp.where(round_.from_prior, 1, round_.candidates[0] / round_.candidates[1])
    log_unit = jnp.log(inside * (num_accepted - recycled.places) / size / trials)
    is_recycled = jnp.arange(size) < recycled.places
    log_ratios = jnp.where(is_recycled, recycled.log_terms - log_unit, log_ratios)
    log_weights = weighted.normalise(log_ratios)
    # The cap keeps one heavy particle at an edge from passing for a crowd.
    capped = jax.nn.softmax(jnp.minimum(log_weights, jnp.log(3 / size)))

    last = state.record
    record = Record(
        threshold=threshold,
        repeats=1 + last.repeats * (threshold == last.threshold),
        trials=round_.trials,
        acceptance_rate=(size - recycled.places) / trials,
        earlier_acceptance_rate=last.acceptance_rate,
        failure_rate=round_.failed / trials,
        log_evidence=jax.nn.logsumexp(log_ratios) + log_unit,
        edge_share=jnp.sum(capped[:, None] * edges, axis=0).max(),
    )
    population = Population(points, log_weights, summaries, distances, state.num_iterations + 1)
    ledger = round_.ledger._replace(probe=probe)
    advanced = State(population, record, state.observed, round_.metric, ledger, state.stop_reason)
    advanced = advanced._replace(stop_reason=stopping_rule(settings, advanced))

    reason = obstacle(settings, round_)
    on_plateau = (reason == StopReason.UNREACHABLE) & _is_tied(state.population.distances)
    reason = first_reason(
        (is_full, StopReason.INVALID_PROPOSAL), (on_plateau, StopReason.PLATEAU), (True, reason)
    )
    is_valid = is_full & jnp.isfinite(log_weights.max()) & ~jnp.isnan(log_weights).any()
    state = jax.lax.cond(is_valid, lambda: advanced, lambda: abandon(state, round_, reason))
    return state, describe(settings, state)


def abandon(state: State, round_: Round, reason: Array) -> State:
    """The last complete state, charged for an unfinished round."""
    spent = round_.ledger
    ledger = state.ledger._replace(simulations=spent.simulations, failures=spent.failures)
    return state._replace(ledger=ledger, stop_reason=reason)


def stopping_rule(settings: Settings, state: State) -> Array:
    """Whether the run ends with this population."""
    record, population = state.record, state.population
    rates = jnp.array([record.acceptance_rate, record.earlier_acceptance_rate])
    spread = weighted.std(population.particles, population.weights)
    resolution = 8 * jnp.finfo(spread.dtype).eps * jnp.abs(population.particles[0]) + 1e-30
    is_resolved = jnp.any(spread < resolution) & (not settings.schedule.has_end)
    return first_reason(
        (
            settings.schedule.is_finished(record.threshold, record.repeats),
            StopReason.FINAL_THRESHOLD,
        ),
        (state.num_iterations >= settings.max_iterations, StopReason.MAX_ITERATIONS),
        (jnp.all(rates < settings.min_acceptance_rate), StopReason.MIN_ACCEPTANCE_RATE),
        (is_resolved, StopReason.PRECISION),
    )


def describe(settings: Settings, state: State) -> Info:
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
