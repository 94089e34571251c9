"""A model whose posterior is known for any length and any gaps, and one training of it."""

import functools

import jax
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from tests.models import KEY

PRIOR = {"mu": tfd.Normal(0.0, 1.0), "known": 2.0}
MEAN = jaxabc.Model(PRIOR, lambda key, t: t["mu"] + t["known"] * jax.random.normal(key, (40,)))
DATA = np.float32(np.random.default_rng(0).normal(1.2, 2, 40))
ESS = 150  # The network's error, as a number of independent draws.


def exact(data):
    precision = 1 + np.isfinite(data).sum() / 4
    return np.nansum(data) / 4 / precision, precision**-0.5


def assert_draws(draws, mean, sd, ess=ESS):
    """Within 4.5 standard errors."""
    errors = np.abs([np.mean(draws, axis=0) - mean, np.std(draws, axis=0) - sd]) / sd
    assert np.max(errors) < 4.5 / ess**0.5 <= 0.5, errors


@functools.cache
def trained():
    return jaxabc.amortise(KEY, MEAN, max_simulations=20_000)
