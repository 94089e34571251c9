"""Keeping a host simulator's workers busy, and surviving what it does."""

import concurrent.futures as futures
import itertools
import multiprocessing
import os
import pickle
import re
import threading
import time

import cloudpickle
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc import HostSimulator, StopReason
from jaxabc._driver import driver
from jaxabc._simulating.host import payloads, worker
from tests.host_simulators import fragile, many_draws, one_draw
from tests.models import KEY, assert_moments, assert_same, linear_truth, normal_prior
from tests.simulating.test_host import OPTIONS, Y, run

pytestmark = pytest.mark.slow


def test_quick_simulations_are_not_favoured():
    def slow_above_zero(rng, theta):
        time.sleep(0.01 * (theta[0] > 0))
        return one_draw(rng, theta)

    with futures.ThreadPoolExecutor(32) as pool:
        result = run(HostSimulator(slow_above_zero, executor=pool))
    assert_same(result, run(HostSimulator(one_draw)))
    assert_moments(result, *linear_truth(1, 0.5, scale=result.scale)[:2])


def test_later_batches_do_not_wait_for_a_slow_call():
    calls, overtaken = itertools.count(), threading.Event()
    earlier = run(HostSimulator(one_draw)).history.num_simulations[1]

    def simulate(rng, theta):
        if (number := next(calls)) == earlier:
            assert overtaken.wait(60)
        if number == earlier + 2 * OPTIONS["num_particles"]:
            overtaken.set()
        return one_draw(rng, theta)

    with futures.ThreadPoolExecutor(2) as pool:
        assert run(HostSimulator(simulate, executor=pool)).num_simulations == next(calls)


class Remote(futures.ThreadPoolExecutor):
    """It pickles as a cluster would, and notes the sizes of what goes out and what comes back."""

    def __init__(self):
        super().__init__(1)
        self.sizes = []

    def submit(self, *task):
        def serve():
            function, *arguments = pickle.loads(sent := cloudpickle.dumps(task))
            answer = function(*arguments)
            self.sizes.append((len(sent), len(pickle.dumps(answer))))
            return answer

        return super().submit(serve)


@pytest.mark.parametrize("sees_files", [True, False])
def test_neither_arguments_nor_outputs_travel_with_each_call(sees_files, monkeypatch):
    def simulate(rng, theta, ballast):
        return one_draw(rng, theta) + ballast

    if not sees_files:
        pack = payloads.Payload.__reduce__
        monkeypatch.setattr(payloads.Payload, "__reduce__", lambda x: (pack(x), x.discard())[0])
    with Remote() as pool:
        simulator = HostSimulator(simulate, executor=pool)
        model = jaxabc.Model(normal_prior(1), simulator, lambda y: y[:1], np.zeros(10_000))
        result = jaxabc.sample(KEY, model, np.full(10_000, Y[0]), **OPTIONS)
    assert_same(result.particles, run(HostSimulator(one_draw)).particles)
    sent, returned = np.array(pool.sizes).T
    assert np.sum(returned > 1000) == 1  # The trials.
    assert np.sum(sent > 10_000) <= (0 if sees_files else 301)  # The pilot is submitted at once.


def cut_truth(result):
    """The mean and sd where no simulation succeeds above θ = 1."""
    theta, width = np.linspace(-6, 1, 2000), float(result.threshold * result.scale[0])
    mass = stats.norm.pdf(theta) * np.ptp(stats.norm.cdf([Y - width, Y + width], theta), axis=0)
    return (mean := np.average(theta, 0, mass)), np.average((theta - mean) ** 2, 0, mass) ** 0.5


def test_rejected_errors_are_counted_and_the_first_is_kept(tmp_path):
    raised = []

    def simulate(rng, theta):
        if theta[0] > 1:
            raised.append(theta[0])
            raise OverflowError("too large")
        return one_draw(rng, theta)

    result = run(HostSimulator(simulate, on_error="reject"))
    assert_moments(result, *cut_truth(result))
    assert result.num_failed == len(raised)
    assert f"OverflowError: too large, at theta=[{float(raised[0])}]" in str(result)
    result.save(tmp_path / "run")
    assert jaxabc.load(tmp_path / "run").first_failure == result.first_failure
    with pytest.raises(jaxabc.RunError, match="first cause of failure: ZeroDivisionError"):
        run(HostSimulator(lambda rng, theta: 1 / 0, on_error="reject"))


