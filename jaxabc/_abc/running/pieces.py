"""The engine in pieces, so that the host has a say between them.

Only `fill` holds the simulator, so an edit to the simulator leaves the others compiled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._abc.distance import Distance, Metric
from jaxabc._abc.engine import begin as beginning
from jaxabc._abc.engine import fill as filling
from jaxabc._abc.engine import finish as finishing
from jaxabc._abc.engine.kernels import Kernel
from jaxabc._abc.engine.round import Plan, Tally, batch_key, is_open
from jaxabc._abc.engine.settings import Batches, Settings
from jaxabc._abc.engine.state import State
from jaxabc._compiling.cache import compiled
from jaxabc._numerics import counter

# Enough for a comparison of all the built-in samplers.
_KEPT = 12

Buffers = tuple[Any, Any]  # The two large arrays of an archive.


class Status(NamedTuple):
    """What the host reads of a round. It outlives the tally, whose buffers are donated."""

    is_open: bool
    batches: int
    filled: int
    wanted: int
    trials: int
    simulations: int
    failures: int

    @classmethod
    def read(cls, packed: Array) -> "Status":
        words = np.asarray(packed)  # Waiting here, in Python, is what lets Ctrl-C through.
        return cls(*words[:4].tolist(), *counter.value(words[4:].reshape(3, 2)).tolist())


def _status(settings: Settings, plan: Plan, tally: Tally) -> Array:
    """In one array, which is one transfer."""
    numbers = is_open(settings, plan, tally), tally.batches, tally.filled, plan.wanted
    return jnp.hstack([*numbers, tally.trials, tally.ledger.simulations, tally.ledger.failures])


def rows_of(holder: State | Tally) -> Buffers:
    return holder.ledger.archive.points, holder.ledger.archive.summaries


def with_rows(holder: Any, rows: Buffers = (None, None)) -> Any:
    """A state or a tally with these rows in its archive, or none: `finish` would copy them."""
    archive = holder.ledger.archive._replace(points=rows[0], summaries=rows[1])
    return holder._replace(ledger=holder.ledger._replace(archive=archive))


@compiled(_KEPT, effort=1, donate_argnums=3)
def begin(settings: Settings, key_data: Array, state: State, spare: Buffers) -> tuple[Plan, Tally]:
    """The tally's archive is a copy in the spare buffers, so a failed round spoils nothing."""
    key = jax.random.wrap_key_data(key_data[:2], impl="threefry2x32")  # All that `fold` reads.
    plan, tally = beginning.begin(settings, key, state)
    rows = jax.tree.map(
        lambda x, new: jax.lax.dynamic_update_slice(x, new, (0, 0)), spare, rows_of(tally)
    )
    return plan, with_rows(tally, rows)


@compiled(_KEPT)
def copy(rows: Buffers) -> Buffers:
    return jax.tree.map(jnp.copy, rows)


finish = compiled(_KEPT, effort=1)(finishing.finish)


@compiled(_KEPT, donate_argnums=3)
def fill(
    settings: Settings, batches: Batches, plan: Plan, tally: Tally, most: Array
) -> tuple[Tally, Array]:
    tally = filling.fill(settings, batches, plan, tally, most)
    return tally, _status(settings, plan, tally)


class Draws(NamedTuple):
    """A batch for a host simulator."""

    key_data: Array
    points: Array
    leaves: list[Array]  # Of the parameters.
    candidates: Array
    stop_reason: Array


status = compiled(_KEPT)(_status)


@compiled(_KEPT, effort=1)
def draw(settings: Settings, batches: Batches, plan: Plan, tally: Tally, number: Array) -> Draws:
    """Any batch of an open round, whether or not the tally has those before it."""
    blank = tally._replace(batches=number, candidates=jnp.zeros(2))
    after, keys, points = filling.propose(settings, batches, plan, blank)
    leaves = jax.vmap(settings.space.parameters)(points)
    return Draws(jax.random.key_data(keys), points, leaves, after.candidates, after.stop_reason)


@compiled(_KEPT)
def measure(distance: Distance, metric: Metric, summaries: Array, observed: Array) -> Array:
    return distance(metric, summaries, observed)


@compiled(_KEPT)
def judge(
    key_data: Array, number: Array, distances: Array, threshold: Array, *, kernel: Kernel
) -> Array:
    """Which draws of a batch `absorb` will find to pass."""
    return kernel.judge(batch_key(key_data, number, 2), distances, threshold)[0]


@compiled(_KEPT, effort=1, donate_argnums=2)
def absorb(
    settings: Settings,
    plan: Plan,
    tally: Tally,
    draws: Draws,
    summaries: Array,
    distances: Array,
    count: Array,
    *,
    kind: str,
) -> tuple[Tally, Array]:
    keys = jax.random.wrap_key_data(draws.key_data, impl=kind)
    # A batch that comes after the last acceptance cannot spoil the round.
    stop_reason = jnp.where(is_open(settings, plan, tally), draws.stop_reason, tally.stop_reason)
    tally = tally._replace(candidates=tally.candidates + draws.candidates, stop_reason=stop_reason)
    tally = filling.absorb(settings, plan, tally, keys, draws.points, summaries, count, distances)
    return tally, _status(settings, plan, tally)


@compiled()
def review(settings: Settings, state: State) -> tuple[Array, Array]:
    """A stored state under the options now in force: its stop reason, and its distances."""
    distance = settings.distance
    is_estimated = distance.estimator is not None or distance.learn
    metric = state.metric if is_estimated else distance.initial(0)
    distances = distance(metric, state.population.summaries, state.observed)
    return finishing.stopping_rule(settings, state), distances
