"""Calling compiled code on any number of rows, with one compilation."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg

_MOST_ROWS = 256


def in_blocks(
    pytree: Any, *arrays: np.ndarray, method: str = "__call__", rows: np.ndarray | None = None
) -> Any:
    """A method of a pytree, which takes one row of each array, over the rows. In NumPy arrays."""
    rows = np.arange(len(arrays[0])) if rows is None else rows
    pieces, count, pytree = [], len(rows), jax.device_put(pytree)
    size = _rows_in_cache(arrays[0], 2**19)
    for start in range(0, count, size):
        block = rows[np.minimum(np.arange(start, start + size), count - 1)]
        pieces.append(_block(pytree, [x[block] for x in arrays], method=method))
    return jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *pieces)


def _rows_in_cache(x: Any, numbers: int) -> int:
    """A power of two. Only a CPU gains from few rows at a time."""
    rows = max(numbers >> x.shape[1].bit_length(), 1)
    return min(rows, _MOST_ROWS) if jax.default_backend() == "cpu" else _MOST_ROWS


@compiled(keep=16)
def _block(pytree: Any, arrays: list[Array], *, method: str) -> Any:
    # Pooling works on dozens of numbers for each entry.
    at_once = _rows_in_cache(arrays[0], 2**13) if method == "flat" else len(arrays[0])
    with linalg.exact_matmul():
        return jax.lax.map(lambda row: getattr(pytree, method)(*row), arrays, batch_size=at_once)
