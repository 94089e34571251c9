"""The regressions behind a learned summary."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc._summaries.cache import Cache
from jaxabc._summaries.drift import drifts
from jaxabc._summaries.entries import EntryLearner
from jaxabc._summaries.pooling import running_means
from jaxabc._summaries.protocol import ChosenRows, Examples, Stage
from jaxabc._summaries.regression import RegressionLearner, Trial
from jaxabc._summaries.ridge import Ridges, ridge_on_host
from jaxabc._summaries.structure import find_views
from tests.models import KEY, assert_lowers


@jax.jit
def ridge_on_device(x, y):
    """Two further rows are not for training."""
    x, y = (jax.numpy.pad(z, [(0, 2), (0, 0)], constant_values=c) for z, c in [(x, 9), (y, 0)])
    masks = np.arange(32) < 30, np.ones(32, bool)
    fits = Ridges.of(lambda rows: x[rows], *masks, ((0, x.shape[1]),))[0].fit(y)
    return fits.slopes[:, 0], fits.held_out[:, 0]


@pytest.mark.parametrize("ridge", [ridge_on_host, ridge_on_device])
@given(seed=st.integers(0, 2**31), columns=st.sampled_from([1, 12]))
def test_held_out_predictions_are_those_of_a_fit_without_the_row(ridge, seed, columns):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, columns))
    x -= x.mean(axis=0)
    y = 3 * x[:, :1] + rng.normal(size=(30, 1))
    slopes, held_out = map(np.asarray, ridge(x, y))
    # The normal equations give the penalty that was chosen.
    penalty = (x.T @ (y - x @ slopes))[0, 0] / slopes[0, 0]
    for row in (0, 29):
        others, targets = np.delete(x, row, 0), np.delete(y, row, 0)
        refit = np.linalg.solve(others.T @ others + penalty * np.eye(columns), others.T @ targets)
        np.testing.assert_allclose(held_out[row], x[row] @ refit, atol=1e-3)


@jax.jit
def squares(cache, ids, offset):
    return cache.look_up(ids, ids >= 0, lambda places: ids[places, None] ** 2.0 + offset, 2)


@given(rounds=st.lists(st.permutations(range(12)), min_size=3, max_size=3))
def test_a_cache_gives_each_simulation_its_own_numbers(rounds):
    small, roomy, seen = Cache.empty(5, 1), Cache.empty(12, 1), []
    for ids in np.array(rounds, np.int32)[:, :6]:
        small, found = squares(small, ids, 0.0)
        np.testing.assert_allclose(found[:, 0], ids**2)
        # The offset marks those that were computed now.
        roomy, found = squares(roomy, ids, 1000.0 * bool(seen))
        assert not np.any(found[np.isin(ids, seen[:6])] >= 1000)
        seen += ids.tolist()


@pytest.mark.parametrize("length", [12, 64, 101])
def test_running_means_are_those_of_a_loop(length):
    x = np.random.default_rng(0).exponential(size=(2, length)).astype("f")
    past = np.hstack([np.ones((2, 32)), x])
    for memory, found in zip([0, 0.5, 0.8, 0.95], jax.jit(running_means)(x), strict=True):
        weights = memory ** np.arange(32.0)[::-1]
        expected = [np.average(past[:, t : t + 32], 1, weights) for t in range(length)]
        np.testing.assert_allclose(found.T, expected, rtol=1e-5)


@jax.jit
def drifts_of(z, parameters):
    gains, views = jax.numpy.ones((3, 50)), [jax.numpy.arange(50)[None]]
    return drifts(z, z, parameters, len(z), gains, views, (1, 2, 3))


@given(seed=st.integers(0, 2**31), slope=st.sampled_from([0, 0.1]))
def test_only_the_lags_that_a_parameter_moves_get_a_slope(seed, slope):
    """The first parameter moves the weight of lag 1, and the second only the level."""
    rng = np.random.default_rng(seed)
    parameters, z = np.c_[np.ones(300), rng.uniform(-2, 2, (300, 2))], rng.normal(size=(300, 50))
    for t in range(1, 50):
        z[:, t] += parameters[:, 2] + (0.6 + slope * parameters[:, 1]) * z[:, t - 1]
    found = drifts_of(z, parameters)
    if slope:
        error = 4.5 / z.size**0.5
        np.testing.assert_allclose(found[:, :2, 0], [[0.6, 0.1], [0, 0], [0, 0]], atol=1.5 * error)
        assert np.count_nonzero(found[:, 1:, 0]) == 1
    else:
        assert not found.any()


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


def examples_of(observed, data, theta, outside):
    """Room for 4,096 rows near the posterior and 1,023 outside, and then the observed data."""
    rows, near = np.arange(5120, dtype=np.int32), len(data)
    flat, targets = np.zeros((5120, observed.size), "f"), np.zeros((4096, theta.shape[1]), "f")
    is_training, is_outside = rows < near, (rows >= 4096) & (rows < 4096 + len(outside))
    flat[is_training | is_outside] = np.concatenate([data, outside]).reshape(-1, observed.size)
    flat[-1], targets[:near] = observed.ravel(), theta
    masks = is_training | (rows == 5119), is_training, is_outside
    chosen = ChosenRows(flat, flat[-1], np.r_[rows[:-1], np.int32(-1)])
    return jax.jit(Examples.of, static_argnums=4)(chosen, masks, targets, targets, theta.shape[1])


def learned(observed, data, theta, outside):
    views, d = find_views(data.reshape(len(data), -1), [observed.shape]), theta.shape[1]
    learner = RegressionLearner.of(observed.ravel(), views, None, 2 * d + 2, d, 5120, Trial())
    found = learner.fit(KEY, examples_of(observed, data, theta, outside), Stage.EARLY)[1]
    return found._replace(values=np.asarray(found.values)[: len(data)])


def applied(summary, data):
    return jax.jit(jax.vmap(lambda summary, x: summary(x), (None, 0)))(summary, data)


@pytest.mark.parametrize(
    "simulate",
    [autoregression, correlated_rows, long_regression, image_scale, noise_along_a_covariate],
)
@pytest.mark.slow
def test_a_summary_is_nearly_sufficient(simulate):
    """In each model the Fisher information is 1, so the least mean squared error is 4 / (1 + 4)."""
    rng = np.random.default_rng(0)
    theta = 2 * rng.normal(size=6000)
    data, wide = (simulate(rng, t).astype("f") for t in (theta, np.linspace(-9, 9, 1000)))
    found = learned(data[0], data[:4000], theta[:4000, None] / 2, wide)
    flat, slope = data.reshape(6000, -1), np.polyfit(found.values[:, 0], theta[:4000], 1)[0]
    fresh = np.mean((slope * applied(found.summary, flat[4000:])[:, 0] - theta[4000:]) ** 2)
    assert fresh < 0.8 * (1.15 + 4.5 * (2 / 2000) ** 0.5)
    claimed = np.mean((slope * found.values[:, 0] - theta[:4000]) ** 2)
    assert abs(claimed / fresh - 1) < 4.5 * (2 / 2000 + 2 / 4000) ** 0.5
    assert_lowers(jax.jit(lambda x: found.summary(x)), flat[0])


@pytest.mark.slow
def test_a_single_number_beside_a_set_is_not_drowned_by_it():
    """The parameter is all but a cubic of that number, and the set is noise."""
    rng = np.random.default_rng(0)
    data = rng.normal(size=(2000, 101)).astype("f")
    theta = data[:, -1:] + 0.1 * data[:, -1:] ** 3
    views = find_views(data, [(100,), ()])
    learner = RegressionLearner.of(data[0], views, None, 4, 1, 5120, Trial())
    noisy = theta + rng.normal(size=theta.shape)
    found = learner.fit(KEY, examples_of(data[0], data, noisy, data[:0]), Stage.EARLY)[1]
    # A fit of all the entries would err by 100 / 2000 of the noise's variance.
    left = theta.var() * (1 - np.corrcoef(found.values[:2000, 0], theta[:, 0])[0, 1] ** 2)
    assert left < 50 / 2000


@pytest.mark.slow
def test_many_entries_of_noise_do_not_seem_to_say_something():
    rng = np.random.default_rng(0)
    theta, data = rng.normal(size=(300, 1)), rng.normal(size=(300, 600)).astype("f")
    found = learned(data[0], data, theta, data[:0])
    assert np.corrcoef(found.values[:, 0], theta[:, 0])[0, 1] ** 2 < 3.5**2 / 300


@pytest.mark.slow
def test_a_parameter_that_never_varies_raises_no_alarm():
    data = np.random.default_rng(0).normal(size=(641, 20)).astype("f")
    found = learned(data[0], data[1:], np.full((640, 1), 0.037), data[:0])
    assert not found.values.any() and not found.is_misfit


@pytest.mark.slow
def test_data_that_depart_from_the_model_get_its_own_estimate():
    """The exact likelihood of an AR(1) sees only lag 1, whatever the data do at lag 3."""
    rng = np.random.default_rng(0)
    theta, observed = rng.normal(size=4000), rng.normal(size=100)
    for t in range(3, 100):
        observed[t] += 0.8 * observed[t - 3]
    observed = (observed / observed.std()).astype("f")
    data = autoregression(rng, 2 * theta).astype("f")
    found = learned(observed, data, theta[:, None], data[:0])
    assert found.is_misfit
    slope = np.polyfit(found.values[:, 0], theta, 1)[0]
    # The posterior mean for a slope of 0.2 θ, unit noise and a standard normal θ; its sd is 0.45.
    exact = 0.2 * (observed[1:] @ observed[:-1]) / (0.04 * observed[:-1] @ observed[:-1] + 1)
    assert abs(slope * applied(found.summary, observed[None])[0, 0] - exact) < 0.45 / 2


def test_the_few_entries_that_matter_are_found_among_wild_ones():
    rng = np.random.default_rng(0)
    theta, data = rng.normal(size=(1000, 2)), rng.standard_cauchy((1000, 100)).astype("f")
    data[:, 17] = theta[:, 0] + rng.normal(size=1000)
    data[:, 60] = theta[:, 1] * rng.normal(size=1000)
    found = EntryLearner(6, 2).fit(KEY, examples_of(data[0], data, theta, data[:0]), Stage.EARLY)[1]
    assert found.used <= 4 and set(found.summary.places[:2].tolist()) == {17, 60}
