"""The regressions behind a learned summary."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jaxabc._summaries.candidates import candidates

from jaxabc._summaries.drift import drifts
from jaxabc._summaries.pooling import Pooling, _running_means
from jaxabc._summaries.regression import Rows, pooled
from jaxabc._summaries.ridge import Ridge


@given(seed=st.integers(0, 2**31), columns=st.integers(1, 12))
def test_held_out_predictions_are_those_of_a_fit_without_the_row(seed, columns):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, columns))
    y = 3 * x[:, :1] + rng.normal(size=(30, 1))
    slopes, held_out = Ridge(x).fit(y)
    # The normal equations give the penalty that was chosen.
    penalty = (x.T @ (y - x @ slopes))[0, 0] / slopes[0, 0]
    for row in (0, 29):
        others, targets = np.delete(x, row, 0), np.delete(y, row, 0)
        refit = np.linalg.solve(others.T @ others + penalty * np.eye(columns), others.T @ targets)
        np.testing.assert_allclose(held_out[row], x[row] @ refit, atol=1e-6)


@pytest.mark.parametrize("length", [12, 64, 101])
def test_running_means_are_those_of_a_loop(length):
    x = np.random.default_rng(0).exponential(size=(2, length)).astype("f")
    past = np.hstack([np.ones((2, 32)), x])
    for memory, found in zip([0, 0.5, 0.8, 0.95], jax.jit(_running_means)(x), strict=True):
        weights = memory ** np.arange(32.0)[::-1]
        expected = [np.average(past[:, t : t + 32], 1, weights) for t in range(length)]
        np.testing.assert_allclose(found.T, expected, rtol=1e-5)


@given(seed=st.integers(0, 2**31), slope=st.sampled_from([0, 0.1]))
def test_only_the_lags_that_a_parameter_moves_get_a_slope(seed, slope):
    """The first parameter moves the weight of lag 1, and the second only the level."""
    rng = np.random.default_rng(seed)
    parameters, z = np.c_[np.ones(300), rng.uniform(-2, 2, (300, 2))], rng.normal(size=(300, 50))
    for t in range(1, 50):
        z[:, t] += parameters[:, 2] + (0.6 + slope * parameters[:, 1]) * z[:, t - 1]
    found = drifts(z, z, parameters, np.ones((3, 50)), [np.arange(50)], (1, 2, 3))
    if slope:
        error = 4.5 / z.size**0.5
        np.testing.assert_allclose(found[:, :2, 0], [[0.6, 0.1], [0, 0], [0, 0]], atol=1.5 * error)
        assert np.count_nonzero(found[:, 1:, 0]) == 1
    else:
        assert found is None


def autoregression(rng, theta):
    data = rng.normal(size=(len(theta), 100))
    for t in range(1, 100):
        data[:, t] += 0.1 * theta * data[:, t - 1]
    return data


def correlated_rows(rng, theta):
    data = rng.normal(size=(len(theta), 100, 2))
    data[..., 1] += 0.1 * theta[:, None] * data[..., 0]
    return data


def long_regression(rng, theta):
    return rng.normal(size=(len(theta), 600)) + theta[:, None] * np.sin(np.arange(600)) / 300**0.5


def image_scale(rng, theta):
    return rng.normal(size=(len(theta), 10, 20)) * np.exp(theta / 20)[:, None, None]


def noise_along_a_covariate(rng, theta):
    covariate = np.random.default_rng(1).permutation(np.repeat([-1, 1], 300))
    return rng.normal(size=(len(theta), 600)) * np.exp(theta[:, None] * covariate / 1200**0.5)


def learned(observed, data, theta, outside):
    pooling, flat = Pooling.around(observed.ravel(), (observed.shape,)), data.reshape(len(data), -1)
    rows = Rows(flat, pooled(pooling, flat), *[theta.astype("f")] * 2, np.arange(len(data)) % 2)
    outside = outside.reshape(len(outside), observed.size)
    return candidates(pooling, observed.ravel(), rows, outside, theta.shape[1])


@pytest.mark.parametrize(
    "simulate",
    [autoregression, correlated_rows, long_regression, image_scale, noise_along_a_covariate],
)
def test_a_summary_is_nearly_sufficient(simulate):
    """In each model the Fisher information is 1, so the least mean squared error is 4 / (1 + 4)."""
    rng = np.random.default_rng(0)
    theta = 2 * rng.normal(size=6000)
    data, wide = (simulate(rng, t).astype("f") for t in (theta, np.linspace(-9, 9, 1000)))
    found = learned(data[0], data[:4000], theta[:4000, None] / 2, wide)[-1]
    flat, slope = data.reshape(6000, -1), np.polyfit(found.values[:, 0], theta[:4000], 1)[0]
    fresh = np.mean((slope * found.of(flat[4000:])[:, 0] - theta[4000:]) ** 2)
    assert fresh < 0.8 * (1.15 + 4.5 * (2 / 2000) ** 0.5)
    claimed = np.mean((slope * found.values[:, 0] - theta[:4000]) ** 2)
    assert abs(claimed / fresh - 1) < 4.5 * (2 / 2000 + 2 / 4000) ** 0.5

    exported = jax.export.export(jax.jit(lambda x: found.summary(x)), platforms=["cuda", "tpu"])
    assert "callback" not in exported(flat[0]).mlir_module().split("#loc")[0]


def test_many_entries_of_noise_do_not_seem_to_say_something():
    rng = np.random.default_rng(0)
    theta, data = rng.normal(size=(300, 1)), rng.normal(size=(300, 600)).astype("f")
    found = learned(data[0], data, theta, data[:0])[-1]
    assert np.corrcoef(found.values[:, 0], theta[:, 0])[0, 1] ** 2 < 3.5**2 / 300


def test_a_parameter_that_never_varies_raises_no_alarm():
    data = np.random.default_rng(0).normal(size=(641, 20)).astype("f")
    found = learned(data[0], data[1:], np.full((640, 1), 0.037), data[:0])[-1]
    assert not found.values.any() and not found.opinions.are_unusual()


def test_data_that_depart_from_the_model_get_its_own_estimate():
    """The exact likelihood of an AR(1) sees only lag 1, whatever the data do at lag 3."""
    rng = np.random.default_rng(0)
    theta, observed = rng.normal(size=4000), rng.normal(size=100)
    for t in range(3, 100):
        observed[t] += 0.8 * observed[t - 3]
    observed = (observed / observed.std()).astype("f")
    data = autoregression(rng, 2 * theta).astype("f")
    found = learned(observed, data, theta[:, None], data[:0])[-1]
    assert found.opinions.are_unusual()
    slope = np.polyfit(found.values[:, 0], theta, 1)[0]
    # The posterior mean for a slope of 0.2 θ, unit noise and a standard normal θ; its sd is 0.45.
    exact = 0.2 * (observed[1:] @ observed[:-1]) / (0.04 * observed[:-1] @ observed[:-1] + 1)
    assert abs(slope * found.of(observed[None])[0, 0] - exact) < 0.45 / 2


def test_the_few_entries_that_matter_are_found_among_wild_ones():
    rng = np.random.default_rng(0)
    theta, data = rng.normal(size=(1000, 2)), rng.standard_cauchy((1000, 100)).astype("f")
    data[:, 17] = theta[:, 0] + rng.normal(size=1000)
    data[:, 60] = theta[:, 1] * rng.normal(size=1000)
    [entries, _] = learned(data[0], data, theta, data[:0])
    assert entries.room == 4 and {17, 60} <= set(entries.summary.places)
