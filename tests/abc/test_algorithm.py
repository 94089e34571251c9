"""The pure layer: `vmap`, `grad`, and other back ends."""

import re

import jax
import numpy as np
import pytest

import jaxabc
from jaxabc import StopReason
from jaxabc._numerics import counter
from tests.models import (
    DISTINCT,
    FIXED,
    HYBRID,
    KEY,
    OBSERVED,
    THRESHOLDS,
    UNSCALED,
    Y,
    assert_moments,
    linear,
    linear_truth,
    normal_prior,
)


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


def test_counters_pass_two_to_the_thirty_one():
    start = 2**31 - 100
    algorithm = jaxabc.sequential(linear(), max_simulations=start + 5000, **HYBRID)
    state = algorithm.init(KEY, Y)
    state = state._replace(ledger=state.ledger._replace(simulations=counter.of(start)))
    while not state.done:
        state, _ = algorithm.step(KEY, state)
    assert state.num_simulations == start + 9 * 512 and state.num_iterations == 1


def test_old_keys_and_other_kinds_of_key():
    old, new = (jaxabc.sample(k, linear(), Y, **HYBRID) for k in (jax.random.PRNGKey(0), KEY))
    np.testing.assert_array_equal(old.particles, new.particles)

    kinds = set()

    def simulate(key, theta):
        kinds.add(str(jax.random.key_impl(key)))
        return theta + jax.random.normal(key, (1,))

    model, key = jaxabc.Model(normal_prior(1), simulate), jax.random.key(0, impl="philox4x32")
    result = jaxabc.rejection(key, model, OBSERVED[1], 0.3, distance=UNSCALED)
    assert "philox4x32" in kinds
    assert_moments(result, *linear_truth(1, 0.3)[:2])


def test_run_inside_grad_contributes_no_gradient():
    def loss(gain):
        model = jaxabc.Model(
            normal_prior(1),
            lambda key, theta, args: gain * theta + args * jax.random.normal(key, (1,)),
            args=gain,
        )
        result = jaxabc.sequential(model, **FIXED).run(KEY, gain * OBSERVED[1])
        return gain * result.mean()[0]

    value, gradient = jax.value_and_grad(loss)(1.0)
    assert gradient == value and abs(value - linear_truth(1, 0.4)[0][0]) < 0.15


@pytest.mark.parametrize("name", DISTINCT)
def test_run_lowers_for_gpu_and_tpu(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = jaxabc.Model(normal_prior(2), lambda key, theta: theta + jax.random.normal(key, (2,)))
    run = jaxabc.sequential(model, sampler=name).run
    exported = jax.export.export(
        jax.jit(lambda *x: jax.tree.leaves(run(*x))), platforms=["cuda", "tpu"]
    )
    text = exported(KEY, Y.astype("f")).mlir_module()
    text = re.sub(r"^#loc.*$", "", text, flags=re.MULTILINE)
    assert "stablehlo.while" in text and "callback" not in text and "f64>" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
