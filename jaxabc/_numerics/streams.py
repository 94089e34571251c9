"""Random numbers addressed by a counter, for use inside a simulator's inner loop.

On CPU `jax.random` runs Threefry's rounds as a loop, which the compiler cannot fuse with the
arithmetic around it. Written out, the same function is several times faster. It also makes a
draw depend on its key alone, which `rbg` keys do not promise under `vmap`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

State = TypeVar("State")
Words = tuple[Array, Array]  # 64 bits, as two uint32 arrays

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def seed_from(key: Array) -> Words:
    """Reduce one key of any kind to a 64-bit seed. This uses the key up."""
    data = jax.random.key_data(key)
    if data.ndim != 1:
        raise ValueError(
            f"Expected one key, got an array of keys of shape {data.shape[:-1]}. "
            "Use jax.vmap to draw with each of them."
        )
    words = [*data, *[jnp.uint32(0)] * (len(data) % 2)]
    seed = (words[0], words[1])
    for i in range(2, len(words), 2):
        seed = random_words(seed, words[i], words[i + 1])
    return seed


@jax.jit
def random_words(seed: Words, row: ArrayLike, column: ArrayLike) -> Words:
    """The 64 bits at (row, column) of the seed's table: Threefry-2x32 (Salmon et al. 2011)."""
    schedule = (*seed, seed[0] ^ seed[1] ^ _PARITY)
    x = jnp.asarray(row).astype(jnp.uint32) + schedule[0]
    y = jnp.asarray(column).astype(jnp.uint32) + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << bits) | (y >> (32 - bits)))
        x = x + schedule[group % 3]
        y = y + (schedule[(group + 1) % 3] + group)
    return x, y


def to_uniform(word: Array) -> Array:
    """A uniform strictly inside (0, 1), which keeps all 32 bits near 0, where logs need them."""
    uniform = (word.astype(float) + 0.5) * 2.0**-32
    return jnp.minimum(uniform, 1 - jnp.finfo(uniform.dtype).epsneg)


def to_normal(word: Array) -> Array:
    return normal_quantile(to_uniform(word))


def normal_quantile(p: Array) -> Array:
    """Cheaper than `ndtri`, as fine in the tails as `jax.random.normal`, and always finite."""
    largest = 1 - jnp.finfo(p.dtype).epsneg
    return 2**0.5 * jax.lax.erf_inv(jnp.clip(2 * p - 1, -largest, largest))


def run_events(
    event: Callable[[State, Array, Array], State], state: State, seed: Words, row: Array, n: int
) -> State:
    """Apply `event(state, exponential, word)` n times, with the random numbers of one row.

    Each event's numbers are drawn a step ahead. Otherwise the compiler would draw them again for
    every part of the state that depends on them.
    """

    def draw(column: ArrayLike) -> tuple[Array, Array]:
        first, second = random_words(seed, row, column)
        return -jnp.log(to_uniform(first)), second

    def step(i: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        state, noise = carry
        return event(state, *noise), draw(i + 1)

    return jax.lax.fori_loop(0, n, step, (state, draw(0)))[0]
