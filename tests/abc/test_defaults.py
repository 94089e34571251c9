"""`sample` with no options, or with only a budget."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc import StopReason
from tests.models import KEY, OBSERVED, assert_moments, linear, linear_truth, normal_prior


@pytest.mark.parametrize("seed", range(4))
def test_the_budget_is_used_and_none_of_it_thrown_away(seed):
    result = jaxabc.sample(jax.random.key(seed), linear(), OBSERVED[2], max_simulations=20_000)
    assert 0.95 * 20_000 < result.num_simulations <= 20_000
    assert result.history.num_simulations[-1] == result.num_simulations
    assert np.all(np.diff(result.history.threshold) < 0)
    assert result.distances.max() <= result.threshold
    mean, sd, evidence = linear_truth(2, result.threshold, scale=result.scale)
    assert_moments(result, mean, sd)
    assert abs(result.log_evidence - np.log(evidence)) < 4.5 / np.sqrt(result.ess)


@pytest.mark.parametrize("budget", [2400, 3000])
def test_what_is_too_little_for_a_population_adds_to_the_last(budget):
    """The first population takes about 2,000. Its weights lack the prior's constant."""
    model = linear().replace(prior=normal_prior(2, excess=9.0))
    result = jaxabc.sample(KEY, model, OBSERVED[2], max_simulations=budget, batch_size=64)
    assert result.num_iterations == 2 and result.num_simulations > 0.95 * budget
    assert result.ess > 800 and result.distances.max() <= result.threshold
    assert_moments(result, *linear_truth(2, result.threshold, scale=result.scale)[:2])


def test_no_options_give_the_exact_posterior():
    result = jaxabc.sample(KEY, linear(), OBSERVED[2])
    assert result.stop_reason == StopReason.MIN_ACCEPTANCE_RATE and result.ess > 600
    assert_moments(result, *linear_truth(2, 1e-6)[:2])


def test_a_deterministic_simulator_ends_at_the_precision_of_floats():
    result = jaxabc.sample(KEY, linear(noise=0.0), OBSERVED[2])
    assert result.stop_reason == StopReason.PRECISION
    np.testing.assert_allclose(result.mean(), linear_truth(2, 1e-6, noise=0.0)[0], atol=1e-5)


def test_scales_cope_with_heavy_tails_and_adapt():
    def simulate(key, theta):
        first, second = theta + jnp.array([0.01, 1.0]) * jax.random.normal(key, (2,))
        return jnp.array([first, jnp.sinh(8 * second)])

    model = jaxabc.Model(normal_prior(2), simulate)
    result = jaxabc.sample(KEY, model, [0.5, np.sinh(8 * 0.1)], max_simulations=100_000)
    np.testing.assert_allclose(result.std()[0], 0.01, rtol=0.2)
    np.testing.assert_allclose(result.std()[1], 0.5**0.5, rtol=0.2)


def test_learned_summaries_ignore_noise():
    def simulate(key, theta):
        return jax.random.normal(key, (40,)).at[:10].add(theta[0])

    observed = simulate(jax.random.key(5), jnp.ones(1))
    model, distance = jaxabc.Model(normal_prior(1), simulate), jaxabc.Euclidean(learn=True)
    result = jaxabc.sample(KEY, model, observed, max_simulations=30_000, distance=distance)
    # The regression is itself estimated, from about 2,000 rows for 80 features.
    assert_moments(result, observed[:10].sum() / 11, 11**-0.5, ess=300)


def counts(key, theta, offset):
    return offset + jnp.sum(jax.random.uniform(key, (20,)) < theta)


UNIT = jaxabc.Prior(jax.random.uniform, lambda p: jnp.where((p > 0) & (p < 1), 0.0, -jnp.inf))


def test_tied_counts_reach_a_threshold_of_zero_or_a_plateau():
    exact = stats.beta(7, 15)
    result = jaxabc.sample(KEY, jaxabc.Model(UNIT, counts, args=0.0), 6)
    assert (result.threshold, result.stop_reason) == (0, StopReason.FINAL_THRESHOLD)
    assert_moments(result, exact.mean(), exact.std())

    result = jaxabc.sample(KEY, jaxabc.Model(UNIT, counts, args=0.25), 6)
    assert result.stop_reason == StopReason.PLATEAU
    assert_moments(result, exact.mean(), exact.std())


def test_a_plateau_above_the_final_threshold_is_named():
    model = jaxabc.Model(UNIT, counts, args=0.25)
    options = {"sampler": "olcm", "distance": jaxabc.Euclidean(None)}
    with pytest.warns(jaxabc.ABCWarning, match="plateau"):
        result = jaxabc.sample(KEY, model, 6, thresholds=[3, 0.5, 0], **options)
    assert result.stop_reason == StopReason.PLATEAU
    result = jaxabc.sample(KEY, model.replace(args=0.0), 6, thresholds=[3, 1, 0], **options)
    assert_moments(result, stats.beta(7, 15).mean(), stats.beta(7, 15).std())
