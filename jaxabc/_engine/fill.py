"""Filling a population: propose a batch, simulate it, and keep its acceptances in draw order."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._distances import Metric
from jaxabc._engine.kernels import KERNELS
from jaxabc._engine.recycling import Recycled
from jaxabc._engine.settings import Settings
from jaxabc._engine.state import Ledger, Probe
from jaxabc._engine.stopping import StopReason, first_reason
from jaxabc._model.model import runs_on_host
from jaxabc._model.simulation import simulate_summaries
from jaxabc._numerics import batching, counts, linalg, random
from jaxabc.samplers import Proposal

# A proposal is given up when this many batches of it do not make one inside the support.
_MOST_REDRAWS = 2000


class Accepted(NamedTuple):
    points: Array
    summaries: Array
    distances: Array


class Round(NamedTuple):
    """An iteration under way."""

    key_data: Array  # Raw, because typed keys are slow to pass in and out of compiled code.
    proposal: Proposal
    from_prior: Array
    threshold: Array
    metric: Metric
    observed: Array
    wanted: Array
    accepted: Accepted
    filled: Array  # With the recycled particles.
    recycled: Recycled
    batches: Array
    trials: Array  # A count.
    failed: Array  # Trials that failed.
    candidates: Array  # Draws inside the support, and all draws.
    safe_point: Array  # Some point inside the support.
    ledger: Ledger
    stop_reason: Array


def _batch_key(round_: Round, purpose: int) -> Array:
    key = jax.random.wrap_key_data(round_.key_data, impl="threefry2x32")
    return random.fold(random.fold(key, round_.batches), purpose)


def obstacle(settings: Settings, round_: Round) -> Array:
    """Why no further batch should be simulated, if there is a reason."""
    trials = counts.as_float(round_.trials)
    calls = settings.repeats if runs_on_host(settings.model) else settings.calls_per_batch
    fresh = round_.filled - round_.recycled.places
    return first_reason(
        (round_.stop_reason != 0, round_.stop_reason),
        (
            round_.from_prior & (round_.failed >= trials) & (trials > 2000),
            StopReason.SIMULATOR_FAILS,
        ),
        (budget_left(settings, round_.ledger) < calls, StopReason.MAX_SIMULATIONS),
        (trials * settings.hopeless_rate > fresh + 2, StopReason.UNREACHABLE),
    )


def budget_left(settings: Settings, ledger: Ledger) -> Array:
    return counts.as_float(settings.budget - ledger.simulations)


def is_open(settings: Settings, round_: Round) -> Array:
    return (round_.filled < round_.wanted) & (obstacle(settings, round_) == 0)


def propose(settings: Settings, round_: Round, kind: str) -> tuple[Round, Array, Array]:
    """A batch of points inside the prior's support, and a simulator key for each."""
    space, size = settings.space, settings.batch_size // settings.repeats
    # A little more than is needed, so that a few draws outside rarely call for a second turn.
    spare = size + math.ceil(size / 16)
    key = _batch_key(round_, 0)
    # Under vmap this runs for finished members too, and their proposals may be anything.
    most_turns = jnp.where(is_open(settings, round_) | round_.from_prior, _MOST_REDRAWS, 0)

    def from_prior(key: Array) -> Array:
        return jax.vmap(space.sample)(random.split(key, spare))

    def from_proposal(key: Array) -> Array:
        with linalg.exact_matmul():
            points = jnp.asarray(round_.proposal.sample(key, spare), float)
        if points.shape != (spare, space.size):
            raise ValueError(
                f"proposal.sample(key, n) must have shape (n, {space.size}), "
                f"but for n = {spare} it has {points.shape}."
            )
        return points

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, found, turns = carry
        draws = jax.lax.cond(round_.from_prior, from_prior, from_proposal, random.fold(key, turns))
        draws = jax.lax.stop_gradient(draws)
        inside = jnp.isfinite(jax.vmap(space.log_prob)(draws))
        rank = found + batching.running_sum(inside)
        points = points.at[jnp.where(inside, rank - 1, size)].set(draws, mode="drop")
        return points, rank[-1], turns + 1

    points, found, turns = jax.lax.while_loop(
        lambda carry: (carry[1] < size) & (carry[2] < most_turns),
        turn,
        (jnp.tile(round_.safe_point, (size, 1)), jnp.int32(0), jnp.int32(0)),
    )
    is_stuck = (found < size) & is_open(settings, round_)
    round_ = round_._replace(
        candidates=round_.candidates
        + is_open(settings, round_) * jnp.array([found, turns * float(spare)], float),
        safe_point=points[0],
        stop_reason=jnp.where(is_stuck, int(StopReason.INVALID_PROPOSAL), round_.stop_reason),
    )
    keys = random.split(_batch_key(round_, 1), settings.batch_size, kind)
    return round_, keys, jnp.repeat(points, settings.repeats, axis=0)


