"""Between the rounds of `infer`: modes, strays, and the simulations that are within reach."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jaxabc._summaries.opinions import Opinions
from scipy import stats

from jaxabc._densities.region import Region
from jaxabc._neural.learning import Guide
from jaxabc._neural.lost_modes import strays
from jaxabc._neural.modes import Normals
from jaxabc._neural.outliers import Reach, TooFewSimulations
from jaxabc._summaries.regression import Candidate


def normals(weights, means):
    means = np.array(means, float)[:, None]
    return Normals(np.array(weights), means, np.ones((len(means), 1, 1)))


def test_a_chain_of_components_is_one_mode_and_a_gap_parts_two():
    mixture = normals([0.1, 0.1, 0.1, 0.6, 0.1], [0, 5, 10, 30, 100])
    modes = mixture.modes(4, mixture.weights)
    assert [sorted(mode.means.ravel()) for mode in modes] == [[30], [0, 5, 10], [100]]
    assert [len(mode.weights) for mode in mixture.modes(2, mixture.weights)] == [4, 1]


@pytest.mark.parametrize(("between", "expected"), [(0.05, [[0], [100]]), (0.3, [[0, 50, 100]])])
def test_a_wide_component_joins_two_modes_only_if_the_posterior_is_there(between, expected):
    mixture = normals([0.3, 0.2, 0.5], [0, 100, 50])
    mixture.covariances[2] = 50**2
    weights = np.array([0.6 - between, 0.4, between])
    masses = mixture.shares_of(mixture.means, weights)
    terms = mixture.weights * stats.norm([0, 100, 50], [1, 1, 50]).pdf(mixture.means)
    np.testing.assert_allclose(masses, weights / terms.sum(axis=1) @ terms)
    assert [sorted(mode.means.ravel()) for mode in mixture.modes(4, masses)] == expected


@given(seed=st.integers(0, 2**31), d=st.integers(1, 5))
def test_each_mode_is_whitened_by_its_own_ellipsoid(seed, d):
    rng = np.random.default_rng(seed)
    near, far = rng.normal(size=(2, 2000, d)) @ (np.eye(d) + 0.5 * np.tri(d))
    modes = [1e-3 * near, 1000 + far]
    region = Region.of_modes(modes)
    for index, draws in enumerate(modes):
        x = region.whiten(draws, np)
        np.testing.assert_allclose(np.cov(x[:, index * d :][:, :d].T), np.eye(d), atol=1e-4)
        assert np.mean(region.depth(draws, np) <= 1) > 0.98
    assert region.depth(np.full((1, d), 500), np) > 1


def test_a_lost_mode_is_found_until_it_has_been_tried():
    """The data are θ² and the observed are 25, and the rounds have kept only θ near 5."""
    rng, observed = np.random.default_rng(0), np.array([25.0])
    kept, prior = 5 + 0.05 * rng.normal(size=(1000, 1)), np.linspace(-10, 10, 101)[:, None]
    opinions = Opinions(lambda data: data, kept**2, observed)
    guide = Guide(Candidate(*[None] * 5, opinions), None, Reach(observed, np.inf, True))
    region, points = Region.of_modes([kept]), np.vstack([prior, kept])
    np.testing.assert_allclose(strays(guide, region, points, points**2), [[-5]])
    tried = np.vstack([points, -kept])
    assert len(strays(guide, region, tried, tried**2)) == 0


def test_explosions_are_out_of_reach():
    rng = np.random.default_rng(0)
    rates = np.r_[np.full(200, 1.0), np.full(300, 2.0)][:, None]
    data = (rng.normal(size=(500, 100)) * rates ** np.arange(100)).astype("f")
    data[0, 50] = np.nan
    holds = Reach.of(data[1], data, is_last=True).holds(data)
    assert np.flatnonzero(holds).tolist() == list(range(1, 200))


def test_extinctions_are_out_of_reach_unless_the_data_died_out_too():
    data = np.random.default_rng(0).poisson(20, (500, 14)).astype("f")
    data[:150, 3:] = 0
    assert np.flatnonzero(~Reach.of(data[-1], data, True).holds(data)).tolist() == list(range(150))
    assert Reach.of(data[0], data, True).holds(data).all()


def test_where_all_overflow_the_latest_to_do_so_show_the_way():
    data = np.where(np.arange(64) < np.arange(640)[:, None] / 10 - 1, 1, np.inf).astype("f")
    observed = np.linspace(0, 1, 64, dtype="f")
    assert np.flatnonzero(Reach.of(observed, data, False).holds(data)).min() in range(530, 541)
    with pytest.raises(TooFewSimulations):
        Reach.of(observed, data, is_last=True)
