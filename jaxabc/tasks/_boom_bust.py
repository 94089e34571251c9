"""Recruitment boom and bust (Fasiolo et al. 2018): counts with highly skewed summaries."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxabc._abc.distance import Euclidean
from jaxabc._model import Model
from jaxabc._numerics.streams import random_words, seed_from, to_uniform
from jaxabc.simulators._counts import search_from_mode
from jaxabc.tasks._task import Task, read_array, simulated_task, uniform_prior

_PRIOR = uniform_prior(
    {"growth_rate": 0, "capacity": 10, "survival": 0, "immigration": 0},
    {"growth_rate": 1, "capacity": 80, "survival": 1, "immigration": 1},
)
_TRUTH = {"growth_rate": 0.4, "capacity": 50, "survival": 0.09, "immigration": 0.05}
_LARGEST = (100, 10_000, 1, 10_000)  # far beyond the prior; the search is too slow for more
_INITIAL, _LENGTH, _KEPT = 10, 300, 250
_THRESHOLDS = (3.5, 3.0, 2.8, 2.6, 2.4, 2.2, 2.1, 2.0, 1.9, 1.8, 1.7, 1.6, 1.5, 1.4, 1.3)


def boom_bust(*, observed: Any = None) -> Task:
    """A population that grows until it exceeds its capacity, and then crashes.

    The parameters are the paper's r, kappa, alpha and beta: `growth_rate`, `capacity`,
    `survival` and `immigration`.

    Args:
        observed: 250 successive population sizes.
    """
    model = Model(_PRIOR, _simulate, _summarise)
    settings = {
        "num_particles": 1000,
        "thresholds": _THRESHOLDS,
        "distance": Euclidean(scale="mad", pilot=5000),
    }
    if observed is None:
        return simulated_task(model, settings, _TRUTH)
    sizes = read_array(observed, "observed", "population sizes of shape (250,)", (_KEPT,))
    return Task(model, jnp.asarray(sizes), settings)


@jax.jit
def _simulate(key: Array, theta: dict[str, Array]) -> Array:
    values = lax.stop_gradient(jnp.array([theta[name] for name in _TRUTH], float))
    valid = ((values >= 0) & (values <= jnp.array(_LARGEST))).all()
    growth, capacity, survival, immigration = jnp.where(valid, values, 0)
    seed = seed_from(key)

    def step(time: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        size, sizes = carry
        first, second = map(to_uniform, random_words(seed, time, 0))
        # One draw serves both regimes: a Poisson count is a binomial with endless trials.
        boom = size <= capacity
        mean = size * jnp.where(boom, 1 + growth, jnp.minimum(survival, 1 - survival))
        count = search_from_mode(first, mean, jnp.where(boom, jnp.inf, size))
        size = jnp.where(boom | (survival <= 0.5), count, size - count)
        size += search_from_mode(second, immigration, jnp.inf, first_reach=8)
        return size, lax.dynamic_update_index_in_dim(sizes, size, time, 0)

    # Under vmap the output of a scan would be transposed, again for each moment of the summary.
    start = (jnp.full((), _INITIAL, float), jnp.zeros(_LENGTH))
    sizes = lax.fori_loop(1, _LENGTH, step, start)[1]
    return jnp.where(valid, sizes[-_KEPT:], jnp.nan)


@jax.jit
def _summarise(sizes: Array) -> dict[str, Array]:
    return {
        "sizes": _moments(sizes),
        "differences": _moments(sizes[1:] - sizes[:-1]),
        "ratios": _moments((sizes[1:] + 1) / (sizes[:-1] + 1)),
    }


def _moments(x: Array) -> Array:
    """Mean, variance, skewness and kurtosis."""
    mean = x.mean()
    second, third, fourth = (((x - mean) ** power).mean() for power in (2, 3, 4))
    variance = second * len(x) / (len(x) - 1)
    return jnp.stack([mean, variance, third / (second * jnp.sqrt(second)), fourth / second**2])
