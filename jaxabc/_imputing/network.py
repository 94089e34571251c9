"""The density of an entry's score given its context: a mixture about the linear guess."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._densities.row_likelihood import Perceptron
from jaxabc._numerics import random
from jaxabc._numerics.scales import tame

_COMPONENTS, _WIDTH, _DEPTH, _PER_RUN = 5, 48, 2, 4
_LOGISTIC_SD = math.pi / math.sqrt(3)


class Inputs(NamedTuple):
    """Those features that a variable's network reads, standardised."""

    chosen: Any
    mean: Any
    unit: Any

    def __call__(self, features: Array) -> Array:
        return tame((features[self.chosen] - self.mean[:, None]) / self.unit[:, None])


class Mixture(NamedTuple):
    """Of logistic distributions, whose mass on an interval has a closed form.

    The fields have a row for each component. Scores are in errors from the linear guess.
    """

    log_weights: Array
    means: Array
    rates: Array

    def log_mass(self, low: Array, width: Array) -> Array:
        """Of an interval."""
        return jax.nn.logsumexp(self._log_masses(low, width), axis=0)

    def _log_masses(self, low: Array, width: Array) -> Array:
        start, span = self.rates * (low - self.means), self.rates * width
        own = jax.nn.log_sigmoid(start + span) + jax.nn.log_sigmoid(-start)
        return self.log_weights + own + jnp.log(-jnp.expm1(-span))

    def sample(self, key: Array, low: Array, width: Array) -> Array:
        """Within an interval."""
        choice, share = random.uniform(key, (2, self.means.shape[1]))
        chances = jax.nn.softmax(self._log_masses(low, width), axis=0)
        chosen = jnp.sum(jnp.cumsum(chances, axis=0)[:-1] < choice, axis=0, keepdims=True)
        mean, rate = (jnp.take_along_axis(x, chosen, axis=0)[0] for x in self[1:])
        start, end = (jax.nn.sigmoid(rate * (x - mean)) for x in (low, low + width))
        drawn = mean + jax.scipy.special.logit(start + share * (end - start)) / rate
        return drawn.clip(low, low + width)


class Network(NamedTuple):
    gates: Any  # For each input. Training closes those that do not help.
    of_runs: Any  # Further inputs, which let a run of entries differ from the others.
    perceptron: Perceptron

    @classmethod
    def untrained(cls, rng: np.random.Generator, inputs: int, runs: int) -> "Network":
        """It gives about a standard normal."""
        sizes = [inputs + _PER_RUN] + [_WIDTH] * (_DEPTH - 1)
        hidden = [(rng.normal(size=(_WIDTH, x)) / math.sqrt(x), np.zeros(_WIDTH)) for x in sizes]
        spread = np.linspace(-0.9, 0.9, _COMPONENTS)
        bias = np.concatenate([-(spread**2), spread, np.full(_COMPONENTS, -0.2)])
        output, direct = (np.zeros((len(bias), _WIDTH)), bias), np.zeros((len(bias), sizes[0]))
        return cls(np.ones(inputs), np.zeros(runs * _PER_RUN), Perceptron(hidden, output, direct))

    def __call__(self, inputs: Array, runs: Array) -> Mixture:
        """`inputs` has a column for each case, and `runs` has each one's run."""
        own = self.of_runs.reshape(-1, _PER_RUN)[runs].T
        outputs = self.perceptron(jnp.vstack([self.gates[:, None] * inputs, own]))
        logits, means, log_sds = outputs.reshape(3, _COMPONENTS, -1)
        rates = _LOGISTIC_SD * jnp.exp(-8 * jnp.tanh(log_sds / 8))
        return Mixture(jax.nn.log_softmax(logits, axis=0), means, rates)
