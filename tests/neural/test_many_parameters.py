"""Posteriors in many dimensions, which are drawn from by their gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats

import jaxabc
from jaxabc._densities import hamiltonian
from jaxabc._model.space import trace_prior
from tests.models import KEY, RAW_WORTH, assert_moments


def regression(d, rows):
    """A design, data, and the exact posterior under a standard normal prior."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, d)) + 0.3 * rng.normal(size=(rows, 1))
    y = x @ rng.normal(size=d) + rng.normal(size=rows)
    covariance = np.linalg.inv(x.T @ x + np.eye(d))
    return x.astype("f"), y.astype("f"), covariance @ x.T @ y, np.diag(covariance) ** 0.5


def test_chains_go_from_the_prior_to_a_narrow_posterior():
    x, y, mean, sd = regression(12, 30)

    def terms(points):
        logpdf = jax.scipy.stats.norm.logpdf
        return logpdf(points).sum(axis=1), logpdf(y, points @ x.T).sum(axis=1)

    start = jax.random.normal(jax.random.key(1), (2000, 12))
    pool, values = jax.jit(lambda key: hamiltonian.temper(key, terms, start))(KEY)
    np.testing.assert_allclose(values, terms(pool.points)[1], atol=1e-2)
    error = 4.5 / 2000**0.5  # A quarter of the draws count as independent.
    assert np.all(np.abs(pool.points.mean(axis=0) - mean) < error * sd)
    assert np.all(np.abs(pool.points.std(axis=0) / sd - 1) < error)
    evidence = stats.multivariate_normal(cov=x @ x.T + np.eye(30)).logpdf(y)
    # About 15 powers, each of which keeps an ESS of 60% among 512 chains.
    assert abs(pool.log_mass - evidence) < 4.5 * (15 * (1 / 0.6 - 1) / 512) ** 0.5


def test_priors_without_a_gradient_are_known():
    def looped(x):
        return -jax.lax.while_loop(lambda y: y > 1e30, jnp.sqrt, x**2) / 2

    priors = nd.Normal(0.0, 1.0), nd.Poisson(3.0), jaxabc.Prior(jax.random.normal, looped)
    assert [trace_prior(x, True).space.has_gradient() for x in priors] == [True, False, False]


@pytest.mark.slow
def test_a_regression_on_twenty_covariates():
    x, y, mean, sd = regression(20, 40)
    prior = nd.Normal(jnp.zeros(20), 1.0)
    model = jaxabc.Model(prior, lambda key, beta: x @ beta + jax.random.normal(key, (40,)))
    posterior = jaxabc.infer(KEY, model, y, max_simulations=4000)
    assert_moments(posterior, mean, sd, ess=2000 * RAW_WORTH)
    # A normal's mean log density is its peak's less half of its dimension.
    peak = np.linalg.slogdet((x.T @ x + np.eye(20)) / (2 * np.pi))[1] / 2
    assert abs(posterior.log_prob(posterior.sample(KEY, 500)).mean() - (peak - 10)) < 20 * 0.15
