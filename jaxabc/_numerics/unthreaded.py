"""Keeping XLA's batched kernels for a CPU from threading.

Given a large batch, those of LAPACK and the FFT hand it to XLA's thread pool, and hold one of its
threads while they wait. As many of them at once as there are cores wait for ever.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import hardware


def unthreaded(
    function: Callable[..., Any], rank: int, most: Callable[..., int]
) -> Callable[..., Any]:
    """It takes any batch in pieces, also a batch that `jax.vmap` makes.

    Args:
        function: of arrays with `rank` axes, after leading ones that they share.
        most: from those arrays' shapes, the largest batch that stays on one thread.
    """

    @jax.custom_batching.custom_vmap
    def in_pieces(*arrays: Array) -> Any:
        batch, size = arrays[0].shape[:-rank], max(most(*(x.shape[-rank:] for x in arrays)), 1)
        if math.prod(batch) <= size:
            return function(*arrays)
        rows = [x.reshape(-1, *x.shape[-rank:]) for x in arrays]
        found = jax.lax.map(lambda row: function(*row), rows, batch_size=size)
        return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), found)

    @in_pieces.def_vmap
    def batched(size: int, are_batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        pairs = zip(arrays, are_batched, strict=True)
        found = in_pieces(
            *(x if has else jnp.broadcast_to(x, (size, *x.shape)) for x, has in pairs)
        )
        return found, jax.tree.map(lambda _: True, found)

    # A custom batching rule has no reverse derivative.
    guarded = jax.custom_jvp(lambda *arrays: in_pieces(*arrays))
    guarded.defjvp(lambda arrays, tangents: jax.jvp(function, arrays, tangents))
    return lambda *arrays: (guarded if hardware.in_use().is_cpu else function)(*arrays)
