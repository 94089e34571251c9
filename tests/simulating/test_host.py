"""Simulators that are not written in JAX."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from jaxabc import HostSimulator, StopReason
from tests.host_simulators import Owner, fragile, many_draws, one_draw
from tests.models import (
    KEY,
    MATRICES,
    OBSERVED,
    UNSCALED,
    assert_moments,
    assert_same,
    linear_truth,
    normal_prior,
)

Y = OBSERVED[1]
OPTIONS = {"sampler": "olcm", "num_particles": 300, "thresholds": [2.0, 1.0, 0.5]}


def run(simulator, key=KEY, **options):
    return jaxabc.sample(key, jaxabc.Model(normal_prior(1), simulator), Y, **OPTIONS | options)


@pytest.mark.parametrize("vectorised", [False, True])
def test_posterior_seeding_and_thrift(vectorised):
    calls = []

    def simulate(rng, theta):
        calls.append(len(theta))
        return many_draws(rng, theta)

    simulator = HostSimulator(simulate, vectorised=vectorised)
    result = run(simulator)
    assert_moments(result, *linear_truth(1, 0.5, scale=result.scale)[:2])
    assert sum(calls) == result.num_simulations < 1.05 * result.history.num_trials.sum()
    assert_same(run(simulator), result)
    assert run(simulator, jax.random.key(1)).mean() != result.mean()


@pytest.mark.slow
def test_a_process_pool_gives_the_same_answer():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        expected = run(HostSimulator(one_draw))
        assert_same(run(HostSimulator(one_draw, executor=pool)), expected)
        # No worker could import this one.
        assert_same(run(HostSimulator(lambda *xs: one_draw(*xs), executor=pool)), expected)
        with pytest.raises(TypeError, match="generator of its own"):
            run(HostSimulator(Owner(seed=0), executor=pool))
        for sound in Owner(seed=None), lambda rng, theta: theta:
            assert run(HostSimulator(sound, executor=pool), max_iterations=1).ess > 299
    forking = ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("fork"))
    with forking, pytest.raises(ValueError, match="spawn"):
        HostSimulator(one_draw, executor=forking)


def below_two(theta):
    return jax.numpy.where(theta < 2, -(theta**2) / 2, -np.inf)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_answer():
    from dask.distributed import Client, LocalCluster

    options = {"dashboard_address": None, "scheduler_kwargs": {"allowed_failures": 1}}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **options)
    with cluster, Client(cluster) as client:
        simulator = HostSimulator(many_draws, vectorised=True, executor=client.get_executor())
        assert_same(run(simulator), run(HostSimulator(many_draws, vectorised=True)))
        dying = HostSimulator(fragile, executor=client.get_executor(), on_error="reject")
        model = jaxabc.Model(jaxabc.Prior(normal_prior(1).sample, below_two), dying, args=True)
        table = jaxabc.simulate(KEY, model, 150)

        def picky(rng, theta):
            return 1 / int(theta < 2.8)

        # Quick calls share a task, and the error still names the guilty one.
        raising = HostSimulator(picky, executor=client.get_executor())
        with pytest.raises(Exception, match=r"had theta=(2\.[89]|[34]\.)"):
            jaxabc.simulate(KEY, jaxabc.Model(stats.norm(), raising), 2000)
    assert np.isnan(table.data[table.parameters < -2.5]).all() and "died" in table.first_failure
    assert np.isnan(table.data).mean() < 0.05


@pytest.mark.parametrize("exception", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_leaves_the_finished_iterations(exception):
    calls = []

    def fragile(rng, theta):
        if len(calls) == 1200:
            raise exception
        calls.append(theta)
        return one_draw(rng, theta)

    if exception is KeyboardInterrupt:
        with pytest.warns(jaxabc.ABCWarning, match="interrupted"):
            partial = run(HostSimulator(fragile))
    else:
        with pytest.raises(jaxabc.RunError, match="ZeroDivisionError") as caught:
            run(HostSimulator(fragile))
        partial = caught.value.result
        assert partial.stop_reason == StopReason.ERROR
    assert partial.num_iterations >= 1 and partial.num_simulations == 1200
    mended = HostSimulator(one_draw)
    assert_same(run(mended, resume=partial).particles, run(mended).particles)


def test_ragged_output_with_a_numpy_summary_args_and_the_default_options():
    def simulate(rng, theta, args):
        return [rng.normal(MATRICES[2] @ theta, args["sd"])] * rng.integers(1, 4)

    model = jaxabc.Model(
        normal_prior(2), HostSimulator(simulate), lambda y: {"y": np.median(y, 0)}, args={"sd": 1}
    )
    result = jaxabc.sample(KEY, model, [OBSERVED[2]] * 2, num_particles=300, max_simulations=4001)
    assert 3800 < result.num_simulations <= 4001
    assert_moments(result, *linear_truth(2, result.threshold, scale=result.scale)[:2])


def test_pandas_output_is_matched_by_name():
    simulator = HostSimulator(lambda rng, theta: pd.Series({"b": 9.0, "a": theta[0]}))
    model, observed = jaxabc.Model(normal_prior(1), simulator), pd.Series({"a": 0.5, "b": 9.0})
    result = jaxabc.rejection(KEY, model, observed, 0.3, num_particles=20, distance=UNSCALED)
    assert np.abs(result.particles - 0.5).max() <= 0.3


def test_predict():
    simulator = HostSimulator(one_draw)
    result = run(simulator)
    data = jaxabc.predict(KEY, jaxabc.Model(normal_prior(1), simulator), result, 2000)
    assert abs(data.var() / (1 + result.std()[0] ** 2) - 1) < 4.5 * (2 / 2000) ** 0.5
    ragged = HostSimulator(lambda rng, theta: np.zeros(rng.integers(1, 4)))
    data = jaxabc.predict(KEY, jaxabc.Model(normal_prior(1), ragged), result, 2000)
    assert {len(x) for x in data} == {1, 2, 3} and len(data) == 2000


def test_bad_host_simulators():
    with pytest.raises(ValueError, match=r"simulated summaries.*found shape \(2,\)"):
        run(HostSimulator(lambda rng, theta: np.zeros(2)))
    with pytest.raises(ValueError, match="leading axis"):
        run(HostSimulator(lambda rng, theta: np.zeros(1), vectorised=True))
    with pytest.raises(jaxabc.RunError, match="Every simulation failed"):
        run(HostSimulator(lambda rng, theta: theta * np.nan))
    with pytest.raises(TypeError, match=r"Use jaxabc\.sample"):
        jaxabc.sequential(jaxabc.Model(normal_prior(1), HostSimulator(one_draw)), distance=UNSCALED)
