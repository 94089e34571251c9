"""The pure layer, the stopping rules, distances and thresholds."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc import StopReason
from jaxabc._numerics import counts
from tests.models import (
    FIXED,
    KEY,
    MATRICES,
    OBSERVED,
    THRESHOLDS,
    UNSCALED,
    assert_moments,
    linear,
    linear_truth,
    normal_prior,
)

Y = OBSERVED[2]
HYBRID = FIXED | {"sampler": "hybrid"}
NOISE = 1.0


@pytest.mark.parametrize("options", [HYBRID, {"max_simulations": 20_000}])
def test_sample_and_run_agree(options):
    hosted = jaxabc.sample(KEY, linear(), Y, **options)
    pure = jax.jit(jaxabc.sequential(linear(), **options).run)(KEY, Y)
    np.testing.assert_allclose(pure.particles, hosted.particles, atol=1e-4)
    np.testing.assert_allclose(pure.weights, hosted.weights, rtol=1e-3)
    for name in ("num_iterations", "num_simulations", "stop_reason"):
        assert getattr(pure, name) == getattr(hosted, name)
    rows = pure.num_iterations
    np.testing.assert_array_equal(pure.history.num_trials[:rows], hosted.history.num_trials)
    assert np.isnan(pure.history.threshold[rows:]).all()


def test_members_of_a_batch_fail_alone():
    run = jax.jit(jax.vmap(jaxabc.sequential(linear(), **HYBRID).run))
    observed = np.array([Y, [np.nan, 0], [50, 50], -Y])
    results = run(jax.random.split(KEY, 4), observed)
    reasons = ["FINAL_THRESHOLD", "INVALID_OBSERVED", "UNREACHABLE", "FINAL_THRESHOLD"]
    assert [StopReason(int(r)).name for r in results.stop_reason] == reasons
    assert results.num_simulations[1] == 0 and results.mean().shape == (4, 2)

    alone = jaxabc.sample(jax.random.split(KEY, 4)[3], linear(), -Y, **HYBRID)
    member = jax.tree.map(lambda x: x[3], results)
    assert member.num_simulations == alone.num_simulations
    np.testing.assert_allclose(member.particles, alone.particles, atol=1e-4)
    assert_moments(member, *linear_truth(2, THRESHOLDS[-1], observed=-Y)[:2])


def test_other_keys_data_and_arguments_compile_nothing(compilations):
    other_key = jax.random.key(1)
    jaxabc.sample(KEY, linear(), Y, **HYBRID)
    compilations.clear()
    options = HYBRID | {"thresholds": [3, 2, 1, 0.5], "max_iterations": 3}
    jaxabc.sample(other_key, linear(noise=0.9), [0, 1], **options)
    assert compilations == []

    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(jaxabc.sequential(linear(), **HYBRID).run, n=1))
    assert run(KEY, Y).mean()[0] > run(other_key, -Y).mean()[0]


def reads_a_global(key, theta):
    return theta + NOISE * jax.random.normal(key, (1,))


def test_a_changed_global_is_not_served_from_the_cache(monkeypatch):
    model = jaxabc.Model(normal_prior(1), reads_a_global)
    for noise in (1.0, 0.1):
        monkeypatch.setitem(globals(), "NOISE", noise)
        result = jaxabc.rejection(KEY, model, OBSERVED[1], 0.3, distance=UNSCALED)
        assert_moments(result, *linear_truth(1, 0.3, noise)[:2])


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


def test_counters_pass_two_to_the_thirty_one():
    start = 2**31 - 100
    algorithm = jaxabc.sequential(linear(), max_simulations=start + 5000, **HYBRID)
    state = algorithm.init(KEY, Y)
    state = state._replace(ledger=state.ledger._replace(simulations=counts.of(start)))
    while not state.done:
        state, _ = algorithm.step(KEY, state)
    assert state.num_simulations == start + 9 * 512 and state.num_iterations == 1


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


def test_percentile_rule_with_the_papers_scale():
    rule = jaxabc.Percentile(30, initial=3.0, final=0.35)
    options = {"sampler": "hybrid", "thresholds": rule, "distance": jaxabc.Euclidean("mad")}
    result = jaxabc.sample(KEY, linear(), Y, **options)
    sd = np.sqrt(np.diag(MATRICES[2] @ MATRICES[2].T) + 1)
    np.testing.assert_allclose(result.scale, sd * np.sqrt(2 / np.pi), rtol=4.5 * 0.76 / 5000**0.5)

    history, fallbacks = result.history, 0
    assert history.threshold[0] == 3 and history.threshold[-1] == np.float32(0.35)
    for t in range(result.num_iterations - 2):
        rejected = np.full(history.num_trials[t] - 1000, 1e9)
        percentile = np.percentile(np.r_[history.distances[t], rejected], 30)
        fallbacks += percentile >= history.threshold[t]
        expected = percentile if percentile < history.threshold[t] else 0.95 * history.threshold[t]
        np.testing.assert_allclose(history.threshold[t + 1], expected, rtol=1e-5)
    assert 0 < fallbacks < result.num_iterations - 2


def test_a_users_distance_sees_the_summaries_structure():
    model = linear().replace(summary=lambda y: {"first": y[0], "rest": (y[1:],)})
    result = jaxabc.rejection(
        KEY, model, Y, 0.2, distance=lambda s, o: abs(s["first"] - o["first"])
    )
    assert result.summaries["rest"][0].shape == (1000, 1)
    np.testing.assert_allclose(result.distances, abs(result.summaries["first"] - Y[0]), atol=1e-6)
    row = MATRICES[2][0]
    gain = row / (row @ row + 1)
    assert_moments(result, gain * Y[0], np.sqrt(1 - gain * row + gain**2 * 0.2**2 / 3))


def test_rejection_with_a_smooth_kernel_and_repeats():
    options = {"kernel": "gaussian", "repeats": 3, "distance": UNSCALED, "num_particles": 4000}
    result = jaxabc.rejection(KEY, linear(1), OBSERVED[1], 0.7, **options)
    total = 2 + 0.7**2  # The kernel acts as further normal noise.
    assert_moments(result, 1.2 / total, np.sqrt(1 - 1 / total))
    chance = 0.7 * np.sqrt(2 * np.pi) * stats.norm(0, total**0.5).pdf(1.2)
    assert abs(result.history.acceptance_rate[0] / chance - 1) < 4.5 / 4000**0.5
    assert result.num_simulations >= 3 * result.history.num_trials[0]


def test_old_keys_and_other_kinds_of_key():
    old, new = (jaxabc.sample(k, linear(), Y, **HYBRID) for k in (jax.random.PRNGKey(0), KEY))
    np.testing.assert_array_equal(old.particles, new.particles)

    kinds = set()

    def simulate(key, theta):
        kinds.add(str(jax.random.key_impl(key)))
        return reads_a_global(key, theta)

    model, key = jaxabc.Model(normal_prior(1), simulate), jax.random.key(0, impl="philox4x32")
    result = jaxabc.rejection(key, model, OBSERVED[1], 0.3, distance=UNSCALED)
    assert "philox4x32" in kinds
    assert_moments(result, *linear_truth(1, 0.3)[:2])
