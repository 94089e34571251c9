"""The inner loop of an iteration: propose, simulate, and keep the acceptances in draw order."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._abc.engine.round import Accepted, Plan, Tally, is_open
from jaxabc._abc.engine.settings import Batches, Settings
from jaxabc._abc.engine.state import Ledger
from jaxabc._driver.reasons import StopReason
from jaxabc._model.probe import HOST_PROBE_SIZE, PROBE_SIZE, Probe
from jaxabc._model.simulation import simulate_summaries
from jaxabc._numerics import batching, counter, linalg, random

# A proposal is given up when this many batches of it do not make one inside the support.
_MOST_REDRAWS = 2000


def fill(
    settings: Settings, batches: Batches, plan: Plan, tally: Tally, most: Array | None = None
) -> Tally:
    """Simulates until the round closes, or `most` more batches are done."""

    def batch(carry: tuple[Tally, Array]) -> tuple[Tally, Array]:
        tally, done = carry
        tally, keys, points = propose(settings, batches, plan, tally)
        is_wanted = is_open(settings, plan, tally)
        simulate = partial(simulate_summaries, batches.simulator, settings.space, keys, points)
        # The branch also keeps the compiler from copying the simulator into each use of its output.
        summaries = batching.zeros_unless(
            batching.for_any_member(is_wanted), partial(simulate, settings.devices)
        )
        count = jnp.int32(batches.size) * is_wanted
        return absorb(settings, plan, tally, keys, points, summaries, count), done + 1

    def goes_on(carry: tuple[Tally, Array]) -> Array:
        is_due = True if most is None else carry[1] < most
        return batching.for_any_member(is_open(settings, plan, carry[0])) & is_due

    return jax.lax.while_loop(goes_on, batch, (tally, jnp.int32(0)))[0]


def propose(
    settings: Settings, batches: Batches, plan: Plan, tally: Tally
) -> tuple[Tally, Array, Array]:
    """A simulator key and a point inside the prior's support for each simulation of a batch."""
    space, size, draws = settings.space, batches.size // settings.kernel.repeats, batches.draws
    key, is_wanted = plan.key(tally.batches, 0), is_open(settings, plan, tally)
    # Under vmap this runs for finished members too, and their proposals may be anything.
    most_turns = jnp.where(is_wanted | plan.from_prior, _MOST_REDRAWS, 0)

    def from_prior(key: Array) -> Array:
        return jax.vmap(space.sample)(random.split(key, draws))

    def from_proposal(key: Array) -> Array:
        with linalg.exact_matmul():
            return jnp.asarray(plan.proposal.sample(key, draws), float)

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, found, turns = carry
        new = jax.lax.cond(plan.from_prior, from_prior, from_proposal, random.fold(key, turns))
        inside = jnp.isfinite(jax.vmap(space.log_prob)(new))
        rank = found + batching.running_sum(inside)
        points = points.at[jnp.where(inside, rank - 1, size)].set(new, mode="drop")
        return points, rank[-1], turns + 1

    # Finished members are simulated too, at a point that is known to be inside the support.
    placeholders = jnp.tile(jnp.nan_to_num(tally.ledger.probe.points[0]), (size, 1))
    points, found, turns = jax.lax.while_loop(
        lambda carry: (carry[1] < size) & (carry[2] < most_turns),
        turn,
        (placeholders, jnp.int32(0), jnp.int32(0)),
    )
    is_stuck = (found < size) & is_wanted
    tally = tally._replace(
        candidates=tally.candidates + is_wanted * jnp.array([found, turns * float(draws)], float),
        stop_reason=jnp.where(is_stuck, int(StopReason.INVALID_PROPOSAL), tally.stop_reason),
    )
    keys = random.split(plan.key(tally.batches, 1), batches.size, batches.key_kind)
    return tally, keys, jnp.repeat(points, settings.kernel.repeats, axis=0)


def absorb(
    settings: Settings,
    plan: Plan,
    tally: Tally,
    keys: Array,
    points: Array,
    summaries: Array,
    count: Array,
    distances: Array | None = None,
) -> Tally:
    """Takes in the first `count` simulations of a batch."""
    ledger = _record(settings, tally, keys, points, summaries, count)
    if distances is None:
        distances = settings.distance(plan.metric, summaries, plan.observed)
    tally = accept(settings, plan, tally, Accepted(points, summaries, distances), count)
    return tally._replace(ledger=ledger)


def accept(settings: Settings, plan: Plan, tally: Tally, batch: Accepted, count: Array) -> Tally:
    """Keeps the acceptances among the first `count` simulations, until there are enough."""
    key = plan.key(tally.batches, 2)
    passes, rows = settings.kernel.judge(key, batch.distances, plan.threshold)
    draws = Accepted(*(x[rows] for x in batch))

    simulated = jnp.arange(len(passes)) < count // settings.kernel.repeats
    passes &= simulated
    rank = tally.filled + batching.running_sum(passes)
    is_trial = simulated & (rank - passes < plan.wanted)
    slots = jnp.where(passes & is_trial, rank - 1, settings.capacity)
    return tally._replace(
        accepted=jax.tree.map(
            lambda x, new: x.at[slots].set(new, mode="drop"), tally.accepted, draws
        ),
        filled=jnp.minimum(rank[-1], plan.wanted),
        batches=tally.batches + (count > 0),
        trials=counter.add(tally.trials, is_trial.sum()),
        failed=tally.failed + jnp.sum(is_trial & jnp.isnan(draws.distances), dtype=float),
    )


def _record(
    settings: Settings, tally: Tally, keys: Array, points: Array, summaries: Array, count: Array
) -> Ledger:
    ledger, is_first = tally.ledger, tally.ledger.archive.size == 0
    opens_round = (tally.batches == 0) & (count >= HOST_PROBE_SIZE)

    def probe() -> Probe:
        rows = jnp.minimum(jnp.arange(PROBE_SIZE), count - 1)
        key_data = jax.random.key_data(keys)[rows]
        latest = Probe.at(settings.space, points[rows], key_data, summaries[rows])

        def halves(old: Array, new: Array) -> Array:
            return jnp.concatenate([jnp.where(is_first, new, old[:PROBE_SIZE]), new])

        return jax.tree.map(halves, ledger.probe, latest)

    failed = ~jnp.isfinite(summaries).all(axis=1) & (jnp.arange(len(points)) < count)
    # Every device takes an equal share, and the padding is simulated too.
    padding = -len(points) % (len(settings.devices) or 1)
    return Ledger(
        archive=ledger.archive.add(points, summaries, count),
        probe=jax.lax.cond(is_first | opens_round, probe, lambda: ledger.probe),
        simulations=counter.add(ledger.simulations, count + (count > 0) * padding),
        failures=counter.add(ledger.failures, failed.sum()),
    )
