import math

import hypothesis
import jax
import numpy as np
from hypothesis import strategies as st
from scipy import stats

from jaxabc._imputing.context import Context
from jaxabc._imputing.estimates import Estimator
from jaxabc._imputing.network import Mixture
from jaxabc._imputing.ranks import Ranks
from jaxabc._imputing.relations import Linear
from jaxabc._imputing.variables import anchors_of, turns_of, variables_of
from tests.models import KEY


@hypothesis.given(st.lists(st.lists(st.integers(0, 15), max_size=3).map(tuple), max_size=3))
def test_every_entry_is_in_one_variable(shapes):
    entries = [x for variable in variables_of(shapes) for x in variable.ravel()]
    assert sorted(entries) == list(range(sum(map(math.prod, shapes))))


@hypothesis.given(st.integers(0, 2**32 - 1), st.floats(0.1, 30))
def test_a_counts_interval_has_its_frequency_and_maps_back_to_it(seed, rate):
    counts = np.random.default_rng(seed).poisson(rate, (1, 200)).astype("f")
    ranks = jax.device_put(Ranks.of(counts, [np.array([0])]))
    masses = np.diff(stats.norm.cdf(ranks.interval(0, counts[0])), axis=0)[0]
    np.testing.assert_allclose(masses, np.mean(counts == counts.T, axis=1), atol=1e-4)
    np.testing.assert_array_equal(ranks.value(0, ranks.score(0, counts[0])), counts[0])


def test_a_mixtures_draws_fall_in_an_interval_as_often_as_its_mass_says():
    weights, means, rates = np.array([[0.3, 0.7], [-1, 2], [0.5, 3]])[..., None]
    mixture = Mixture(*(np.tile(x, 20_000) for x in (np.log(weights), means, rates)))
    mass = np.sum(weights * np.diff(stats.logistic.cdf([0, 1.8], means, 1 / rates)))
    np.testing.assert_allclose(np.exp(mixture.log_mass(0, 1.8)), mass, rtol=1e-5)
    mass /= np.sum(weights * np.diff(stats.logistic.cdf([-2, 2], means, 1 / rates)))
    share = np.mean(abs(np.asarray(mixture.sample(KEY, -2, 4)) - 0.9) < 0.9)
    assert abs(share - mass) < 4.5 * stats.bernoulli.std(mass) / 20_000**0.5


def test_series_of_unlike_lengths_line_up_and_features_never_read_ahead():
    rng = np.random.default_rng(0)
    state = rng.normal(size=(30, 1000))
    values = np.vstack([state, np.exp(state[5:25]) * rng.normal(size=(20, 1000)), state[17]])
    variables, values = variables_of([(30,), (20,), ()]), values.astype("f")
    anchors = anchors_of(variables, stats.norm.ppf(stats.rankdata(values, axis=1) / 1001))
    assert list(anchors[30:, 0, 0]) == [*range(5, 25), 17]

    is_missing = ~np.isin(np.arange(51), range(30, 44))
    turns = turns_of(variables, anchors, is_missing)
    linear = Linear.fit(values, turns, np.flatnonzero(is_missing))
    context = Context.of(Ranks.of(values, variables), variables, anchors, turns, linear)
    features, seen = jax.jit(lambda c, entry, x: c.features(entry, x, x)), values[:, :4]
    for entry in np.flatnonzero(is_missing):
        changed = np.where(turns[:, None] < turns[entry], seen, 7)
        np.testing.assert_array_equal(*(features(context, entry, x) for x in (seen, changed)))


def test_the_estimate_of_a_number_allows_for_readings_that_share_their_noise():
    rng, noise = np.random.default_rng(0), 2 * np.eye(20) + 0.5
    number = rng.normal(size=20_000)
    readings = number + rng.multivariate_normal(np.zeros(20), noise, len(number)).T
    quantiles = Estimator.fit(number, readings)(readings)
    variance = 1 / (1 + np.linalg.inv(noise).sum())
    mean = variance * np.linalg.solve(noise, readings).sum(axis=0)
    for level, found in zip([0.05, 0.27, 0.5, 0.73, 0.95], quantiles[:5], strict=True):
        errors = (stats.norm.ppf(found) - mean) / variance**0.5 - stats.norm.ppf(level)
        assert np.median(np.abs(errors)) < 0.2
