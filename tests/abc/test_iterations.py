"""Counting, stopping and accepting."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc import StopReason
from tests.models import (
    HYBRID,
    KEY,
    OBSERVED,
    THRESHOLDS,
    UNSCALED,
    Y,
    assert_moments,
    linear,
    linear_truth,
)


def test_every_call_is_counted_and_none_is_outside_the_support():
    seen = []

    def look(thetas):
        seen.append(np.array(thetas))
        return thetas

    def simulate(key, theta):
        theta = jax.pure_callback(look, theta, theta, vmap_method="expand_dims")
        return theta + 0.1 * jax.random.normal(key)

    prior = jaxabc.Prior(jax.random.uniform, lambda x: jnp.where((x >= 0) & (x <= 1), 0, -jnp.inf))
    options = {"sampler": "standard", "thresholds": [0.5, 0.1], "distance": UNSCALED}
    result = jaxabc.sample(KEY, jaxabc.Model(prior, simulate), 0.0, **options)
    seen = np.concatenate(seen)
    assert len(seen) == result.num_simulations and seen.min() >= 0 and seen.max() <= 1
    # The particles are the first acceptances, in draw order, and the last of them ends the trials.
    first_round = -(-result.history.num_trials[0] // 512) * 512
    last_round = seen[first_round:][: result.history.num_trials[1]]
    remaining = iter(last_round)
    assert all(particle in remaining for particle in np.asarray(result.particles))
    assert last_round[-1] == result.particles[-1]

    theta = np.linspace(0, 1, 10_001)
    evidence = np.mean(stats.norm(theta, 0.1).cdf(0.1) - stats.norm(theta, 0.1).cdf(-0.1))
    assert abs(result.log_evidence - np.log(evidence)) < 4.5 / np.sqrt(result.ess)


def test_a_budget_is_never_exceeded_and_keeps_the_last_population():
    with pytest.warns(jaxabc.ABCWarning, match="Raise max_simulations"):
        result = jaxabc.sample(KEY, linear(), Y, max_simulations=16_000, **HYBRID)
    assert 16_000 - 512 < result.num_simulations <= 16_000
    assert result.stop_reason == StopReason.MAX_SIMULATIONS
    assert result.threshold == np.float32(THRESHOLDS[result.num_iterations - 1])
    assert_moments(result, *linear_truth(2, result.threshold)[:2])


def test_stopping_by_iterations_and_by_acceptance_rate():
    result = jaxabc.sample(KEY, linear(), Y, max_iterations=2, **HYBRID)
    assert (result.stop_reason, result.num_iterations) == (StopReason.MAX_ITERATIONS, 2)
    result = jaxabc.sample(KEY, linear(), Y, min_acceptance_rate=0.4, **HYBRID)
    assert result.stop_reason == StopReason.MIN_ACCEPTANCE_RATE
    assert list(result.history.acceptance_rate < 0.4) == [False, True, True]


def test_an_unreachable_threshold_ends_the_run():
    with pytest.warns(jaxabc.ABCWarning, match="cannot be reached"):
        result = jaxabc.sample(KEY, linear(), Y, **HYBRID | {"thresholds": [2, 1, 0.9, 0]})
    assert result.num_iterations == 3 and result.num_simulations < 300_000


def test_failures_are_rejected_and_reported():
    result = jaxabc.sample(KEY, linear(fails_above=0.5), Y, **HYBRID)
    share, trials = stats.norm.sf(0.5), result.history.num_trials[0]
    assert abs(result.history.failure_rate[0] - share) < 4.5 * np.sqrt(share / trials)
    assert result.particles[:, 0].max() <= 0.5 and result.num_failed > share * trials
    assert "failed" in str(result)
    with pytest.raises(jaxabc.RunError, match="Every simulation failed"):
        jaxabc.sample(KEY, linear(fails_above=-99.0), Y, **HYBRID)
    with pytest.raises(jaxabc.RunError, match="Every simulation failed"):
        jaxabc.sample(KEY, linear(fails_above=-99.0), Y, max_simulations=20_000)


def test_rejection_with_a_smooth_kernel_and_repeats():
    options = {"kernel": "gaussian", "repeats": 3, "distance": UNSCALED, "num_particles": 4000}
    result = jaxabc.rejection(KEY, linear(1), OBSERVED[1], 0.7, **options)
    total = 2 + 0.7**2  # The kernel acts as further normal noise.
    assert_moments(result, 1.2 / total, np.sqrt(1 - 1 / total))
    chance = 0.7 * np.sqrt(2 * np.pi) * stats.norm(0, total**0.5).pdf(1.2)
    assert abs(result.history.acceptance_rate[0] / chance - 1) < 4.5 / 4000**0.5
    assert result.num_simulations >= 3 * result.history.num_trials[0]
