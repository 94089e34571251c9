"""The engine in pieces, each compiled apart, so that the host has a say between them."""

from collections import deque
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._algorithm import open_pilot, unbundle
from jaxabc._engine import fill as filling
from jaxabc._engine import iteration
from jaxabc._engine.fill import Round
from jaxabc._engine.state import Info, State
from jaxabc._model.simulation import simulate_summaries
from jaxabc._numerics.bundle import Bundle
from jaxabc._numerics.layout import PyTree

# What `compile_together` has lately seen. A miss only costs it a millisecond.
_compiled: deque[Any] = deque(maxlen=16)


@jax.jit
def start(bundle: Bundle, key: Array, observed: PyTree) -> tuple[State, Round]:
    return open_pilot(unbundle(bundle), key, observed)


def _with_rows(holder: Any, points: Array | None, summaries: Array | None) -> Any:
    """A state or a round with these rows in its archive. Compiled code would copy them."""
    archive = holder.ledger.archive._replace(points=points, summaries=summaries)
    return holder._replace(ledger=holder.ledger._replace(archive=archive))


@jax.jit
def _begin(bundle: Bundle, key: Array, state: State) -> Round:
    return _with_rows(iteration.begin(unbundle(bundle), key, state), None, None)


def begin(bundle: Bundle, key: Array, state: State) -> Round:
    return _with_rows(_begin(bundle, key, state), *state.ledger.archive[:2])


@jax.jit(static_argnames="kind")
def fill(bundle: Bundle, round_: Round, kind: str, most_batches: Array) -> tuple[Round, Array]:
    """The round after some batches, and whether it is still open."""
    settings = unbundle(bundle)
    round_ = filling.fill(settings, round_, kind, most_batches)
    return round_, filling.is_open(settings, round_)


@jax.jit
def _finish(bundle: Bundle, state: State, round_: Round) -> tuple[State, Info]:
    return iteration.finish(unbundle(bundle), state, round_)


def finish(bundle: Bundle, state: State, round_: Round) -> tuple[State, Info | None]:
    """The next state, and the iteration's record if it was completed."""
    after, info = _finish(bundle, _with_rows(state, None, None), _with_rows(round_, None, None))
    if int(after.num_iterations) == int(state.num_iterations):
        return _with_rows(after, *state.ledger.archive[:2]), None
    return _with_rows(after, *round_.ledger.archive[:2]), info


def compile_together(bundle: Bundle, key: Array, state: State, round_: Round, kind: str) -> None:
    """Compiles the three pieces of an iteration side by side, which shortens a first call.

    A run that differs from a recent one only in shapes is skipped, and compiles them in turn.
    """
    signature = jax.tree.structure((bundle, round_)), key.dtype, state.observed.dtype
    if signature in _compiled:
        return
    bare = _with_rows(state, None, None), _with_rows(round_, None, None)
    pieces: list[Any] = [(_begin, key, state), (fill, round_, kind, np.int32(1)), (_finish, *bare)]
    # Tracing stays on this thread, whose JAX settings it must see.
    with ThreadPoolExecutor(len(pieces)) as pool:
        jobs = [pool.submit(piece.lower(bundle, *rest).compile) for piece, *rest in pieces]
    for job in jobs:
        job.result()
    _compiled.append(signature)


@jax.jit
def reopen(bundle: Bundle, state: State) -> State:
    """A stored state, judged by the stopping rules now in force."""
    return state._replace(stop_reason=iteration.stopping_rule(unbundle(bundle), state))


@jax.jit(static_argnames="kind")
def propose(bundle: Bundle, round_: Round, kind: str) -> tuple[Round, Array, Array, Array]:
    """A batch for a host simulator, and whether the round is open to it."""
    settings = unbundle(bundle)
    round_, keys, points = filling.propose(settings, round_, kind)
    return round_, keys, points, filling.is_open(settings, round_)


@jax.jit
def absorb(
    bundle: Bundle, round_: Round, keys: Array, points: Array, summaries: Array, count: Array
) -> Round:
    return filling.absorb(unbundle(bundle), round_, keys, points, summaries, count)


@jax.jit
def evaluate(bundle: Bundle, points: Array) -> tuple[PyTree, Array]:
    """The parameters and the log prior at each point."""
    space = unbundle(bundle).space
    return jax.vmap(space.parameters)(points), jax.vmap(space.log_prob)(points)


@jax.jit
def simulate(bundle: Bundle, keys: Array, points: Array) -> Array:
    settings = unbundle(bundle)
    return simulate_summaries(settings.model, settings.space, (), keys, jnp.asarray(points))


@jax.jit
def remeasure(bundle: Bundle, state: State) -> Array:
    """The particles' distances under this distance, with whatever the stored run estimated."""
    distance = unbundle(bundle).distance
    is_estimated = distance.estimator is not None or distance.learn
    metric = state.metric if is_estimated else distance.initial(0)
    return distance(metric, state.population.summaries, state.observed)
