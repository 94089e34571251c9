"""A while loop that, under `vmap`, does not make every draw wait for the slowest."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

State = TypeVar("State")
Constants = list[Array]

# The last few long draws get only this many lanes, since an idle lane costs as much as a busy one.
_LAST_LANES = 8


def pooled_while_loop(
    unfinished: Callable[[Any], Array], advance: Callable[[State], State], state: State, lanes: int
) -> State:
    """`lax.while_loop`, with a batch worked through `lanes` draws at a time on CPU.

    A lane whose draw has finished takes the next one, so a batch costs about the sum of its
    draws, not its size times the longest. `advance` may close over traced values; `unfinished`
    may not. `advance` should do a good deal of work, and it must return on a finished state too.
    No derivative passes through the loop.
    """
    # A batching rule sees only explicit arguments, so make the closed-over values explicit.
    state = jax.tree.map(jnp.asarray, state)
    traced = jax.make_jaxpr(advance)(state)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(state)

    def step(constants: Constants, state: State) -> State:
        leaves = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(state))
        return jax.tree.unflatten(structure, leaves)

    def run(batched: list[bool], constants: Constants, states: State) -> State:
        def alone(constants: Constants, state: State) -> State:
            return lax.while_loop(unfinished, partial(step, constants), state)

        # An accelerator has a lane for every draw already.
        return lax.platform_dependent(
            constants,
            states,
            cpu=partial(_run_in_lanes, unfinished, step, lanes, batched),
            default=jax.vmap(alone, ([0 if b else None for b in batched], 0)),
        )

    constants, state = lax.stop_gradient((list(map(jnp.asarray, traced.consts)), state))
    batch_of_one = jax.tree.map(lambda x: x[None], state)
    states = _merging_batches(run, [False] * len(constants))(constants, batch_of_one)
    return jax.tree.map(lambda x: x[0], states)


def _merging_batches(run: Callable[..., Any], batched: list[bool]) -> Callable[..., Any]:
    """Have each `vmap` around `run` lengthen its one batch axis instead of adding another."""
    function = custom_vmap(partial(run, batched))

    @function.def_vmap
    def rule(outer: int, mapped: list[Any], constants: Constants, states: Any) -> tuple[Any, Any]:
        inner = jax.tree.leaves(states)[0].shape[int(jax.tree.leaves(mapped[1])[0])]

        def merge(x: Array, has_outer: bool, has_inner: bool = True) -> Array:
            if not (has_outer or has_inner):
                return x  # shared by all draws: never copied
            x = x if has_outer else x[None]
            x = x if has_inner else x[:, None]
            shape = x.shape[2:]
            return jnp.broadcast_to(x, (outer, inner, *shape)).reshape(outer * inner, *shape)

        merged = _merging_batches(run, [a or b for a, b in zip(mapped[0], batched, strict=True)])
        states = merged(
            list(map(merge, constants, mapped[0], batched)), jax.tree.map(merge, states, mapped[1])
        )
        states = jax.tree.map(lambda x: x.reshape(outer, inner, *x.shape[1:]), states)
        return states, jax.tree.map(lambda _: True, states)

    return function


def _run_in_lanes(
    unfinished: Callable[[Any], Array],
    step: Callable[[Constants, State], State],
    lanes: int,
    batched: list[bool],
    constants: Constants,
    states: State,
) -> State:
    size = len(jax.tree.leaves(states)[0])
    if size == 0:
        return states
    step_lanes = jax.vmap(step, ([0 if b else None for b in batched], 0))

    def until_one_finishes(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        states, draws, latest = carry
        busy = draws < size  # an idle lane works on a copy of the last draw, which is dropped

        def load(x: Array) -> Array:
            return x.at[draws].get(mode="clip")

        def finished(active: State) -> Array:
            return busy & ~jax.vmap(unfinished)(active)

        own = [load(x) if b else x for x, b in zip(constants, batched, strict=True)]
        active = lax.while_loop(
            lambda active: ~finished(active).any(),
            partial(step_lanes, own),
            jax.tree.map(load, states),
        )
        states = jax.tree.map(lambda x, new: x.at[draws].set(new, mode="drop"), states, active)
        free = finished(active)
        return states, jnp.where(free, latest + jnp.cumsum(free), draws), latest + free.sum()

    def work(carry: tuple[State, Array, Array], spared: int) -> tuple[State, Array, Array]:
        return lax.while_loop(lambda c: jnp.sum(c[1] < size) > spared, until_one_finishes, carry)

    draws = jnp.arange(min(lanes, size))
    latest = draws[-1]
    if len(draws) > _LAST_LANES:
        states, draws, latest = work((states, draws, latest), _LAST_LANES)
        draws = jnp.sort(draws)[:_LAST_LANES]
    return work((states, draws, latest), 0)[0]
