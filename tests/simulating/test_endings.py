"""Runs that are ended from outside, or that ask for more than there is."""

import concurrent.futures as futures
import itertools
import multiprocessing
import signal
import subprocess
import sys
import time

import jax
import loky
import numpy as np
import pytest

import jaxabc
from jaxabc import HostSimulator, Model
from jaxabc._driver.driver import Driver
from jaxabc._neural import learning
from jaxabc._numerics import training
from jaxabc._summaries.protocol import Stage
from tests.host_simulators import fragile, one_draw, process_id
from tests.models import KEY, Y, linear, normal_prior

SCRIPT = """
import concurrent.futures as futures, multiprocessing, os, signal, subprocess, sys, time
import numpy as np

if __name__ == "__main__":
    import jax, jaxabc
    from scipy import stats

    def run(function, pool, n, **options):
        simulator = jaxabc.HostSimulator(function, executor=pool, **options)
        model = jaxabc.Model(stats.norm(), simulator)
        return jaxabc.simulate(jax.random.key(0), model, n, checkpoint=sys.argv[1])
"""


def script(body, tmp_path):
    (path := tmp_path / "script.py").write_text(SCRIPT + body)
    command = [sys.executable, path, tmp_path / "table"]
    ended = subprocess.run(command, capture_output=True, text=True, start_new_session=True)
    return ended, jaxabc.load(tmp_path / "table")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_to_the_whole_job_saves_and_stores_no_failure(name, tmp_path):
    ended, table = script(
        f"""
    calls = []

    def outside(rng, theta):
        calls.append(theta)
        if len(calls) == 30:  # The script leads a process group of its own.
            time.sleep(0.5), os.killpg(os.getpid(), signal.{name})
        subprocess.run(["sleep", "0" if len(calls) < 27 else "3"], check=True)
        return theta

    run(outside, futures.ThreadPoolExecutor(4), 1000, on_error="reject")
""",
        tmp_path,
    )
    assert ended.returncode == (0 if name == "SIGINT" else 128 + signal.SIGTERM), ended.stderr
    assert table.first_failure is None and len(table) + len(table._later) >= 23
    np.testing.assert_array_equal(table.data, table.parameters)


@pytest.mark.slow
def test_a_function_under_the_main_guard_reaches_a_process_pool(tmp_path):
    ended, table = script(
        """
    gain = 3
    def tripled(rng, theta):
        return gain * theta

    run(tripled, futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")), 20)
""",
        tmp_path,
    )
    assert ended.returncode == 0, ended.stderr
    np.testing.assert_allclose(table.data, 3 * table.parameters)


@pytest.mark.slow
def test_loky_survives_a_dead_worker():
    with loky.get_reusable_executor(2) as pool:
        simulator = HostSimulator(fragile, executor=pool, timeout=0.5, on_error="reject")
        table = jaxabc.simulate(KEY, Model(normal_prior(1), simulator, args=True), 400)
    theta = table.parameters[:, 0]
    np.testing.assert_array_equal(np.isnan(table.data[:, 0]), np.abs(theta) > 2.5)
    assert theta.min() < -2.5


@pytest.mark.slow
def test_a_timeout_keeps_the_pools_limit_on_tasks():
    context = multiprocessing.get_context("spawn")
    with futures.ProcessPoolExecutor(1, context, max_tasks_per_child=3) as pool:
        model = Model(normal_prior(1), HostSimulator(process_id, executor=pool, timeout=60))
        calls = np.unique(jaxabc.simulate(KEY, model, 9).data, return_counts=True)[1]
    assert calls.max() == 3


@pytest.mark.slow
def test_a_run_stops_with_its_work_when_the_dask_scheduler_goes():
    import dask
    from distributed import Client, LocalCluster

    def simulate(rng, theta):
        time.sleep(0.02)
        return one_draw(rng, theta)

    def close(done):
        if done > 20 and cluster.scheduler.status.name == "running":
            cluster.sync(cluster.scheduler.close)

    options = {"processes": False, "dashboard_address": None, "silence_logs": 50}
    brief = dask.config.set({"distributed.comm.timeouts.connect": "5s"})
    with brief, LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        model = Model(normal_prior(1), HostSimulator(simulate, executor=client.get_executor()))
        with pytest.raises(jaxabc.RunError, match="lost its scheduler") as caught:
            jaxabc.simulate(KEY, model, 100_000, progress=close)
        while client.status != "closed":  # Dask can time out if closed while it reconnects.
            time.sleep(0.1)
    assert len(caught.value.result) > 20


def test_a_simulator_that_catches_ctrl_c_does_not_hide_it():
    calls = []

    def simulate(rng, theta):
        calls.append(theta)
        try:
            signal.raise_signal(signal.SIGINT) if len(calls) == 10 else None
        except BaseException:
            return np.nan * theta
        return theta

    with pytest.warns(jaxabc.ABCWarning, match="interrupted"):
        table = jaxabc.simulate(KEY, Model(normal_prior(1), HostSimulator(simulate)), 100)
    assert len(table) == 9 and np.isfinite(table.data).all()


def test_requests_beyond_the_limits_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("jaxabc._compiling.memory.host_bytes", lambda: 2**30)
    for n, error in (10**9, ValueError), (10**8, MemoryError):
        with pytest.raises(error, match="Lower n"):
            jaxabc.simulate(KEY, linear(), n)
        with pytest.raises(error, match="Lower max_simulations"):
            jaxabc.infer(KEY, linear(), Y, max_simulations=n, max_seconds=5)
        with pytest.raises(error, match="Lower max_simulations"):
            jaxabc.choose(KEY, {1: linear(), 2: linear()}, Y, max_simulations=2 * n)


def test_training_ends_at_its_time_limit():
    def fit(limit):
        rows, recipe = np.ones(100, np.float32), training.Recipe(8, 0.01, 10, checks=10)
        losses, steps = lambda weight, x: (weight - 1000 * x) ** 2, 1000
        return training.train(
            KEY, losses, 0.0, jax.numpy.asarray(rows), 100, steps, recipe, None, limit
        )[0]

    looks, reached = itertools.count(), []
    with training.until(lambda: next(looks) >= 2), pytest.raises(TimeoutError):
        training.in_time(lambda limit: reached.append(float(fit(limit))))
    # Adam moves by its rate at each step: 0.5 in the first tenth, 1 in the next, and 5 in all.
    assert 1 < reached[0] < 1.5 and training.in_time(fit) > 4.5


@pytest.mark.slow
def test_max_seconds_ends_infer_in_its_last_training(monkeypatch, brief_training):
    learn, is_last = learning.learn, []
    monkeypatch.setattr(
        learning, "learn", lambda *x: is_last.append(x[-1] == Stage.LAST) or learn(*x)
    )
    monkeypatch.setattr(Driver, "seconds_left", property(lambda _: float(not any(is_last))))
    with pytest.warns(jaxabc.ABCWarning, match="time limit"):
        posterior = jaxabc.infer(KEY, linear(), Y, max_simulations=500, max_seconds=1e6)
    assert posterior.num_simulations == 500 and posterior.stop_reason.name == "MAX_SECONDS"
