"""The one trainer of every network."""

import contextlib
import contextvars
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxabc._numerics import random
from jaxabc._numerics.layout import PyTree


class Recipe(NamedTuple):
    batch: int
    rate: float  # The highest learning rate.
    most_held: int  # A tenth of the rows are held out, up to so many.
    checks: int = 25  # Of the loss on those.
    is_deep: bool = False  # Then Muon (Jordan et al. 2024) moves the matrices, in fewer steps.


_is_late: contextvars.ContextVar[Any] = contextvars.ContextVar("is_late", default=None)
_limits: dict[int, Callable[[], bool]] = {}  # By a number, which compiled code can hold.
_numbers = itertools.count()


@contextlib.contextmanager
def until(is_late: Callable[[], bool] | None) -> Iterator[None]:
    """In this context `in_time` raises `TimeoutError` once it is late."""
    token = _is_late.set(is_late)
    try:
        yield
    finally:
        _is_late.reset(token)


def in_time(fit: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`fit(*arguments, limit)`, which hands that limit to `train`."""
    if (is_late := _is_late.get()) is None:
        return fit(*arguments, None)
    _limits[number := next(_numbers)] = is_late
    try:
        found = jax.block_until_ready(fit(*arguments, np.int32(number)))
    finally:
        del _limits[number]
    if is_late():
        raise TimeoutError
    return found


def _has_passed(limit: Any, _: Any) -> np.bool_:
    return np.bool_(int(limit) not in _limits or _limits[int(limit)]())


def _muon(unravel: Callable[[Array], PyTree]) -> Any:
    """For flat weights. Like Adam's scaling, it gives a direction and leaves the rate to us."""
    import optax

    muon = optax.contrib.muon(-1.0, ns_steps=3, consistent_rms=0.2, adam_b2=0.99)

    def update(gradient: Array, state: Any, _: Any = None) -> tuple[Array, Any]:
        direction, state = muon.update(unravel(gradient), state, unravel(gradient))
        return ravel_pytree(direction)[0], state

    return optax.GradientTransformation(lambda flat: muon.init(unravel(flat)), update)


def train(
    key: Array,
    losses: Callable[[PyTree, PyTree], Array],
    weights: PyTree,
    rows: PyTree,
    count: Array,
    steps: Any,
    recipe: Recipe,
    decay: PyTree = None,
    limit: Array | None = None,
) -> tuple[PyTree, Array]:
    """Gradient descent on the first `count` rows, which must be in random order.

    Args:
        losses: from the weights and a batch of rows to a loss for each row.
        decay: a rate of decay for each leaf of the weights.
        limit: from `in_time`. With one, each check asks the host whether to go on.

    Returns:
        The weights that did best on the held-out rows, which are the first; and their losses.
    """
    import optax  # It takes as long to import as the rest of the library.

    # As one vector, they take a fraction of the time to compile.
    flat, unravel = ravel_pytree(weights)
    decays = 0 if decay is None else ravel_pytree(jax.tree.map(jnp.full_like, weights, decay))[0]
    scaling = _muon(unravel) if recipe.is_deep else optax.scale_by_adam(b2=0.99)
    optimiser = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(2.0), scaling)
    held = jnp.clip(count // 10, 1, recipe.most_held)
    validation = jax.tree.map(lambda x: x[jnp.arange(recipe.most_held) % held], rows)
    per_check = jnp.maximum(steps // recipe.checks, 1)

    def rate(number: Array) -> Array:
        """Up until the first check, and then down along a cosine."""
        falling = jnp.clip((number / per_check - 1) / (recipe.checks - 1), 0, 1)
        height = jnp.minimum(number / per_check, 1) * (1 + jnp.cos(jnp.pi * falling)) / 2
        return 1e-5 + recipe.rate * height

    def step(number: Array, carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        flat, average, state = carry
        chosen = held + random.uniform(random.fold(key, number), (recipe.batch,)) * (count - held)
        batch = jax.tree.map(lambda x: x[chosen.astype(int)], rows)
        gradient = jax.grad(lambda flat: losses(unravel(flat), batch).mean())(flat)
        direction, state = optimiser.update(gradient, state)
        flat -= rate(number) * (direction + decays * flat)
        return flat, average + jnp.minimum(3 / per_check, 1) * (flat - average), state

    def check_and_train(number: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        training, best = carry
        found = losses(unravel(training[1]), validation)
        is_better = (found.mean() < best[1].mean()) | (number == 0)
        best = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), (training[1], found), best)
        first, last = number * per_check, jnp.minimum(number + 1, recipe.checks) * per_check
        if limit is not None:
            is_late = jax.ShapeDtypeStruct((), bool)
            last = jnp.where(jax.pure_callback(_has_passed, is_late, limit, number), first, last)
        return jax.lax.fori_loop(first, last, step, training), best

    # The untrained weights compete too.
    start = (flat, flat, optimiser.init(flat)), (flat, jnp.zeros(recipe.most_held))
    best, found = jax.lax.fori_loop(0, 1 + recipe.checks * (steps > 0), check_and_train, start)[1]
    return unravel(best), found
