"""Between the rounds of `infer`: its schedule, modes, lost modes and outliers."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc._densities.region import Region
from jaxabc._neural import modes, outliers
from jaxabc._neural.lost_modes import lost_modes
from jaxabc._neural.proposing import Change, region_of
from jaxabc._neural.schedule import Schedule
from jaxabc._summaries.comparing import compare
from jaxabc._summaries.protocol import ChosenRows

CHANGES = [None, Change(0, 1, 1, False), Change(0.9, 0.5, 1, False), Change(3, 0.1, 1, False)]


@given(
    rounds=st.integers(4, 12),
    looks_ahead=st.booleans(),
    changes=st.lists(st.sampled_from(CHANGES), min_size=30, max_size=30),
)
def test_any_schedule_moves_on_and_holds_the_last_rows_out(rounds, looks_ahead, changes):
    schedule = Schedule(500, 1000, 100 * rounds, 1000 * rounds, looks_ahead)
    last = schedule.first(0)
    while last.due < schedule.total:
        assert last.due <= last.planned <= schedule.total - schedule.checked
        last, before = schedule.after(last, changes.pop()), last
        assert last.due > before.due and last.planned >= before.planned
    assert last.planned == schedule.total


def test_rounds_grow_only_once_much_has_been_simulated():
    def ends(length):
        schedule = Schedule(length, length, length // 2, 10 * length, False)
        found = [schedule.first(0)]
        while found[-1].due < schedule.total:
            found.append(schedule.after(found[-1], Change(0, 1, 1, False)))
        return [each.due // length for each in found]

    assert ends(100) == list(range(1, 11)) and ends(2000) == [1, 2, 4, 10]


def modes_of(weights, means, most, masses=None, sds=1.0):
    weights, means = np.array(weights), np.array(means, float)[:, None]
    covariances = np.square(sds)[..., None, None] * np.ones((len(means), 1, 1))
    masses = weights if masses is None else np.array(masses)
    return jax.jit(modes.modes)(weights, means, covariances, masses, most).tolist()


def test_a_chain_of_components_is_one_mode_and_a_gap_parts_two():
    mixture = [0.1, 0.1, 0.1, 0.6, 0.1], [0, 5, 10, 30, 100]
    assert modes_of(*mixture, most=4) == [1, 1, 1, 0, 2]
    assert modes_of(*mixture, most=2) == [0, 0, 0, 0, 1]


@pytest.mark.parametrize(("between", "expected"), [(0.05, [0, 1, -1]), (0.3, [0, 0, 0])])
def test_a_wide_component_joins_two_modes_only_if_the_posterior_is_there(between, expected):
    masses = [0.6 - between, 0.4, between]
    assert modes_of([0.3, 0.2, 0.5], [0, 100, 50], 4, masses, sds=[1, 1, 50]) == expected


@given(seed=st.integers(0, 2**31), d=st.sampled_from([1, 4]))
def test_each_mode_is_whitened_by_its_own_ellipsoid(seed, d):
    rng = np.random.default_rng(seed)
    near, far = rng.normal(size=(2, 2000, d)) @ (np.eye(d) + 0.5 * np.tri(d))
    parts = [1e-3 * near, 100 + far]
    region = region_of(np.vstack(parts), np.repeat([0, 1], 2000))
    for index, draws in enumerate(parts):
        x = jax.jit(Region.whiten)(region, draws)
        np.testing.assert_allclose(np.cov(x[:, index * d :][:, :d].T), np.eye(d), atol=1e-3)
        assert np.mean(jax.jit(Region.depth)(region, draws) <= 1) > 0.98
    assert region.depth(np.full((1, d), 50)) > 1


def test_a_lost_mode_is_found_until_it_has_been_tried():
    """The data are θ² and the observed are 25, and the rounds have kept only θ near 5."""
    rng = np.random.default_rng(0)
    kept, prior = 5 + 0.05 * rng.normal(size=(1000, 1)), np.linspace(-10, 10, 101)[:, None]
    region, points = region_of(kept, np.zeros(1000, int)), np.vstack([prior, kept])
    is_kept = np.r_[np.arange(len(points)) >= 101, False]
    distances = jax.jit(compare)(np.vstack([points**2, [25]]), is_kept)[0][:-1]
    distances = np.where(region.depth(points) > 4, distances, np.inf)

    def found(tried):
        lost, is_lost = jax.jit(lost_modes)(points, distances, region, tried, tried[:, 0] < np.inf)
        return lost[is_lost]

    np.testing.assert_allclose(found(points), [[-5]])
    assert len(found(np.vstack([points, -kept]))) == 0


def inliers(observed, data, is_last=True):
    chosen = ChosenRows(data, observed, np.arange(len(data)))
    found, is_enough = jax.jit(outliers.inliers)(chosen, np.ones(len(data), bool), is_last)
    return np.flatnonzero(found).tolist() if is_enough else None


def test_explosions_are_outliers():
    rng = np.random.default_rng(0)
    rates = np.r_[np.full(200, 1.0), np.full(300, 2.0)][:, None]
    data = (rng.normal(size=(500, 100)) * rates ** np.arange(100)).astype("f")
    data[0, 50] = np.nan
    assert inliers(data[1], data) == list(range(1, 200))


def test_extinctions_are_outliers_unless_the_data_died_out_too():
    data = np.random.default_rng(0).poisson(20, (500, 14)).astype("f")
    data[:150, 3:] = 0
    assert inliers(data[-1], data) == list(range(150, 500))
    assert inliers(data[0], data) == list(range(500))


def test_where_all_overflow_the_latest_to_do_so_show_the_way():
    data = np.where(np.arange(64) < np.arange(640)[:, None] / 10 - 1, 1, np.inf).astype("f")
    observed = np.linspace(0, 1, 64, dtype="f")
    assert inliers(observed, data, is_last=False)[0] in range(530, 541)
    assert inliers(observed, data) is None
