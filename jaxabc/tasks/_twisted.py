"""The twisted prior (Haario et al. 1999): a banana-shaped prior under a normal likelihood."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxabc._abc.distance import Euclidean
from jaxabc._abc.thresholds import Percentile
from jaxabc._model import Model, Prior
from jaxabc._numerics.streams import random_words, seed_from, to_normal, to_uniform
from jaxabc.tasks._task import Task, read_array

_FIRST_SD = 10.0
_TWIST = 0.1


def twisted(*, observed: Any = None) -> Task:
    """Five parameters, each seen once with unit noise; by default the paper's (10, 0, 0, 0, 0)."""
    given = (10, 0, 0, 0, 0) if observed is None else observed
    point = read_array(given, "observed", "a vector of shape (5,)", (5,))
    settings = {
        "num_particles": 1000,
        "thresholds": Percentile(1, initial=50.0, final=0.25),
        "distance": Euclidean(scale="mad", pilot=5000),
    }
    model = Model(Prior(_sample_prior, _log_prior), _simulate)
    return Task(model, jnp.asarray(point), settings, None, partial(_reference, point))


def _bend(first: Any) -> Any:
    """The prior mean of the second parameter, given the first."""
    return _TWIST * (first**2 - _FIRST_SD**2)


@jax.jit
def _sample_prior(key: Array) -> Array:
    z = jax.random.normal(key, (5,))
    first = _FIRST_SD * z[0]
    return jnp.stack([first, z[1] + _bend(first), *z[2:]])


@jax.jit
def _log_prior(theta: Array) -> Array:
    return (
        norm.logpdf(theta[0], scale=_FIRST_SD)
        + norm.logpdf(theta[1], _bend(theta[0]))
        + norm.logpdf(theta[2:]).sum()
    )


@jax.jit
def _simulate(key: Array, theta: Array) -> Array:
    seed, noise = seed_from(key), jnp.zeros(5)
    # Entry by entry, since the compiler does not vectorise over so short an axis.
    for i in range(5):
        noise = jnp.where(
            jnp.arange(5) == i, to_normal(random_words(seed, 0, i // 2)[i % 2]), noise
        )
    return theta + noise


def _reference(observed: np.ndarray, key: Array, n: int) -> Array:
    """The first parameter from its marginal, by quadrature; given it, the rest are normal."""
    # The mode lies between 0, the first observation, and where the bend meets the second.
    extent = 10 + max(abs(observed[0]), np.sqrt(abs(observed[1]) / _TWIST + _FIRST_SD**2))
    edges = np.linspace(-extent, extent, 100_001)
    x = (edges[1:] + edges[:-1]) / 2
    energy = (x / _FIRST_SD) ** 2 + (x - observed[0]) ** 2 + (_bend(x) - observed[1]) ** 2 / 2
    cumulative = np.append(0, np.exp((energy.min() - energy) / 2).cumsum())

    words = random_words(seed_from(key), jnp.arange(n)[:, None], jnp.arange(5))[0]
    first = jnp.interp(to_uniform(words[:, 0]), cumulative / cumulative[-1], edges)
    prior_mean = jnp.zeros((n, 5)).at[:, 1].set(_bend(first))
    return ((prior_mean + observed) / 2 + to_normal(words) / 2**0.5).at[:, 0].set(first)
