"""An iteration under way: what is fixed for it, what accumulates, and when it is over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._abc.distance import Metric
from jaxabc._abc.engine.recycling import Recycled
from jaxabc._abc.engine.settings import Settings
from jaxabc._abc.engine.state import Ledger
from jaxabc._driver.reasons import StopReason, first_reason
from jaxabc._numerics import counter, random
from jaxabc.samplers import Proposal


class Plan(NamedTuple):
    """What `begin` fixes for an iteration."""

    key_data: Array  # Raw, because typed keys are slow to pass in and out of compiled code.
    is_pilot: Array  # The pilot accepts nothing, and only adds to the ledger.
    from_prior: Array
    proposal: Proposal
    observed: Array
    metric: Metric
    threshold: Array
    wanted: Array
    recycled: Recycled

    def key(self, batch: Array, purpose: int) -> Array:
        return batch_key(self.key_data, batch, purpose)


def batch_key(key_data: Array, batch: Array, purpose: int) -> Array:
    key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    return random.fold(random.fold(key, batch), purpose)


class Accepted(NamedTuple):
    points: Array
    summaries: Array
    distances: Array


class Tally(NamedTuple):
    """What `fill` accumulates."""

    accepted: Accepted
    filled: Array  # With the recycled particles.
    batches: Array
    trials: Array  # A counter.
    failed: Array  # Trials that failed.
    candidates: Array  # Draws inside the support, and all draws.
    ledger: Ledger
    stop_reason: Array


def budget_left(settings: Settings, ledger: Ledger) -> Array:
    return counter.as_float(settings.limits.budget - ledger.simulations)


def obstacle(settings: Settings, plan: Plan, tally: Tally) -> Array:
    """Why the run should simulate no further batch, if there is a reason."""
    limits, trials = settings.limits, counter.as_float(tally.trials)
    all_fail = plan.from_prior & (tally.failed >= trials) & (trials > 2000)
    is_hopeless = trials * limits.hopeless_rate > tally.filled - plan.recycled.places + 2
    return first_reason(
        (tally.stop_reason != 0, tally.stop_reason),
        (all_fail, StopReason.SIMULATOR_FAILS),
        (budget_left(settings, tally.ledger) < limits.least_calls, StopReason.MAX_SIMULATIONS),
        (is_hopeless & ~plan.is_pilot, StopReason.UNREACHABLE),
    )


def is_complete(settings: Settings, plan: Plan, tally: Tally) -> Array:
    is_piloted = tally.ledger.archive.size >= settings.pilot
    return jnp.where(plan.is_pilot, is_piloted, tally.filled >= plan.wanted)


def is_open(settings: Settings, plan: Plan, tally: Tally) -> Array:
    return ~is_complete(settings, plan, tally) & (obstacle(settings, plan, tally) == 0)
