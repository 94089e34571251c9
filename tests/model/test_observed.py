"""Observed data in their many forms."""

import collections
import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxabc
from jaxabc._abc.distance import given_scale
from jaxabc._driver.driver import Driver
from jaxabc._model.arrays import lost_digits
from jaxabc._model.traced import TracedModel
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.observing import observe
from tests.models import HYBRID, KEY, UNSCALED, Y, assert_moments, linear, normal_prior


def test_forms_of_observed_data_agree():
    forms = [np.array([1.0, 0.0]), [1, 0], (1, 0.0), jnp.array([1, 0]), np.array([True, False])]
    forms += [pd.Series([1, 0], dtype="Int64"), pd.Series({"height": 1.0, "mass": 0.0})]
    results = [jaxabc.sample(KEY, linear(), form, **HYBRID) for form in forms]
    for result in results[1:]:
        np.testing.assert_array_equal(result.particles, results[0].particles)
    assert results[-1].summary_names == ["height", "mass"]


def two_series(key, theta):
    return {"b": theta + jax.random.normal(key, (3,)), "a": jnp.arange(3)}


def test_a_data_frame_is_matched_by_its_column_names():
    frame = pd.DataFrame({"b": [0.1, 0.2, 0.3], "a": [0, 1, 2]})
    model = jaxabc.Model(normal_prior(1), two_series)
    result = jaxabc.rejection(KEY, model, frame, 2.0, distance=UNSCALED)
    np.testing.assert_allclose(result.observed["b"], frame["b"], rtol=1e-6)
    assert result.summary_names[:2] == ["a[0]", "a[1]"]
    with pytest.raises(ValueError, match=r"NaN or infinite: b\[1\]\."):
        jaxabc.rejection(KEY, model, frame.replace(0.2, np.inf), 2.0, distance=UNSCALED)
    with pytest.raises(ValueError, match=r"found keys \['c', 'a'\], expected keys \['a', 'b'\]"):
        jaxabc.sample(KEY, model, frame.rename(columns={"b": "c"}))
    with pytest.raises(ValueError, match="found a ndarray"):
        jaxabc.sample(KEY, model, np.zeros(6))


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (1.0, r"found shape \(\), expected shape \(2,\)"),
        (np.zeros((1, 2)), "never broadcast"),
        ({"a": Y}, "found a dict"),
        (["one", "two"], "array of numbers"),
        (None, "found a NoneType"),
        ([np.nan, np.nan], "missing whole"),
        (1.7e9 + np.array([0, 20]), "float32 cannot tell apart"),
        (np.array([2**40, 2**40 + 3]), "float32 cannot tell apart"),
        (np.array(["2020-01-01", "2020-01-03"], "M8[D]"), "Dates and durations"),
        (pd.Series(pd.to_timedelta([1, 3], "D")), "Dates and durations"),
        (pd.Series(pd.date_range("2020", periods=2, tz="UTC")), "Dates and durations"),
        ([datetime.timedelta(1), datetime.timedelta(3)], "Dates and durations"),
        ([1.0, np.inf], r"summary\[1\]"),
        (pd.Series({"height": np.inf, "mass": 1}, dtype="Float64"), "infinite: height"),
    ],
)
def test_bad_observed_data(observed, message):
    with pytest.raises(ValueError, match=message):
        jaxabc.sample(KEY, linear(), observed, **HYBRID)


def both_roads(simulator, observed, summary=None):
    """The observed summaries, and those of one simulation."""
    model = TracedModel(jaxabc.Model(normal_prior(1), simulator, summary), "threefry2x32", False)
    key_data, point = np.zeros((1, 2), np.uint32), np.zeros((1, 1), np.float32)
    with Driver() as driver:
        model, data = observe(KEY, model, observed, driver)
        return data, Backend.of(model, data, driver).simulate(key_data, [point])[0]


def on_host(output, **options):
    return jaxabc.HostSimulator(lambda rng, theta: output, **options)


Pair, Swapped = collections.namedtuple("Pair", "b a"), collections.namedtuple("Swapped", "a b")
A, B = np.array([1.0, 2.0, 4.0]), np.array([-3.0, 0.0, 9.0])
TABLES = [
    {"b": B, "a": A},
    Pair(B, A),
    Swapped(A, B),
    pd.DataFrame({"a": A, "b": B}),
    pd.DataFrame({"b": B, "a": A}, index=[7, 8, 9]),
    np.rec.fromarrays([B, A], names="b,a").view(np.ndarray),
]


@pytest.mark.parametrize("simulated", TABLES[:4] + TABLES[5:], ids=type)
def test_a_host_summary_sees_observed_data_as_it_sees_simulated_ones(simulated):
    def by_position(data):
        assert type(data) is type(simulated)
        columns = data.values() if isinstance(data, dict) else data
        return np.array(data.tolist() if type(data) is np.ndarray else list(columns))

    summary = (lambda x: x.to_numpy()) if isinstance(simulated, pd.DataFrame) else by_position
    for observed in TABLES:
        data, own = both_roads(on_host(simulated), observed, summary)
        np.testing.assert_array_equal(data.summaries, own)


@pytest.mark.parametrize("observed", [pd.Series(A), pd.Series(A, list("xyz")), [1, 2, 4], A])
def test_lagged_products_are_not_aligned_on_an_index(observed):
    assert both_roads(on_host(B), observed, lambda y: sum(y[1:] * y[:-1]))[0].summaries == 10
    with_lag = both_roads(on_host(pd.Series(B)), observed, lambda y: (y * y.shift()).sum())
    assert with_lag[0].summaries == 10


