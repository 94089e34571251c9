"""Tables of a fixed number of rows, of which a mask says which are in use.

Compiled code has fixed shapes. With these, its time still goes with the rows in use.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import hardware
from jaxabc._numerics.batching import true_rows


def block_size(rows: int, numbers: int, least: int = 1) -> int:
    """How many of the `rows` to take at a time, if each has so many `numbers`. It divides them."""
    wanted = max(hardware.in_use().block // numbers, least)
    return max(n for n in range(1, min(wanted, rows) + 1) if rows % n == 0 and n & (n - 1) == 0)


def map_blocks(function: Callable[[Array], Any], blocks: Array, mask: Array) -> Any:
    """`function(rows)` for each block of row numbers that has one in use, and zeros elsewhere."""
    once = jax.jit(function)  # One trace serves both uses.
    shapes = once.eval_shape(blocks[0])
    empty = jax.tree.map(lambda x: jnp.zeros((len(mask), *x.shape[1:]), x.dtype), shapes)

    def fill(rows: Array, found: Any) -> Any:
        return jax.tree.map(lambda x, new: x.at[rows].set(new), found, once(rows))

    return _over_blocks(fill, blocks, mask, empty)


def map_rows(function: Callable[..., Any], mask: Array, size: int, *arrays: Array) -> Any:
    """A function of `size` rows of the arrays at a time."""
    blocks = jnp.arange(len(mask)).reshape(-1, size)
    return map_blocks(lambda rows: function(*(x[rows] for x in arrays)), blocks, mask)


def gram(x: Array, mask: Array) -> Array:
    """`x.T @ x`, over the rows in use."""

    def add(rows: Array, total: Array) -> Array:
        block = jnp.where(mask[rows, None], x[rows], 0)
        return total + block.T @ block

    blocks = jnp.arange(len(x)).reshape(-1, block_size(len(x), x.shape[1], 512))
    return _over_blocks(add, blocks, mask, jnp.zeros((x.shape[1],) * 2, x.dtype))


def _over_blocks(
    update: Callable[[Array, Any], Any], blocks: Array, mask: Array, start: Any
) -> Any:
    is_used = mask[blocks].any(axis=1)
    used = true_rows(is_used, len(blocks))
    return jax.lax.fori_loop(0, is_used.sum(), lambda i, x: update(blocks[used[i]], x), start)


def cycled(mask: Array, size: int) -> Array:
    """The numbers of the first `size` rows in use. If they are fewer, they repeat."""
    return true_rows(mask, size)[jnp.arange(size) % jnp.maximum(mask.sum(), 1)]


def quantiles(x: Array, mask: Array, levels: Any) -> Array:
    """Along the last axis, over the entries in use. The levels come last in the result."""
    ordered = jnp.sort(jnp.where(mask, x, jnp.inf), stable=False)
    return ordered[
        ..., jnp.round(jnp.minimum(jnp.asarray(levels), 1) * (mask.sum() - 1)).astype(int)
    ]