def test_an_exception_says_how_to_repeat_its_call():
    def simulate(rng, theta):
        if (noise := rng.normal()) > 2.5:
            raise ValueError(noise)
        return theta + noise

    with pytest.raises(ValueError) as caught:
        run(HostSimulator(simulate))
    note = " ".join(caught.value.__notes__)
    seed = [int(x) for x in re.search(r"default_rng\(\[(.*?)\]", note)[1].split(",")]
    assert np.random.default_rng(seed).normal() == caught.value.args[0]
    assert "theta=[" in note and 'on_error="reject"' in note and "resume=" in note


@pytest.mark.parametrize("kind", ["serial", "threads", "processes"])
def test_timeouts_and_deaths_count_as_failures(kind):
    pool = {
        "serial": None,
        "threads": futures.ThreadPoolExecutor(4),
        "processes": futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    }[kind]
    simulator = HostSimulator(fragile, executor=pool, timeout=0.5, on_error="reject")
    model = jaxabc.Model(normal_prior(1), simulator, args=kind == "processes")
    table = jaxabc.simulate(KEY, model, 400)
    theta, has_failed = table.parameters[:, 0], np.isnan(table.data[:, 0])
    np.testing.assert_array_equal(has_failed, np.abs(theta) > 2.5)
    assert theta.max() > 2.5 and theta.min() < -2.5
    assert ("timeout" in table.first_failure) == (theta[has_failed][0] > 0)
    if kind == "processes":
        with pool:
            assert pool.submit(os.getpid).result() != os.getpid()  # The user's pool is unharmed.


def test_a_limit_inside_another_leaves_it_in_force():
    assert worker.within(0.05, lambda: worker.within(60, lambda: time.sleep(60)) or "late") is None
    assert worker.within(60, lambda: worker.within(0.05, lambda: time.sleep(60)) or "on") == "on"


@pytest.mark.parametrize("threads", [0, 2])
def test_max_seconds_does_not_wait_for_a_stuck_call(threads):
    whole, calls, release = run(HostSimulator(one_draw)), [], threading.Event()

    def simulate(rng, theta):
        calls.append(theta)
        if len(calls) == 1000:
            release.wait(200)
        return one_draw(rng, theta)

    pool = futures.ThreadPoolExecutor(threads) if threads else None
    with pytest.warns(jaxabc.ABCWarning, match="time limit"):
        short = run(HostSimulator(simulate, executor=pool), max_seconds=3)
    release.set()
    assert short.stop_reason == StopReason.MAX_SECONDS
    assert_same(run(HostSimulator(simulate), resume=short), whole)
    assert len(calls) == whole.num_simulations + 1 + 11  # Resuming repeats 8, and 3 trials.


@pytest.mark.parametrize(("killed_at", "vectorised"), [(150, False), (150, True), (1000, True)])
def test_a_kill_in_mid_iteration_loses_nothing_saved(killed_at, vectorised, tmp_path, monkeypatch):
    """The file is copied as a kill would leave it."""
    monkeypatch.setattr(driver, "_SECONDS_BETWEEN_SAVES", (0, 0))
    monkeypatch.setattr("jaxabc._simulating.host.workers._PATIENCE", 0.02)
    path, left, calls, saved = tmp_path / "run", tmp_path / "left", [], []

    def simulate(rng, theta):
        calls.append(len(theta))
        time.sleep(0.03 * (vectorised or sum(calls) == killed_at - 1))
        if sum(calls) >= killed_at and not saved:
            saved.append(sum(calls[:-1]))
            left.write_bytes(path.read_bytes())
        return many_draws(rng, theta)

    simulator = HostSimulator(simulate, vectorised=vectorised)
    whole = run(simulator, checkpoint=path)
    calls.clear()
    assert_same(run(simulator, resume=left), whole)
    assert sum(calls) == whole.num_simulations - saved[0] + 11
    with pytest.raises(ValueError, match="another simulator"):
        run(HostSimulator(lambda *xs: 2 * many_draws(*xs), vectorised=vectorised), resume=left)


def test_bad_options():
    with pytest.raises(ValueError, match="positive number of seconds"):
        HostSimulator(one_draw, timeout=0)
    with pytest.raises(ValueError, match='"raise" or "reject"'):
        HostSimulator(one_draw, on_error="ignore")
