"""Mapping over a batch in bounded memory, on one device or many."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxabc._numerics import hardware


def in_blocks(function: Callable[[Array], Any], x: Array, block: int) -> Any:
    """`function(x)` for a function of rows, taking at most `block` rows at a time."""
    if len(x) <= block:
        return function(x)
    padded = _pad(x, block).reshape(-1, block, *x.shape[1:])
    return jax.tree.map(
        lambda y: y.reshape(-1, *y.shape[2:])[: len(x)], jax.lax.map(function, padded)
    )


def from_host(function: Callable[..., Any], block: int, arrays: list[Any], *shared: Any) -> Any:
    """`function(*shared, *arrays)` for rows on the host. It compiles once for any number."""
    count, shared = len(arrays[0]), jax.device_put(shared)
    blocks = np.minimum(np.arange(padded_size(count, block)), count - 1).reshape(-1, block)
    found = [jax.device_get(function(*shared, *(x[rows] for x in arrays))) for rows in blocks]
    return jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *found)


def running_sum(x: Array) -> Array:
    """`jnp.cumsum` of a vector. On a CPU a plain loop is faster, to run and to compile."""
    x = x.astype(jnp.int32) if x.dtype == bool else x
    if not hardware.in_use().is_cpu:
        return jnp.cumsum(x, dtype=x.dtype)
    return jax.lax.scan(lambda total, term: (total + term,) * 2, jnp.zeros((), x.dtype), x)[1]


def true_rows(mask: Array, size: int) -> Array:
    """The indices of the first `size` true entries, and then zeros. It needs no sort."""
    slots = jnp.where(mask, running_sum(mask) - 1, size)
    return jnp.zeros(size, int).at[slots].set(jnp.arange(len(mask)), mode="drop")


def padded_size(size: int, multiple: int) -> int:
    return math.ceil(size / multiple) * multiple


def divisor_near(size: int, wanted: int) -> int:
    """The nearest within a quarter; failing that, `wanted` itself."""
    near = range(math.ceil(0.75 * wanted), math.floor(1.25 * wanted) + 1)
    divisors = [each for each in near if size % each == 0]
    return min(divisors, key=lambda each: abs(each - wanted - 0.1), default=wanted)


def _pad(x: Array, multiple: int) -> Array:
    """Repeats the last row, which unlike zeros is a valid input."""
    size = padded_size(len(x), multiple)
    return x if size == len(x) else x[jnp.minimum(jnp.arange(size), len(x) - 1)]


def _mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("draws",), axis_types=(AxisType.Auto,))


def on_every_device(devices: Sequence[Any]) -> NamedSharding:
    return NamedSharding(_mesh_of(devices), PartitionSpec())


def over_devices(
    function: Callable[..., Array], devices: Sequence[Any], shared: Any, *arrays: Array
) -> Array:
    """`function(shared, *arrays)` for a function of rows, each device taking a share of them."""
    if not devices:
        return function(shared, *arrays)

    def gathered(shared: Any, shares: list[Array]) -> Array:
        return jax.lax.all_gather(function(shared, *shares), "draws", tiled=True)

    # With shard_map every device runs its own loops, and waits for the others only at the end.
    mapped = jax.shard_map(
        gathered,
        mesh=_mesh_of(devices),
        in_specs=(PartitionSpec(), PartitionSpec("draws")),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    return mapped(shared, [_pad(x, len(devices)) for x in arrays])[: len(arrays[0])]


@jax.custom_batching.custom_vmap
def for_any_member(flag: Array) -> Array:
    """The flag itself; under `jax.vmap`, whether any member has it set.

    A while loop with this as its condition spares `vmap` a copy of the whole carry per turn.
    Its body must then leave finished members as they are.
    """
    return flag


@for_any_member.def_vmap
def _any(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return for_any_member(jnp.any(flags)), False


def zeros_unless(flag: Array, function: Callable[[], Any]) -> Any:
    """`function()`; or where the flag is not set, zeros like it, at no cost."""
    once = jax.jit(function)  # One trace serves both uses.
    zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), once.eval_shape())
    return jax.lax.cond(flag, once, lambda: zeros)
