"""The hierarchical g-and-k model (Clarté et al. 2021): 21 parameters and 180 summaries.

The summaries are each unit's octiles, which depend on 16 of its 1,000 order statistics. Those
are drawn directly: sorted uniforms are the partial sums of exponentials over their total, and
the exponentials between two that matter add up to one gamma variable.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxabc._abc.distance import Euclidean
from jaxabc._abc.thresholds import Percentile
from jaxabc._model import Model, Prior
from jaxabc._numerics.streams import (
    normal_quantile,
    random_words,
    seed_from,
    to_normal,
    to_uniform,
)
from jaxabc.tasks._task import Task, read_array, simulated_task

_UNITS, _SAMPLE_SIZE = 20, 1000
_B, _G, _K, _C = 0.192, 0.622, 0.438, 0.8
_PARTIAL_SUMS = np.triu(np.ones((16, 16)))
# The minimum, the means of seven pairs of neighbours, and the maximum.
_OCTILES = np.eye(9)[(np.arange(16) + 1) // 2] / [1, 2, 2, 2, 2, 2, 2, 2, 1]
_TRUTH = {
    "mean_location": 5.7072,
    "locations": np.ravel(
        [
            [7.0242, 5.3015, 5.2623, 7.0356, 6.5410, 6.3116, 5.6005, 5.7102, 6.1643, 6.6289],
            [5.5098, 5.7827, 5.7161, 6.5460, 5.1648, 6.2747, 2.8875, 5.4935, 6.8803, 6.1476],
        ]
    ),
}


def g_and_k(*, observed: Any = None) -> Task:
    """Twenty g-and-k samples, whose `locations` are normal around `mean_location`.

    Args:
        observed: the samples, (1000, 20) with a column per unit; or their octiles from minimum
            to maximum, (20, 9). Either way the task's `observed` holds the octiles.
    """
    model = Model(Prior(_sample_prior, _log_prior), _simulate)
    settings = {
        "num_particles": 10_000,
        "thresholds": Percentile(25, initial=50.0, final=0.62),
        "distance": Euclidean(scale="mad", pilot=0),
    }
    if observed is None:
        return simulated_task(model, settings, _TRUTH)
    expected = "samples of shape (1000, 20), a column per unit, or octiles of shape (20, 9)"
    data = read_array(observed, "observed", expected, (_SAMPLE_SIZE, _UNITS), (_UNITS, 9))
    if len(data) == _SAMPLE_SIZE:
        data = np.quantile(data, np.linspace(0, 1, 9), axis=0, method="hazen").T
    return Task(model, jnp.asarray(data), settings)


@jax.jit
def _sample_prior(key: Array) -> dict[str, Array]:
    first, second = jax.random.split(key)
    mean = jax.random.uniform(first, minval=-10, maxval=10)
    return {"mean_location": mean, "locations": mean + jax.random.normal(second, (_UNITS,))}


@jax.jit
def _log_prior(theta: dict[str, Array]) -> Array:
    mean = theta["mean_location"]
    log_density = norm.logpdf(theta["locations"], mean).sum() - jnp.log(20.0)
    return jnp.where(jnp.abs(mean) <= 10, log_density, -jnp.inf)


@jax.jit
def _simulate(key: Array, theta: dict[str, Array]) -> Array:
    seed, units = seed_from(key), jnp.arange(_UNITS)
    # The gaps alternate: to the minimum, to the first pair, within it, to the second, and so on.
    first, second = random_words(seed, units[:, None], jnp.arange(8))
    short = -jnp.log(to_uniform(first))
    long = _gamma(_SAMPLE_SIZE / 8 - 1, to_normal(second))
    beyond_maximum = -jnp.log(to_uniform(random_words(seed, units, 8)[0]))

    # Products with constant matrices, because slicing and joining compile to slow code on CPU.
    sums = _times(short, _PARTIAL_SUMS[0::2]) + _times(long, _PARTIAL_SUMS[1::2])
    uniforms = sums / (sums[:, -1] + beyond_maximum)[:, None]
    return theta["locations"][:, None] + _times(_quantile(normal_quantile(uniforms)), _OCTILES)


def _times(x: Array, matrix: np.ndarray) -> Array:
    return jnp.matmul(x, matrix.astype(x.dtype), precision="highest")


def _quantile(z: Array) -> Array:
    """The g-and-k quantile, at location 0, that matches the normal quantile z."""
    return _B * (1 + _C * jnp.tanh(_G * z / 2)) * jnp.exp(_K * jnp.log(1 + z * z)) * z


def _gamma(shape: float, z: Array) -> Array:
    """The gamma quantile that matches the normal quantile z, by its Cornish-Fisher series.

    At a shape of 124 and |z| < 5.5 the relative error is below 4e-7. It needs no rejection loop.
    """
    w = z * z
    return (
        shape
        + z * shape**0.5
        + (w - 1) * (1 / 3)
        + z * (w - 7) * (1 / (36 * shape**0.5))
        - ((3 * w + 7) * w - 16) * (1 / (810 * shape))
        + z * ((9 * w + 256) * w - 433) * (1 / (38880 * shape**1.5))
        + (((12 * w - 243) * w - 923) * w + 1472) * (1 / (204120 * shape**2))
    )
