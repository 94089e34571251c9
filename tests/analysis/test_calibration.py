from types import SimpleNamespace

import jax
import pytest
from scipy import stats

import jaxabc
from tests.models import KEY, UNSCALED, linear


@pytest.mark.parametrize(("threshold", "is_calibrated"), [(0.05, True), (1.0, False)])
def test_calibration_tells_a_right_posterior_from_a_wide_one(threshold, is_calibrated):
    options = {"thresholds": [2.0, threshold], "distance": UNSCALED, "sampler": "blockedopt"}
    found = jaxabc.calibrate(
        KEY, linear(1, noise=0.3), 200, refine=False, num_particles=200, **options
    )
    assert found.ranks.shape == (200, 1)
    is_near = abs(found.coverage(0.5)[0] - 0.5) < 3.5 * 0.5 / 200**0.5
    assert is_near == is_calibrated


def exact(key, model, observed, *, factor):
    """The posterior of `linear(1)`, with its sd times a factor."""

    def sample(key, n):
        return observed / 2 + factor * 0.5**0.5 * jax.random.normal(key, (n, 1))

    return SimpleNamespace(sample=sample, resample=None, warning=None)


@pytest.mark.parametrize("factor", [1.0, 0.5])
def test_calibration_judges_any_method(factor):
    found = jaxabc.calibrate(KEY, linear(1), 200, method=exact, factor=factor)
    expected = 2 * stats.norm.cdf(factor * stats.norm.ppf(0.9)) - 1
    assert abs(found.coverage(0.8)[0] - expected) < 3.5 * 0.5 / 200**0.5


@pytest.mark.slow
def test_ctrl_c_in_infer_ends_a_calibration_and_keeps_its_finished_runs(brief_training):
    rounds = []

    def progress(round_):
        rounds.append(round_.num_simulations)
        if rounds.count(rounds[0]) == 2:
            raise KeyboardInterrupt

    options = {"method": jaxabc.infer, "max_simulations": 500, "progress": progress}
    with pytest.warns(jaxabc.ABCWarning, match="after 1 of 9 data sets"):
        found = jaxabc.calibrate(KEY, linear(), 9, **options)
    assert found.ranks.shape == (1, 2)


def test_an_exception_keeps_the_finished_runs():
    factors = [1.0, 1.0]
    with pytest.raises(jaxabc.RunError, match="Data set 3 failed with IndexError") as caught:
        jaxabc.calibrate(KEY, linear(1), 9, method=lambda *x: exact(*x, factor=factors.pop()))
    assert caught.value.result.ranks.shape == (2, 1)


def test_coverage_names_failed_runs_and_takes_a_share():
    found = jaxabc.calibrate(KEY, linear(1, fails_above=0.0), 20, method=exact, factor=1.0)
    assert 3 < found.num_failed < 17
    with pytest.warns(jaxabc.ABCWarning, match=f"{found.num_failed} of 20 runs failed"):
        found.coverage()
    with pytest.raises(ValueError, match=r"0\.9 for 90%"):
        found.coverage(90)
