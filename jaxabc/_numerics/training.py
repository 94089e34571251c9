"""The one trainer of every network."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxabc._numerics import random
from jaxabc._numerics.layout import PyTree


class Recipe(NamedTuple):
    batch: int
    rate: float  # The highest learning rate.
    most_held: int  # A tenth of the rows are held out, up to so many.
    checks: int = 25  # Of the loss on those.


def train(
    key: Array,
    losses: Callable[[PyTree, PyTree], Array],
    weights: PyTree,
    rows: PyTree,
    count: Array,
    steps: Any,
    recipe: Recipe,
    decay: PyTree = None,
) -> tuple[PyTree, Array]:
    """Adam on the first `count` rows, which must be in random order.

    Args:
        losses: from the weights and a batch of rows to a loss for each row.
        decay: a rate of decay for each leaf of the weights.

    Returns:
        The weights that did best on the held-out rows, which are the first; and their losses.
    """
    import optax  # It takes as long to import as the rest of the library.

    # As one vector, they take a fraction of the time to compile.
    flat, unravel = ravel_pytree(weights)
    decays = 0 if decay is None else ravel_pytree(jax.tree.map(jnp.full_like, weights, decay))[0]
    optimiser = optax.chain(
        optax.zero_nans(), optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.99)
    )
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
        return jax.lax.fori_loop(first, last, step, training), best

    # The untrained weights compete too.
    start = (flat, flat, optimiser.init(flat)), (flat, jnp.zeros(recipe.most_held))
    best, found = jax.lax.fori_loop(0, 1 + recipe.checks * (steps > 0), check_and_train, start)[1]
    return unravel(best), found
