"""The network of rows, and its score as a summary."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxabc
from jaxabc._summaries import row_network
from jaxabc._summaries.row_network import ATOMS, Rows
from tests.models import KEY, RAW_WORTH, assert_moments, assert_same

log_likelihood = jax.jit(row_network.log_likelihood, static_argnums=3)


def random_weights(seed, channels, lags):
    rng = np.random.default_rng(seed)
    weights = row_network.initial(channels, lags, 2, np.dtype("f"))
    return jax.tree.map(lambda x: x + 0.2 * rng.normal(size=x.shape).astype("f"), weights)


@given(seed=st.integers(0, 2**31), lags=st.sampled_from([(), (1, 2)]))
def test_the_chances_of_all_data_sets_sum_to_one(seed, lags):
    """They would not if a value saw itself or a later one. Here only two atoms have a chance."""
    weights = random_weights(seed, 2, lags)
    weights.bias[:, 2 : ATOMS + 3] = -50
    values = np.array(list(itertools.product([0, 1], repeat=8)), "f").T.reshape(2, 4, -1)
    atoms = (values[:, None] == np.arange(ATOMS)[:, None, None]).astype("f")
    found = log_likelihood(weights, Rows(values, atoms), np.ones((2, 256), "f"), lags)
    np.testing.assert_allclose(np.exp(found).sum(), 1, rtol=1e-3)


@given(seed=st.integers(0, 2**31))
def test_an_atom_and_the_density_beside_it_sum_to_one(seed):
    weights, grid = random_weights(seed, 1, ()), np.linspace(-40, 40, 8000, dtype="f")
    weights.bias[:, 1:ATOMS] = -50
    atoms = np.zeros((1, ATOMS, 1, 8000), "f")
    atoms[0, 0, 0, 0] = 1
    found = np.exp(
        log_likelihood(weights, Rows(grid[None, None], atoms), 0 * np.c_[grid, grid].T, ())
    )
    mass = found[0] + found[1:].sum() * (grid[1] - grid[0])
    np.testing.assert_allclose(mass, 1, rtol=2e-3)


def _log_odds(strength, earlier):
    """Parity: no two values are correlated, so no listed statistic sees it."""
    return strength * earlier[0] * earlier[1] * earlier[2]


def _parity(key, strength):
    def step(earlier, uniform):
        value = jnp.where(uniform < jax.nn.sigmoid(_log_odds(strength, earlier)), 1.0, -1.0)
        return jnp.r_[value, earlier[:2]], value

    return jax.lax.scan(step, jnp.ones(3), jax.random.uniform(key, (60,)))[1]


@pytest.mark.slow
def test_a_trained_summary_finds_feedback_from_the_past(tmp_path):
    model, observed = jaxabc.Model(nd.Normal(0.0, 1.5), _parity), np.array(_parity(KEY, 1.0))
    options = {"max_simulations": 2000, "structure": "series"}
    posterior = jaxabc.infer(KEY, model, observed, **options)
    grid, past = np.linspace(-3, 5, 801), np.r_[1, 1, 1, observed]
    terms = [expit(past[t] * _log_odds(grid, past[t - 3 : t])) for t in range(3, 63)]
    mass = np.prod(terms, axis=0) * np.exp(-(grid**2) / 4.5)
    mean = np.average(grid, weights=mass)
    sd = np.average((grid - mean) ** 2, weights=mass) ** 0.5
    assert_moments(posterior, np.array([mean]), np.array([sd]), ess=2000 * RAW_WORTH)
    assert posterior.summary.learned.score is not None

    posterior.save(tmp_path / "posterior")
    stored = jaxabc.load(tmp_path / "posterior").summary(observed)
    np.testing.assert_array_equal(stored, posterior.summary(observed))
    resumed = jaxabc.infer(KEY, model, observed, resume=tmp_path / "posterior", **options)
    assert_same(resumed.particles, posterior.particles)
