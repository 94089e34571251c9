"""Guidance, other sources of simulations, and long runs."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from jaxabc import StopReason
from tests.amortised.models import DATA, MEAN, assert_draws, exact
from tests.models import (
    KEY,
    assert_lowers_for_accelerators,
    assert_same,
    assert_spread,
    compiled_calls,
    linear,
    normal_prior,
)

HALF = 0.5**0.5


def counted(calls, fails_at=None):
    """Like `linear(1)`, on the host."""

    def simulate(rng, theta):
        calls.append(theta)
        if len(calls) == fails_at:
            raise KeyboardInterrupt
        return theta + rng.normal(size=1)

    return jaxabc.Model(normal_prior(1), jaxabc.HostSimulator(simulate))


def test_guidance_goes_to_the_data_and_does_not_count_them_twice():
    calls = []
    trained = jaxabc.amortise(KEY, counted(calls), max_simulations=3000, around=[[3.0], [2.5]])
    assert len(calls) == trained.num_simulations == 3000
    assert np.mean(calls[:600]) < 0.2 < 1 < np.mean(calls[700:])
    # With no weights, the mean would be about 2.1.
    assert_draws(trained.sample(KEY, [3.0], 4000), 1.5, HALF)
    assert trained.posterior(KEY, [3.0]).warning is None
    with pytest.warns(jaxabc.ABCWarning, match="guided to other data sets"):
        trained.posterior(KEY, [-3.0])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"around": {"y": DATA}}, TypeError, "Give a list of data sets"),
        ({"around": DATA}, ValueError, r"around\[0\]"),
        ({"around": [DATA, np.zeros(50)]}, ValueError, r"(?s)trained for up to.*around\[1\]"),
        ({"around": []}, ValueError, "around is empty"),
        ({"max_simulations": 100}, ValueError, "at least 500"),
        ({"simulations": DATA}, TypeError, "Give jaxabc.Simulations"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, error, message):
    with pytest.raises(error, match=message):
        jaxabc.amortise(KEY, MEAN, **options)


def test_a_simulator_that_always_fails_says_so():
    with pytest.raises(jaxabc.RunError, match="Almost all of the first 100 simulations failed"):
        jaxabc.amortise(KEY, linear(1, fails_above=-9.0), max_simulations=500)


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_network(tmp_path):
    options, path = {"max_simulations": 1000, "around": [[2.0]]}, tmp_path / "run"
    whole, calls = jaxabc.amortise(KEY, counted([]), **options), []
    with pytest.raises(KeyboardInterrupt):
        jaxabc.amortise(KEY, counted(calls, 100), checkpoint=path, **options)
    with pytest.raises(ValueError, match="an unfinished run of amortise"):
        jaxabc.load(path)
    with pytest.warns(jaxabc.ABCWarning, match="The training is unfinished"):
        part = jaxabc.amortise(KEY, counted(calls, 550), checkpoint=path, resume=True, **options)
    assert part.stop_reason == StopReason.INTERRUPTED and part.num_simulations < 550
    resumed = jaxabc.amortise(KEY, counted(calls), resume=path, **options)
    assert_same(resumed.sample(KEY, [2.0], 5), whole.sample(KEY, [2.0], 5))
    assert len(calls) <= 1000 + 2 * (1 + 8)  # Each resumption repeats a few.
    more = jaxabc.amortise(KEY, counted([]), max_simulations=1500, around=[[-2.0]], resume=resumed)
    assert_draws(more.sample(KEY, [-2.0], 4000), -1, HALF, ess=81)
    other = jaxabc.Model(normal_prior(1), jaxabc.HostSimulator(lambda rng, t: t + rng.random(1)))
    with pytest.raises(ValueError, match="another simulator"):
        jaxabc.amortise(KEY, other, resume=path, **options)


@pytest.mark.slow
def test_a_time_limit_gives_the_last_whole_round():
    def progress(counts):
        time.sleep(3.5)

    jaxabc.amortise(KEY, linear(1), max_simulations=1000)  # Compiled, a round is quick.
    with pytest.warns(jaxabc.ABCWarning, match="unfinished"):
        part = jaxabc.amortise(
            KEY, linear(1), max_simulations=1000, max_seconds=3, progress=progress
        )
    assert part.stop_reason == StopReason.MAX_SECONDS and part.num_simulations == 200


@pytest.mark.slow
def test_a_table_serves_alone_or_before_the_simulator():
    table = jaxabc.simulate(KEY, linear(1, fails_above=2.5), 3000)
    alone = jaxabc.amortise(KEY, jaxabc.Model(normal_prior(1), None), simulations=table)
    assert_draws(alone.sample(KEY, [-1.0], 4000), -0.5, HALF)
    assert alone.num_failed == np.isnan(table.data).sum() > 0
    calls, options = [], {"max_simulations": 1000, "around": [[-3.0]], "simulations": table}
    both = jaxabc.amortise(KEY, counted(calls), **options)
    assert len(calls) == 1000 and both.num_simulations == 4000 and np.mean(calls) < -1
    assert_draws(both.sample(KEY, [-3.0], 4000), -1.5, HALF)
    wide = jaxabc.Simulations(2 * table.parameters, table.data)
    with pytest.warns(jaxabc.ABCWarning, match="for the table's distribution"):
        jaxabc.amortise(KEY, jaxabc.Model(normal_prior(1), None), simulations=wide)


@pytest.mark.slow
def test_a_length_that_the_model_makes_tells_of_the_parameters(tmp_path):
    def simulate(rng, theta):
        count = rng.poisson(10 * theta["rate"])
        return pd.DataFrame({"size": rng.normal(size=count), "time": np.sort(rng.random(count))})

    model = jaxabc.Model({"rate": tfd.Gamma(4.0, 2.0)}, jaxabc.HostSimulator(simulate))
    jaxabc.amortise(KEY, model, max_simulations=5000).save(tmp_path / "trained")
    trained = jaxabc.load(tmp_path / "trained")
    for rate in 1.0, 3.0:
        data = simulate(np.random.default_rng(0), {"rate": rate})[["time", "size"]]
        truth = stats.gamma(4 + len(data), scale=1 / 12)
        assert_draws(trained.sample(KEY, data, 4000)["rate"], truth.mean(), truth.std(), ess=81)


@pytest.mark.slow
@pytest.mark.parametrize("on_host", [False, True])
def test_a_summary_takes_only_whole_data_sets(on_host, tmp_path):
    host = jaxabc.HostSimulator(lambda rng, t: rng.normal(t["mu"], 2, 40))
    summary = np.nanmean if on_host else jnp.nanmean
    model = MEAN.replace(summary=summary, **{"simulator": host} if on_host else {})
    jaxabc.amortise(KEY, model, max_simulations=3000).save(path := tmp_path / "trained")
    trained = jaxabc.load(path, model if on_host else None)
    assert_draws(trained.sample(KEY, DATA, 4000)["mu"], *exact(DATA))
    for data in DATA[:20], np.r_[np.nan, DATA[1:]]:
        with pytest.raises(ValueError, match="Leave the summary out"):
            trained.sample(KEY, data, 1)
    if on_host:
        with pytest.raises(ValueError, match=r"jaxabc.load\(path, model\)"):
            jaxabc.load(path).sample(KEY, DATA, 1)
    else:
        assert np.isnan(jax.jit(trained.log_prob)({"mu": 1.0}, np.r_[np.nan, DATA[1:]]))


@pytest.mark.slow
def test_what_is_kept_has_a_bound(monkeypatch):
    monkeypatch.setattr("jaxabc._amortised.schedule._NUMBERS_KEPT", 30_000)
    monkeypatch.setattr("jaxabc._amortised.schedule._NUMBERS_IN_A_PIECE", 500)
    trained = jaxabc.amortise(KEY, linear(1), max_simulations=20_000, around=[[3.0]])
    rounds = trained._record.checkpoint.state.rounds
    assert sum(x.size for x in rounds) <= 1.25 * 30_000 and rounds[0].proposal is None
    assert sum(x.num_simulations for x in rounds) < 10_000 < trained.num_simulations
    assert_draws(trained.sample(KEY, [3.0], 4000), 1.5, HALF)


@pytest.mark.slow
def test_a_mesh_spreads_the_simulations():
    mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])
    with compiled_calls() as calls:
        trained = jaxabc.amortise(KEY, linear(1), max_simulations=2000, mesh=mesh)
    assert_spread(calls["simulate_batch"], 2)
    assert_draws(trained.sample(KEY, [2.0], 4000), 1, HALF, ess=81)


@pytest.mark.slow
def test_it_runs_in_float64_with_an_accelerators_choices_and_lowers(float64, accelerator):
    def run():
        trained = jaxabc.amortise(KEY, MEAN, max_simulations=2000, around=[DATA[:30]])
        draws = trained.sample(KEY, DATA[:30], 4000)["mu"]
        assert_draws(draws, *exact(DATA[:30]), ess=81)

    assert {"_fit", "_features", "flow_points"} <= assert_lowers_for_accelerators(run)
