"""Mapping over a batch in bounded memory, on one device or many."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec


def in_blocks(function: Callable[[Array], Array], x: Array, block: int) -> Array:
    """`function(x)` for a function of rows, taking at most `block` rows at a time."""
    if len(x) <= block:
        return function(x)
    padded = _pad(x, block).reshape(-1, block, *x.shape[1:])
    return jax.tree.map(
        lambda y: y.reshape(-1, *y.shape[2:])[: len(x)], jax.lax.map(function, padded)
    )


def running_sum(x: Array) -> Array:
    """`jnp.cumsum` as two products with triangular matrices: on a CPU, faster to run and compile.

    Booleans are counted, exactly up to 2^24.
    """
    if x.dtype == bool:
        return running_sum(x.astype(jnp.float32)).astype(jnp.int32)
    side = math.isqrt(len(x) - 1) + 1
    square = jnp.pad(x, (0, side**2 - len(x))).reshape(side, side)
    within = jnp.matmul(square, np.tri(side, dtype=x.dtype).T, precision="highest")
    before = jnp.matmul(np.tri(side, k=-1, dtype=x.dtype), within[:, -1], precision="highest")
    return (within + before[:, None]).ravel()[: len(x)]


def true_rows(mask: Array, size: int) -> Array:
    """The indices of the first `size` true entries, and zeros if there are fewer."""
    slots = jnp.where(mask, running_sum(mask) - 1, size)
    return jnp.zeros(size, int).at[slots].set(jnp.arange(len(mask)), mode="drop")


def padded_size(size: int, multiple: int) -> int:
    return math.ceil(size / multiple) * multiple


def _pad(x: Array, multiple: int) -> Array:
    """Repeats the last row, which unlike zeros is a valid input."""
    size = padded_size(len(x), multiple)
    return x if size == len(x) else x[jnp.minimum(jnp.arange(size), len(x) - 1)]


def _mesh_of(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("draws",), axis_types=(AxisType.Auto,))


def _same(tree: Any) -> Any:
    return tree


def replicated(tree: Any, devices: Sequence[Any]) -> Any:
    """A copy on every device, those of other hosts included."""
    if not devices:
        return tree
    return jax.jit(_same, out_shardings=NamedSharding(_mesh_of(devices), PartitionSpec()))(tree)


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


def working_bytes(jaxpr: Any) -> int:
    """An estimate of the memory a traced function needs: the most bytes alive at once."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    alive: dict[int, int] = {id(v): _bytes(v) for v in jaxpr.outvars}
    peak = total = sum(alive.values())
    for equation in reversed(jaxpr.eqns):
        inner = map(working_bytes, jax.extend.core.jaxprs_in_params(equation.params))
        peak = max(peak, total + max(inner, default=0))
        for variable in equation.invars:
            if id(variable) not in alive:
                alive[id(variable)] = _bytes(variable)
                total += alive[id(variable)]
        peak = max(peak, total)
        total -= sum(alive.pop(id(variable), 0) for variable in equation.outvars)
    return peak


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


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
