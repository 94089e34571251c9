import pickle
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxabc
from tests.models import KEY, UNSCALED, linear, normal_prior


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


@pytest.mark.parametrize(("limit", "is_outcome"), [(-1.5, True), (1.5, False)])
def test_usual_nan_is_an_outcome_and_rare_nan_a_failure(limit, is_outcome):
    def simulate(key, mean):
        y = mean + jax.random.normal(key, (1,))
        return y, jax.numpy.where(y > limit, np.nan, 0.0)

    def method(key, model, observed):
        return exact(key, model, observed[0], factor=1.0)

    found = jaxabc.calibrate(KEY, jaxabc.Model(normal_prior(1), simulate), 60, method=method)
    assert found.num_failed == 0 if is_outcome else 0 < found.num_failed < 25


def test_coverage_names_failed_runs_and_takes_a_share():
    found = jaxabc.calibrate(KEY, linear(1, fails_above=0.0), 20, method=exact, factor=1.0)
    assert 3 < found.num_failed < 17
    with pytest.warns(jaxabc.ABCWarning, match=f"{found.num_failed} of 20 runs failed"):
        found.coverage()
    with pytest.raises(ValueError, match=r"0\.9 for 90%"):
        found.coverage(90)


def correlated(key, model, observed, *, correlation, factor=1.0, shift=0.0):
    """The posterior of `UNINFORMED`, if its correlation is 0."""
    covariance = factor**2 * np.array([[1, correlation], [correlation, 1]])

    def sample(key, n):
        rng = np.random.default_rng(np.array(jax.random.key_data(key)))
        return rng.multivariate_normal([shift, 0], covariance, n)

    return SimpleNamespace(sample=sample, resample=None)


UNINFORMED = jaxabc.Model(normal_prior(2), lambda key, theta: jax.random.normal(key))


@pytest.mark.parametrize(
    ("options", "verdicts"),
    [
        ({"correlation": 0.0}, ["fine", "fine", "fine"]),
        ({"correlation": 0.999}, ["fine", "fine", "off"]),
        ({"correlation": 0.0, "factor": 0.5}, ["narrow", "narrow", "off"]),
        ({"correlation": 0.0, "factor": 2.0}, ["wide", "wide", "off"]),
        ({"correlation": 0.0, "shift": -0.6}, ["low", "fine"]),
    ],
)
def test_the_print_names_the_fault_and_joint_coverage_sees_a_dependence(options, verdicts):
    found = jaxabc.calibrate(KEY, UNINFORMED, 800, method=correlated, **options)
    assert [line.split()[-1] for line in str(found).splitlines()[1:4]][: len(verdicts)] == verdicts
    if len(verdicts) == 3:
        levels = np.linspace(0.05, 0.95, 10)
        gaps = np.abs([found.joint_coverage(x) - x for x in levels])
        is_near = np.all(gaps < 3 * np.sqrt(levels * (1 - levels) / 800))
        assert is_near == (verdicts[-1] == "fine")


def test_a_calibration_unpacks_as_a_pair_and_plots():
    found = jaxabc.calibrate(KEY, UNINFORMED, 60, method=correlated, correlation=0.0)
    ranks, reasons = found
    assert ranks is found.ranks and reasons.shape == (60,)
    for copy in jax.jit(lambda x: x)(found), pickle.loads(pickle.dumps(found)):
        np.testing.assert_array_equal(copy.joint_ranks, found.joint_ranks)
    *_, coverage = jaxabc.plots.calibration(found).axes
    at_half = [line.get_ydata()[50] for line in coverage.lines]
    np.testing.assert_allclose(at_half, [*found.coverage(0.5), found.joint_coverage(0.5)], 1e-5)
