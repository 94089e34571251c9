"""The default's proposal for many parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from jaxabc._densities.mixture import Mixture
from tests.models import KEY, UNSCALED, assert_moments

pytestmark = pytest.mark.slow

D = 12
FACTORS = np.tril(np.eye(D) + 0.1 * np.random.default_rng(0).normal(size=(2, D, D)))
MEANS = np.array([np.zeros(D), np.full(D, 30.0)])
SHARES = np.array([0.3, 0.7])


@jax.jit
def draw_and_evaluate(exponents):
    shells = Mixture(*map(jnp.asarray, (np.log(SHARES), MEANS, FACTORS)), exponents)
    draws = shells.sample(KEY, 4000)
    return draws, shells.log_prob(draws)


@given(st.floats(0.5, 1), st.floats(0.5, 1))
def test_draws_and_density_follow_the_law_of_the_radius(first, second):
    draws, log_prob = map(np.asarray, draw_and_evaluate(jnp.array([first, second])))
    for k, exponent in enumerate([first, second]):
        own = (draws.mean(axis=1) > 15) == k
        radii = np.linalg.norm(np.linalg.solve(FACTORS[k], (draws[own] - MEANS[k]).T), axis=0)
        law = stats.gengamma(D / 2, 2 / exponent, scale=D**0.5 * (2 / D) ** (exponent / 2))
        assert stats.kstest(radii, law.cdf).pvalue > 1e-4
        sphere = 2 * np.pi**6 / 120 * radii ** (D - 1) * np.linalg.det(FACTORS[k])
        np.testing.assert_allclose(
            log_prob[own], np.log(SHARES[k] * law.pdf(radii) / sphere), atol=1e-3
        )


def test_a_posterior_that_is_a_ball():
    box = jaxabc.Prior(
        lambda key: jax.random.uniform(key, (D,), minval=-1, maxval=1),
        lambda theta: jnp.where(jnp.abs(theta).max() < 1, 0.0, -jnp.inf),
    )
    model, thresholds = jaxabc.Model(box, lambda key, theta: theta), np.geomspace(2, 0.5, 12)
    result = jaxabc.sample(KEY, model, np.zeros(D), thresholds=thresholds, distance=UNSCALED)
    assert_moments(result, np.zeros(D), np.full(D, 0.5 / (D + 2) ** 0.5))
    log_volume = np.log(np.pi**6 / 720 * 0.5**D)
    assert abs(result.log_evidence - log_volume) < 4.5 / np.sqrt(result.ess)
