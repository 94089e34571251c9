"""Data of varying length, and NaN or codes that the model itself makes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from jaxabc import HostSimulator, Model
from jaxabc._driver.driver import Driver
from jaxabc._model import absences
from jaxabc._model.host_simulation import flat_data
from jaxabc._model.traced import TracedModel
from jaxabc._neural.constant_entries import never_varied, unknown_codes
from jaxabc._numerics.layout import Layout
from jaxabc._simulating.observing import observe, unsummarised
from tests.models import KEY, RAW_WORTH, assert_moments

NAN = np.nan
EVENTS = np.random.default_rng(0).normal(0.5, 1, 12)
PRIOR = {"mean": stats.norm(), "rate": stats.uniform(1, 39)}
# The mean's posterior is normal, and the rate's is Gamma(13) but for a negligible tail.
EXACT = [EVENTS.sum() / 13, 13], [13**-0.5, 13**0.5]
ESS = 100  # A learned summary leaves an error of about 0.1 sd.


def catalogue(rng, theta):
    return rng.normal(theta["mean"], 1, rng.poisson(theta["rate"]))


def padded_catalogue(key, theta):
    counting, drawing = jax.random.split(key)
    is_there = jnp.arange(70) < jaxabc.simulators.poisson(counting, theta["rate"])
    return jnp.where(is_there, theta["mean"] + jax.random.normal(drawing, (70,)), NAN)


def on_host(observed, *examples):
    """The observed data, and a function that treats a simulation alike."""
    found = unsummarised(Model(PRIOR, None), observed, iter(examples))
    form = TracedModel(Model(PRIOR, HostSimulator(catalogue)), "threefry2x32", True).form
    return found, lambda data: flat_data(None, found, form, data, 1)[0]


def in_jax(simulate, observed):
    traced = TracedModel(Model(stats.uniform(), simulate), "threefry2x32", True)
    with Driver(None, False, None, (), KEY) as driver:
        return observe(KEY, traced, observed, driver, finds_absences=True)[1]


def test_ragged_output_gives_the_exact_posterior_and_resumes(tmp_path):
    model = Model(PRIOR, HostSimulator(catalogue))
    posterior = jaxabc.infer(KEY, model, EVENTS, max_simulations=6000, checkpoint=tmp_path / "run")
    assert_moments(posterior, *EXACT, ess=ESS)
    assert posterior.num_failed == 0 and posterior.num_simulations == 6000
    table = posterior.simulations
    is_near, counts = table.parameters["rate"] < 15, np.isfinite(table.data).sum(axis=1)
    assert (
        abs(np.mean((counts - table.parameters["rate"])[is_near]))
        < 4.5 * (15 / is_near.sum()) ** 0.5
    )
    resumed = jaxabc.infer(KEY, model, EVENTS, max_simulations=6000, resume=tmp_path / "run")
    assert_moments(resumed, *EXACT, ess=ESS)
    for data in EVENTS, EVENTS[:5]:
        loaded = jaxabc.load(tmp_path / "run").summary(data)
        assert np.isfinite(loaded).all()
        np.testing.assert_allclose(loaded, posterior.summary(data), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["simulator", "table"])
def test_nan_as_padding_gives_the_exact_posterior(source):
    model, observed = Model(PRIOR, padded_catalogue), np.r_[EVENTS, np.full(58, NAN)]
    options = {"max_simulations": 6000}
    if source == "table":
        model, options = Model(PRIOR, None), {"simulations": jaxabc.simulate(KEY, model, 24_000)}
    posterior = jaxabc.infer(KEY, model, observed, **options)
    assert_moments(posterior, *EXACT, ess=ESS)


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999.0, NAN])
def test_missed_deadlines_give_the_exact_posterior(code):
    def coded(times):
        return jnp.where(times > 1, code, times)

    times = np.random.default_rng(0).exponential(0.8, 80)
    model = Model(
        stats.gamma(2), lambda key, rate: coded(jax.random.exponential(key, (80,)) / rate)
    )
    exact = stats.gamma(2 + np.sum(times <= 1), scale=1 / (1 + np.minimum(times, 1).sum()))
    posterior = jaxabc.infer(KEY, model, coded(times), max_simulations=3000)
    assert_moments(posterior, exact.mean(), exact.std(), ess=3000 * RAW_WORTH)


def test_short_and_long_simulations_are_padded_and_cut():
    found, flat = on_host([1.0, 3.0], [0.0], [])
    np.testing.assert_array_equal(found.summaries, [1, 3, *[2] * 10, 10])
    np.testing.assert_array_equal(flat([7.0]), [7, *[2] * 11, 11])
    np.testing.assert_array_equal(flat([]), [*[2] * 12, 12])
    np.testing.assert_array_equal(flat(np.arange(20)), [*range(12), 0])


def test_a_table_keeps_its_columns_and_its_gaps():
    def frame(rows):
        return pd.DataFrame(
            {"b": 10.0 + np.arange(rows), "a": np.arange(rows)}, 3 * np.arange(rows)
        )

    found, flat = on_host(pd.DataFrame({"a": [0, 5, 2], "b": [1, NAN, 3]}), frame(1), frame(6))
    values, marks = flat(frame(4))[:-1].reshape(2, 14, 2)
    np.testing.assert_allclose(values[:5], [[0, 10], [1, 2], [2, 12], [3, 13], [7 / 3, 2]])
    np.testing.assert_array_equal(marks.sum(axis=1), [0] * 4 + [2] * 10)
    np.testing.assert_array_equal(found.shown(found.summaries)[:7], [0, 1, 5, NAN, 2, 3, NAN])


def test_a_length_that_never_varies_is_a_mistake_and_so_are_other_labels():
    with pytest.raises(ValueError, match=r"found shape \(3,\), expected shape \(2,\)"):
        on_host([1.0, 2.0], *np.ones((8, 3)))[1](np.ones(3))
    counts = [pd.Series(list(letters)).value_counts() for letters in ("aab", "b", "abc")]
    with pytest.raises(ValueError, match="reindex"):
        on_host(*counts)[1](counts[1])


def test_another_length_fails_if_the_trial_did_not_show_it():
    found, flat = on_host([1.0, 2.0], [0.0, 0.0])
    assert (
        found.absences is None and np.isnan(flat([1.0])).any() and np.isnan(flat([1, 2, 3])).any()
    )


@pytest.mark.parametrize(
    ("share", "gap", "wanted"),
    [
        (0.9, 9, "absent"),
        (0.2, 9, "doubtful"),
        (0, 9, "gap"),
        (0.9, 4, "gap"),
        (0.9, None, "gap"),
        (1, 9, "gap"),
    ],
)
def test_nan_is_the_models_if_most_simulations_have_it_so(share, gap, wanted):
    def simulate(key, theta):
        ends_early = (theta < share) & (jnp.arange(10) > 6)
        return jnp.where(ends_early, NAN, jax.random.normal(key, (10,)))

    masked = np.ma.masked_equal(np.arange(10.0), gap or 9)
    found = in_jax(simulate, masked.filled(NAN) if gap else masked)
    assert (found.absences is not None) == (found.gaps is None) == (wanted == "absent")
    assert [x.code for x in found.findings] == ["nan_as_gaps"] * (wanted == "doubtful")


@pytest.mark.parametrize(
    ("ends", "code"),
    [([-999], -999), ([500, 500], 500), ([0, 0], None), ([517.0], None), ([9999], 9999)],
)
def test_a_code_is_far_from_the_rest_and_repeats_or_is_all_nines(ends, code):
    table = np.column_stack([100 * np.arange(12.0), np.r_[np.linspace(1, 2, 12 - len(ends)), ends]])
    found = absences.find(table.ravel(), Layout.of(table), None)[0]
    assert (found and found.codes[0]) == code


@given(st.lists(st.sampled_from([-999.0, -999.0, 0.5, 1.0, 2.0, NAN]), min_size=4, max_size=30))
def test_codes_are_filled_and_counted_and_can_be_restored(values):
    data = np.float32([-999, 0, 1, 3, *values])
    found = on_host(data, np.zeros_like(data))[0]
    assert np.all((found.summaries[:-1] >= 0) & (found.summaries[:-1] <= 3))
    assert found.summaries[-1] == np.sum(data == -999)
    np.testing.assert_array_equal(found.shown(found.summaries), data)


def test_entries_that_no_simulation_varies_are_named():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(500, 10)) * (np.arange(10) != 3)

    found = on_host(np.r_[rows[0, :9], -999], np.zeros(10))[0]
    assert "-999 in summary[9], unlike the" in str(*unknown_codes(found.alike(rows), found))
    assert never_varied(rows, rows[0]).size == 0 and never_varied(rows, rows[0] + 1) == [3]
    sparse = np.float32(rng.random((501, 2000)) < 0.002)
    assert (sparse[0] > sparse[1:].max(axis=0)).any()
    assert never_varied(sparse[1:], sparse[0]).size == 0
