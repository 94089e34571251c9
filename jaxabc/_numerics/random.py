"""Keys, and the library's own random numbers."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxabc._numerics.batching import running_sum
from jaxabc._numerics.streams import normal_quantile, random_words, seed_from

# Odd, so that adding multiples of them never repeats a word.
_STEPS = np.array([0x9E3779B9, 0xBB67AE85, 0x3C6EF373, 0xA54FF53B], np.uint32)


def as_key(key: Any) -> Array:
    """A typed key, from one of those or from an old `PRNGKey`."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and hasattr(key, "ndim"):
        if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and key.ndim == 0:
            return key
        if dtype == jnp.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(key)
    raise TypeError(
        "The first argument must be one random key, such as jax.random.key(0), "
        f"but it is a {type(key).__name__}. For several keys, use jax.vmap."
    )


def key_kind(key: Array) -> str:
    return str(jax.random.key_impl(key))


def is_per_draw(kind: str) -> bool:
    """Whether each key of a batch gives its own draws. Under `vmap`, rbg uses only the first."""
    return "rbg" not in kind


def generator(key: Array) -> np.random.Generator:
    """For draws on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


@functools.cache
def example_key(kind: str = "threefry2x32") -> Any:
    """The shape and type of one key."""
    return jax.eval_shape(lambda: jax.random.key(0, impl=kind))


@functools.cache
def key_words(kind: str) -> int:
    return jax.eval_shape(jax.random.key_data, example_key(kind)).shape[0]


@jax.jit(static_argnames="kind")
def fold(key: Array, number: ArrayLike, kind: str = "threefry2x32") -> Array:
    """A key for each number, by default of the kind that every sampler of TFP takes.

    A generator needs its keys only to differ, so each word goes through an invertible integer
    hash. A threefry split would cost more than a cheap simulation, to run and to compile.
    """
    size = key_words(kind)
    steps = np.resize(_STEPS, size)
    x = jax.random.key_data(key)
    x = x if len(x) == size else jnp.resize(x, (size,))
    x += (jnp.asarray(number).astype(jnp.uint32)[..., None] + 1) * steps
    for shift, multiplier in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        x = (x ^ (x >> shift)) * np.uint32(multiplier)
    return jax.random.wrap_key_data(x ^ (x >> 16), impl=kind)


def split(key: Array, n: int = 2, kind: str = "threefry2x32") -> Array:
    return fold(key, jnp.arange(n), kind)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform draws, strictly inside (0, 1)."""
    info = jnp.finfo(jnp.result_type(float))
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits, more = random_words(seed_from(key), 0, counter)
    if info.bits == 64:
        bits = bits.astype(jnp.uint64) << 32 | more
    return (
        (bits >> (info.bits - info.nmant)).astype(f"int{info.bits}").astype(float) + 0.5
    ) * 2.0**-info.nmant


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    return normal_quantile(uniform(key, shape))


def correlated_normal(key: Array, factor: Array, n: int) -> Array:
    """`n` rows with covariance `factor @ factor.T`."""
    # With the draws along the last axis, a CPU vectorises the generator.
    return (factor @ normal(key, (factor.shape[1], n))).T


def chi_square(key: Array, df: float, n: int) -> Array:
    if df != int(df) or df > 30:
        return jax.random.chisquare(key, df, (n,))
    # A sum of exponentials, and a squared normal if df is odd, needs no rejection loop.
    pairs, odd = divmod(int(df), 2)
    u = uniform(key, (pairs + odd, n))
    return -2 * jnp.log(u[:pairs]).sum(0) + 2 * (jax.lax.erf_inv(u[pairs:]) ** 2).sum(0)


def categorical(key: Array, log_weights: Array, n: int) -> Array:
    cumulative = running_sum(jnp.exp(log_weights))
    levels, last = uniform(key, (n,)) * cumulative[-1], len(log_weights) - 1

    def halve(index: Array, step: Array) -> tuple[Array, None]:
        below = cumulative.at[index + (step - 1)].get(mode="clip", wrap_negative_indices=False)
        return index + step * (below < levels), None

    # Leaner than `jnp.searchsorted`. Unrolled, each step can double the time to compile it.
    steps: Any = 2 ** np.arange(last.bit_length(), dtype=np.int32)[::-1]
    return jnp.minimum(jax.lax.scan(halve, jnp.zeros(n, jnp.int32), steps)[0], last)


def choices(keys: Array, log_weights: Array) -> Array:
    """One categorical draw for each key."""
    return jax.vmap(lambda key: categorical(key, log_weights, 1)[0])(keys)