def test_labels_match_wherever_they_stand():
    for observed in TABLES:
        for simulator in on_host(TABLES[0]), on_host(TABLES[3]), lambda key, theta: Pair(B, A):
            data, own = both_roads(simulator, observed)
            np.testing.assert_array_equal(data.summaries, own)

    rows = pd.Series({"u": 1.0, "v": 2.0})
    data, own = both_roads(on_host({"x": (rows[::-1], 5)}), {"x": (rows, 5)})
    assert own.tolist() == [1, 2, 5] and data.names == ("x[0][u]", "x[0][v]", "x[1]")
    data, own = both_roads(on_host(pd.DataFrame([rows[::-1]]), vectorised=True), rows)
    assert own.tolist() == [1, 2]
    tally = both_roads(on_host(pd.Series([0, 1, 1])), [0, 0, 1], pd.Series.value_counts)
    assert tally[0].summaries.tolist() == [2, 1] and tally[1].tolist() == [1, 2]
    assert both_roads(on_host(pd.Series(-B)), A, pd.Series.sort_values)[1].tolist() == [-9, 0, 3]
    with pytest.raises(ValueError, match=r"labels .* do not match"):
        both_roads(on_host(pd.Series({"v": 2.0, "w": 1.0})), rows)


def test_scales_match_by_name():
    data = both_roads(lambda key, theta: Pair(B, A), TABLES[0])[0]
    by_entry = pd.Series([1.0, 1, 1, 2, 2, 2], data.names)[::-1]
    for scale in {"a": 2, "b": 1}, pd.Series({"a": 2, "b": 1}), Swapped(2, [1] * 3), by_entry:
        assert given_scale(scale, data).tolist() == [1, 1, 1, 2, 2, 2]
    data = both_roads(on_host([0, 0]), pd.Series({"v": 0.0, "u": 0.0}))[0]
    assert given_scale({"u": 1, "v": 2}, data).tolist() == [2, 1]
    with pytest.raises(ValueError, match="labels"):
        given_scale({"u": 1, "w": 2}, data)


FULL, GAPS = np.array([3.0, 100, 1, 8, 100, 4]), np.array([0, 1, 0, 0, 1, 0], bool)


@pytest.mark.parametrize("simulator", [on_host(FULL), lambda key, theta: FULL], ids=["host", "jax"])
@pytest.mark.parametrize(
    ("summary", "expected"),
    [
        (lambda y: y.mean(), 4),
        (lambda y: jnp.nanmax(y), 8),
        (lambda y: y[1:] - y[:-1], [-2, 7, -4]),
        (lambda y: y @ np.ones(6), 24),
        (None, [3, 4, 1, 8, 4, 4]),
    ],
)
def test_simulations_lose_the_entries_that_the_data_lack(simulator, summary, expected):
    with_nans = np.where(GAPS, np.nan, FULL)
    for observed in (
        np.ma.array(FULL - 109 * GAPS, mask=GAPS),
        pd.Series(with_nans).convert_dtypes(),
    ):
        data, own = both_roads(simulator, observed, summary)
        np.testing.assert_allclose([data.summaries, own], [np.atleast_1d(expected)] * 2)


def test_nans_that_the_model_makes_are_no_gaps():
    padded = np.array([1, 2, 3, np.nan])
    for simulator in on_host(padded), lambda key, theta: padded:
        data, own = both_roads(simulator, [1, np.nan, np.nan, np.nan], jnp.nansum)
        assert (data.summaries, own) == (1, 6)
        # Padding explains no gap within.
        assert both_roads(simulator, [1, np.nan, 3, 4], jnp.nansum)[1] == 4
    with pytest.raises(ValueError, match="same entries cannot be left out"):
        both_roads(on_host(FULL), [1.0, np.nan, 3], np.nanmean)


def test_the_posterior_given_data_with_gaps():
    model = jaxabc.Model(normal_prior(1), lambda k, t: t + jax.random.normal(k, (6,)), jnp.nanmean)
    observed = np.where(GAPS, np.nan, 1.0)
    algorithm = jaxabc.sequential(model, sampler="hybrid", thresholds=[1, 0.05], distance=UNSCALED)
    assert_moments(jax.jit(algorithm.run)(KEY, observed), 4 / 5, 5**-0.5)
    with pytest.raises(ValueError, match="have gaps"):
        algorithm.init(KEY, observed)


def test_only_an_offset_costs_digits():
    bursts = 1.7e9 + np.cumsum(np.tile([5, 9, 7, 1e5], 10))
    settling, wild = 300 + np.exp(-np.arange(100.0)), np.array([0.1, 0.2, 0.3, 1e9 + 0.5])
    assert [bool(lost_digits(x)) for x in (bursts, settling, wild)] == [True, False, False]
    assert lost_digits(np.c_[settling[:40], bursts]) and lost_digits(np.arange(2) + 2**40, int)


def test_parts_that_one_side_lacks_are_kept_in_the_simulators_form():
    frame, lagged = pd.DataFrame({"y": A}), lambda data: sum(data["y"][1:] * data["y"][:-1])
    assert both_roads(on_host({"latent": A, "y": B}), frame, lagged)[0].summaries == 10
    tally = on_host(collections.Counter("ab"))
    assert both_roads(tally, {"c": 3, "a": 1}, collections.Counter.total)[0].summaries == 4


@pytest.mark.parametrize("summary", [lambda d: d["y"].sum(), lambda d: d["y"].to_numpy().sum()])
def test_a_tables_gaps_follow_its_columns(summary):
    frame = pd.DataFrame({"site": "a", "y": [1.0, np.nan, 3.0], "note": [None, "lost", None]})
    simulated = pd.DataFrame({"latent": [7.0, 8.0, 9.0], "y": [10.0, 20.0, 40.0]})
    observed, found = both_roads(on_host(simulated), frame, summary)
    assert observed.summaries == 4 and found == 50
