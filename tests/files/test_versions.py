"""Files of every version. They are never written again: each release must open these bytes."""

import jax
import numpy as np
import pytest

import jaxabc
from jaxabc import StopReason
from tests.models import (
    COARSE,
    FILES,
    KEY,
    RAW_WORTH,
    WORTH,
    Y,
    assert_moments,
    assert_same,
    linear,
    linear_truth,
)


def test_a_version_one_file_opens_whole():
    result = jaxabc.load(FILES / "result-v1.npz")
    assert jax.tree.map(np.shape, result.particles) == {"count": (50,), "pair": ((50,), (50, 2))}
    assert result.particles["count"].dtype == np.int32
    assert result.stop_reason == StopReason.FINAL_THRESHOLD
    assert result.summary_names == ["total", "first"]
    assert result.history.threshold.tolist() == [3, 2, 1]
    assert result.history.particles["pair"][1].shape == (3, 50, 2)
    assert result.history.num_trials.tolist() == [64, 80, 235] and result.num_simulations == 1408
    found = [result.mean()["count"], result.quantile(0.5)["pair"][0], result.log_evidence]
    np.testing.assert_allclose(found, [0.7569649, 0.8480551, -1.7019124], rtol=1e-5)
    assert np.isfinite(result._state.ledger.archive.summaries[:1408]).all()


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_run_refines_and_resumes(version):
    model, path = linear(noise=0.2), FILES / f"linear-v{version}.npz"
    refined = jaxabc.refine(KEY, model, jaxabc.load(path))
    assert_moments(refined, *linear_truth(2, 1e-6, noise=0.2)[:2], ess=1024 * RAW_WORTH)
    further = COARSE | {"thresholds": [1.0, 0.6], "num_particles": 200, "sampler": "olcm"}
    resumed = jaxabc.sample(KEY, model, Y, resume=path, **further)
    np.testing.assert_allclose(resumed.history.threshold, [*COARSE["thresholds"], 1.0, 0.6])
    assert_moments(resumed, *linear_truth(2, 0.6, noise=0.2)[:2])


def test_saving_an_old_file_anew_loses_nothing(tmp_path):
    old = jaxabc.load(FILES / "result-v1.npz")
    old.save(tmp_path / "new")
    assert_same(jaxabc.load(tmp_path / "new"), old)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_refined_posterior_has_its_density(version):
    stored = jaxabc.load(FILES / f"refined-v{version}.npz")
    mean, sd, _ = linear_truth(2, 1e-6, noise=0.2)
    assert_moments(stored, mean, sd, ess=1024 * RAW_WORTH)
    assert stored.diagnostics == []
    assert stored.num_simulations == jaxabc.load(FILES / f"linear-v{version}.npz").num_simulations
    # The importance weights were stored, and the density is computed anew.
    ratios = stored.log_prob(stored.particles) - stored._pool.proposal.log_prob(stored._pool.points)
    is_heavy = stored.weights > 1e-5
    np.testing.assert_allclose(
        np.exp(ratios[is_heavy]) / len(ratios), stored.weights[is_heavy], rtol=1e-3
    )


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_unfinished_infer_goes_on(version, brief_training):
    calls, path = [], FILES / f"unfinished-infer-v{version}.npz"
    simulator = jaxabc.HostSimulator(lambda rng, t: calls.append(t) or t + rng.normal(size=2))
    model = jaxabc.Model(linear().prior, simulator)
    with pytest.raises(ValueError, match="54 simulations of an unfinished infer"):
        jaxabc.load(path)
    posterior = jaxabc.infer(KEY, model, Y, max_simulations=500, resume=path)
    assert len(calls) == 500 - 54 + 8  # Resuming repeats 8.
    assert_moments(posterior, Y / 2, np.full(2, 0.5**0.5), ess=500 * WORTH)


def test_a_stored_trained_summary_keeps_its_score_its_errors_and_what_it_left_out():
    """Of 15 unit normals around a mean with a unit normal prior, without the first."""
    stored, observed = jaxabc.load(FILES / "trained-v3.npz"), np.linspace(-1, 2, 15)
    assert_moments(stored, observed[1:].sum(keepdims=True) / 15, np.full(1, 15**-0.5), ess=100)
    assert "Fitted without entry 0" in str(stored) and stored.summary.learned.score is not None
    np.testing.assert_allclose(stored.summary(np.r_[-9, observed[1:] + 0.3]), 0.7045, atol=1e-3)
    np.testing.assert_allclose(
        stored.table()[["error", "width_error"]], [[0.104, 0.269]], atol=0.01
    )
