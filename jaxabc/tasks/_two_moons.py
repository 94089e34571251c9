"""Two moons (Greenberg et al. 2019): a posterior of two thin crescents."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxabc._abc.distance import Euclidean
from jaxabc._model import Model
from jaxabc._numerics.streams import Words, random_words, seed_from, to_normal, to_uniform
from jaxabc.tasks._task import Task, read_array, uniform_prior

_PRIOR = uniform_prior(np.full(2, -1.0), np.full(2, 1.0))
_MAX_ATTEMPTS = 10_000


def two_moons(*, observed: Any = None) -> Task:
    """Two parameters, uniform on (-1, 1), and one observed point, by default the paper's (0, 0).

    The reference gives NaN for a point that the model can hardly produce.
    """
    given = (0, 0) if observed is None else observed
    point = jnp.asarray(read_array(given, "observed", "a point of shape (2,)", (2,)))
    settings = {
        "num_particles": 1000,
        "thresholds": (4.0, 3.0, 2.0, 1.0, 0.5, 0.4, 0.3, 0.2, 0.1, 0.08, 0.06),
        "distance": Euclidean(scale="mad", pilot=5000),
    }
    return Task(Model(_PRIOR, _simulate), point, settings, None, partial(_reference, point))


@jax.jit
def _simulate(key: Array, theta: Array) -> Array:
    x, y = _crescent(random_words(seed_from(key), 0, 0))
    along, across = (theta[0] + theta[1]) / 2**0.5, (theta[1] - theta[0]) / 2**0.5
    # A stack would keep the compiler from vectorising everything above.
    return jnp.where(jnp.arange(2) == 0, x - jnp.abs(along), y + across)


def _crescent(words: Words) -> tuple[Array, Array]:
    angle = jnp.pi * (to_uniform(words[0]) - 0.5)
    radius = 0.1 + 0.01 * to_normal(words[1])
    return 0.25 + radius * _sine(jnp.pi / 2 - jnp.abs(angle)), radius * _sine(angle)


def _sine(x: Array) -> Array:
    """Taylor's series, exact to rounding within pi / 2. On CPU `jnp.sin` is not vectorised."""
    total = jnp.zeros_like(x)
    for i in reversed(range(7 if x.dtype == jnp.float32 else 11)):
        total = 1 / math.factorial(2 * i + 1) - x * x * total
    return x * total


@partial(jax.jit, static_argnames="n")
def _reference(observed: Array, key: Array, n: int) -> Array:
    """Draw the noise, solve for the parameters, and keep them if the prior allows."""
    seed, index = seed_from(key), jnp.arange(n)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, draws = carry
        x, y = _crescent(random_words(seed, 2 * number, index))
        sign = jnp.where(random_words(seed, 2 * number + 1, index)[0] & 1, 1, -1)
        along, across = sign * (x - observed[0]), observed[1] - y
        theta = jnp.stack([along - across, along + across], axis=1) / 2**0.5
        keep = (x >= observed[0]) & (jnp.abs(theta) <= 1).all(axis=1)
        return number + 1, jnp.where(jnp.isnan(draws) & keep[:, None], theta, draws)

    def incomplete(carry: tuple[Array, Array]) -> Array:
        return jnp.isnan(carry[1]).any() & (carry[0] < _MAX_ATTEMPTS)

    return lax.while_loop(incomplete, attempt, (jnp.int32(0), jnp.full((n, 2), jnp.nan, float)))[1]
