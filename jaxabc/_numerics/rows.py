"""Tables of a fixed number of rows, of which a mask says which are in use.

Compiled code has fixed shapes. With these, its time still goes with the rows in use.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import hardware


def block_size(rows: int, numbers: int, least: int = 1) -> int:
    """How many of the `rows` to take at a time, if each has so many `numbers`. It divides them."""
    wanted = max(hardware.in_use().block // numbers, least)
    return max(n for n in range(1, min(wanted, rows) + 1) if rows % n == 0 and n & (n - 1) == 0)


def map_rows(function: Callable[..., Any], mask: Array, size: int, *arrays: Any) -> Any:
    """A function of `size` rows of the arrays at a time. A block with none in use gets zeros."""

    def write(found: Any, new: Any, first: Array) -> Any:
        return jax.lax.dynamic_update_slice_in_dim(found, new, first, 0)

    return _over_blocks(function, write, lambda x: (len(mask), *x.shape[1:]), mask, size, arrays)


def sum_rows(function: Callable[..., Any], mask: Array, size: int, *arrays: Any) -> Any:
    """The sum of the function's values, over the blocks that have a row in use."""
    return _over_blocks(function, lambda x, new, _: x + new, jnp.shape, mask, size, arrays)


def gram(x: Array, mask: Array) -> Array:
    """`x.T @ x`, over the rows in use."""

    def of(x: Array, mask: Array) -> Array:
        x = jnp.where(mask[:, None], x, 0)
        return x.T @ x

    return sum_rows(of, mask, block_size(len(x), x.shape[1], 512), x, mask)


def _over_blocks(
    function: Any, merge: Any, shape_of: Any, mask: Array, size: int, arrays: Any
) -> Any:
    def block(first: Any) -> Any:
        return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, size), arrays)

    def step(number: Array, found: Any) -> Any:
        first = size * used[number]
        return jax.tree.map(lambda x, new: merge(x, new, first), found, once(*block(first)))

    once, is_used = jax.jit(function), mask.reshape(-1, size).any(axis=1)  # One trace serves twice.
    used = first_rows(is_used, len(is_used))
    zeros = jax.tree.map(lambda x: jnp.zeros(shape_of(x), x.dtype), once.eval_shape(*block(0)))
    return jax.lax.fori_loop(0, is_used.sum(), step, zeros)


def first_rows(mask: Array, size: int) -> Array:
    """The numbers of the first `size` rows in use, and then of others, by a sort."""
    return jnp.resize(jnp.argsort(~mask), (size,))


def cycled(mask: Array, size: int) -> Array:
    """The numbers of the first `size` rows in use. If they are fewer, they repeat."""
    return first_rows(mask, len(mask))[jnp.arange(size) % jnp.maximum(mask.sum(), 1)]


def quantiles(x: Array, mask: Array, levels: Any) -> Array:
    """Along the last axis, over the entries in use. The levels come last in the result."""
    ordered = jnp.sort(jnp.where(mask, x, jnp.inf), stable=False)
    return ordered[
        ..., jnp.round(jnp.minimum(jnp.asarray(levels), 1) * (mask.sum() - 1)).astype(int)
    ]
