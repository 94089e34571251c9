"""The network of rows, and its score as a summary."""

import itertools

import jax
import numpy as np
import numpyro.distributions as nd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxabc
from jaxabc._summaries import row_network, scores
from jaxabc._summaries.row_network import ATOMS, Rows
from jaxabc._summaries.structure import find_views
from tests.models import KEY, RAW_WORTH, assert_moments, assert_same
from tests.summaries.test_regression import examples_of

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


def bandit(rng, rate, choices=None):
    """Choices that follow a running mean of rewards; and the log likelihood of given ones."""
    rewards = np.sign(rng.normal(size=(len(rate), 60))) if choices is None else choices[..., 0]
    value, made, total = np.zeros(len(rate)), [], 0
    for t in range(60):
        drawn = np.sign(expit(3 * value) - rng.random(len(rate)))
        made.append(drawn if choices is None else choices[:, t, 1])
        total += np.log(expit(3 * value * made[-1]))
        value += rate * (rewards[:, t] - value)
    return np.stack([rewards, np.transpose(made)], axis=2).astype("f"), total


@pytest.mark.slow
def test_the_score_is_that_of_the_exact_likelihood():
    rng = np.random.default_rng(0)
    theta, centre = rng.normal(size=3000), np.full(500, 0.3)
    data, fresh = bandit(rng, 0.3 * np.exp(theta / 3))[0], bandit(rng, centre)[0]
    exact = bandit(rng, centre + 1e-3, fresh)[1] - bandit(rng, centre - 1e-3, fresh)[1]
    [view] = find_views(data.reshape(3000, -1), [(60, 2)])
    examples = examples_of(data[0], data, theta[:, None], data[:0])
    untrained = scores.Score.untrained(view, data[0].ravel(), 1)
    score = scores.fit(KEY, untrained, examples, np.int32(500), None)
    learned = jax.jit(scores.Score.of_many)(score, fresh.reshape(500, -1))[:, -1]
    assert np.corrcoef(learned, exact)[0, 1] ** 2 > 0.85
    assert scores.pays(score, examples, rng.normal(size=(5120, 1)).astype("f"))
    mean = np.resize(np.c_[theta + 0.1 * rng.normal(size=3000)], (5120, 1)).astype("f")
    assert not scores.pays(score, examples, mean)


@pytest.mark.slow
def test_a_trained_summary_is_stored_and_resumed(tmp_path, brief_training, monkeypatch):
    monkeypatch.setattr(scores, "pays", lambda *_: True)
    model = jaxabc.Model(nd.Normal(0.0, 1.0), lambda key, t: t + jax.random.normal(key, (15,)))
    observed = np.random.default_rng(0).normal(size=15)
    monkeypatch.setattr("jaxabc._neural.learning._MOST_ENTRIES", 0)
    posterior = jaxabc.infer(KEY, model, observed, max_simulations=1000)
    assert_moments(posterior, observed.sum(keepdims=True) / 16, np.array([0.25]), 1000 * RAW_WORTH)
    posterior.save(tmp_path / "posterior")
    stored = jaxabc.load(tmp_path / "posterior").summary
    assert stored.learned.score is not None
    np.testing.assert_array_equal(stored(observed), posterior.summary(observed))
    resumed = jaxabc.infer(
        KEY, model, observed, max_simulations=1000, resume=tmp_path / "posterior"
    )
    assert_same(resumed.particles, posterior.particles)