def accept(
    settings: Settings, round_: Round, points: Array, summaries: Array, count: Array
) -> Round:
    """Keeps the acceptances among the first `count` simulations, until there are enough."""
    distances = settings.distance(round_.metric, summaries, round_.observed)
    if (settings.kernel, settings.repeats) == ("uniform", 1):
        passes = (distances <= round_.threshold) & jnp.isfinite(distances)
    else:
        # The general rule of Bornn et al. (2017). A draw keeps the nearest of its simulations.
        grouped = distances.reshape(-1, settings.repeats)
        heights = KERNELS[settings.kernel](jnp.where(grouped == 0, 0, grouped / round_.threshold))
        chances = jnp.nan_to_num(heights).mean(axis=1)
        passes = random.uniform(_batch_key(round_, 2), chances.shape) < chances
        nearest = jnp.argmin(jnp.nan_to_num(grouped, nan=jnp.inf), axis=1)
        rows = jnp.arange(len(grouped)) * settings.repeats + nearest
        points, summaries, distances = points[rows], summaries[rows], distances[rows]

    simulated = jnp.arange(len(passes)) < count // settings.repeats
    passes &= simulated
    rank = round_.filled + batching.running_sum(passes)
    is_trial = simulated & (rank - passes < round_.wanted)
    slots = jnp.where(passes & is_trial, rank - 1, settings.capacity)
    return round_._replace(
        accepted=jax.tree.map(
            lambda kept, new: kept.at[slots].set(new, mode="drop"),
            round_.accepted,
            Accepted(points, summaries, distances),
        ),
        filled=jnp.minimum(rank[-1], round_.wanted),
        batches=round_.batches + (count > 0),
        trials=counts.add(round_.trials, is_trial.sum()),
        failed=round_.failed + jnp.sum(is_trial & jnp.isnan(distances), dtype=float),
    )


def record(
    settings: Settings, ledger: Ledger, keys: Array, points: Array, summaries: Array, count: Array
) -> Ledger:
    """Enters the first `count` simulations of a batch."""
    failed = ~jnp.isfinite(summaries).all(axis=1) & (jnp.arange(len(points)) < count)
    rows = jnp.minimum(jnp.arange(len(ledger.probe.points)), count - 1)
    probe = Probe(
        jax.random.key_data(keys)[rows], points[rows], ledger.probe.log_prior, summaries[rows]
    )
    padding = (count > 0) * (settings.calls_per_batch - settings.batch_size)
    return Ledger(
        archive=ledger.archive.add(points, summaries, count),
        probe=jax.tree.map(partial(jnp.where, ledger.archive.size == 0), probe, ledger.probe),
        simulations=counts.add(ledger.simulations, count + padding),
        failures=counts.add(ledger.failures, failed.sum()),
    )


def absorb(
    settings: Settings, round_: Round, keys: Array, points: Array, summaries: Array, count: Array
) -> Round:
    ledger = record(settings, round_.ledger, keys, points, summaries, count)
    return accept(settings, round_, points, summaries, count)._replace(ledger=ledger)


def fill(settings: Settings, round_: Round, kind: str, most_batches: Array | None = None) -> Round:
    """Simulates until the round closes, or `most_batches` batches are done."""

    def goes_on(carry: tuple[Round, Array]) -> Array:
        is_due = True if most_batches is None else carry[1] < most_batches
        return batching.for_any_member(is_open(settings, carry[0])) & is_due

    def batch(carry: tuple[Round, Array]) -> tuple[Round, Array]:
        round_, done = carry
        round_, keys, points = propose(settings, round_, kind)
        wanted = is_open(settings, round_)
        # The branch also keeps the compiler from copying the simulator into each use of its output.
        summaries = jax.lax.cond(
            batching.for_any_member(wanted),
            partial(simulate_summaries, settings.model, settings.space, settings.devices),
            lambda *_: jnp.zeros((settings.batch_size, len(round_.observed))),
            keys,
            points,
        )
        count = jnp.int32(settings.batch_size) * wanted
        round_ = absorb(settings, round_, keys, points, jax.lax.stop_gradient(summaries), count)
        return round_, done + 1

    return jax.lax.while_loop(goes_on, batch, (round_, jnp.int32(0)))[0]
