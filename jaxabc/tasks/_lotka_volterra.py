"""Lotka-Volterra as a Markov jump process (Owen et al. 2015), with Wilkinson's nine summaries."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._abc.distance import Euclidean
from jaxabc._abc.thresholds import Percentile
from jaxabc._model import Model
from jaxabc.simulators import gillespie
from jaxabc.tasks._task import Task, read_array, simulated_task, uniform_prior

_TRUTH = {
    "log_prey_birth": math.log(1.0),
    "log_predation": math.log(0.005),
    "log_predator_death": math.log(0.6),
}
_PRIOR = uniform_prior(dict.fromkeys(_TRUTH, -6), dict.fromkeys(_TRUTH, 2))
_STOICHIOMETRY = ((1, 0), (-1, 1), (0, -1))
_INITIAL = (50, 100)
_NUM_TIMES = 32


def lotka_volterra(*, observed: Any = None) -> Task:
    """Prey and predators, counted at times 0 to 31. A path fails after 100,000 events.

    The parameters are the logs of the three rate constants: `log_prey_birth`, `log_predation`
    and `log_predator_death`.

    Args:
        observed: the counts, (32, 2), with the prey in the first column.
    """
    model = Model(_PRIOR, _simulate, _summarise)
    settings = {
        "num_particles": 2000,
        "thresholds": Percentile(30, initial=30.0, final=3.0),
        "distance": Euclidean(scale="mad", pilot=5000),
    }
    if observed is None:
        return simulated_task(model, settings, _TRUTH)
    expected = "counts of shape (32, 2): prey, then predators, at times 0 to 31"
    counts = read_array(observed, "observed", expected, (_NUM_TIMES, 2))
    return Task(model, jnp.asarray(counts), settings)


@jax.jit
def _simulate(key: Array, theta: dict[str, Array]) -> Array:
    birth, predation, death = (jnp.exp(theta[name]) for name in _TRUTH)

    def propensities(state: Array) -> tuple[Array, ...]:
        prey, predators = state
        return birth * prey, predation * prey * predators, death * predators

    times = jnp.arange(_NUM_TIMES)
    return gillespie(key, propensities, _STOICHIOMETRY, _INITIAL, times, max_events=100_000).states


@jax.jit
def _summarise(counts: Array) -> dict[str, Array]:
    mean = counts.mean(axis=0)
    centred = counts - mean
    squares = (centred**2).sum(axis=0)
    return {
        "mean": mean,
        "log_variance": jnp.log1p(squares / (len(counts) - 1)),
        "autocorrelation_1": (centred[1:] * centred[:-1]).sum(axis=0) / squares,
        "autocorrelation_2": (centred[2:] * centred[:-2]).sum(axis=0) / squares,
        "cross_correlation": centred.prod(axis=1).sum() / jnp.sqrt(squares).prod(),
    }
