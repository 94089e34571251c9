"""Runs that are cut short, and their progress."""

import os
import signal
import threading

import jax
import numpy as np
import pytest

import jaxabc
from jaxabc import StopReason
from jaxabc._abc.running import fused_route
from jaxabc._driver.clock import Clock
from tests.models import (
    HYBRID,
    KEY,
    Y,
    assert_moments,
    assert_same,
    linear,
    linear_truth,
)

ENDLESS = HYBRID | {"thresholds": [2, 1, 0.9, 0], "max_simulations": 10**12}


def test_max_seconds_stops_in_mid_iteration():
    with pytest.warns(jaxabc.ABCWarning, match="time limit"):
        result = jaxabc.sample(KEY, linear(), Y, max_seconds=2, **ENDLESS)
    assert (result.stop_reason, result.num_iterations) == (StopReason.MAX_SECONDS, 3)
    assert result.num_simulations > result.history.num_simulations[-1]


@pytest.fixture
def ctrl_c():
    """Presses it after a delay."""
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    yield timer.start
    timer.cancel()


def test_ctrl_c_keeps_the_last_population(ctrl_c):
    def progress(info):
        if info.threshold < 1:
            ctrl_c()

    with pytest.warns(jaxabc.ABCWarning, match="interrupted"):
        result = jaxabc.sample(KEY, linear(), Y, progress=progress, **ENDLESS)
    assert (result.stop_reason, result.num_iterations) == (StopReason.INTERRUPTED, 3)
    assert_moments(result, *linear_truth(2, 0.9)[:2])
    resumed = jaxabc.sample(KEY, linear(), Y, resume=result, **HYBRID | {"thresholds": [0.9, 0.6]})
    assert_moments(resumed, *linear_truth(2, 0.6)[:2])


def watched(look):
    """The linear model, with every batch of parameters shown to `look`."""

    def simulate(key, theta, args):
        theta = jax.pure_callback(look, theta, theta, vmap_method="expand_dims")
        return linear().simulator(key, theta, args)

    return linear().replace(simulator=simulate)


def test_a_round_queued_ahead_is_counted_when_the_run_is_cut_short(monkeypatch):
    def progress(info):
        if info.threshold == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(fused_route, "_STRETCH", 1e9)
    with pytest.warns(jaxabc.ABCWarning, match="interrupted"):
        result = jaxabc.sample(KEY, linear(), Y, progress=progress, **HYBRID)
    whole = jaxabc.sample(KEY, linear(), Y, **HYBRID)
    assert result.num_iterations == 2 and result.num_simulations == whole.history.num_simulations[2]


def test_an_error_in_compiled_code_spoils_nothing_finished():
    whole, calls = jaxabc.sample(KEY, linear(), Y, **HYBRID), []

    def look(thetas):
        calls.append(len(thetas))
        if sum(calls) > whole.history.num_simulations[1] + 1000:
            raise ZeroDivisionError
        return thetas

    with pytest.raises(jaxabc.RunError) as caught:
        jaxabc.sample(KEY, watched(look), Y, **HYBRID)
    short = jaxabc.sample(KEY, linear(), Y, max_iterations=2, **HYBRID)
    kept, expected = (r._state.ledger.archive for r in (caught.value.result, short))
    np.testing.assert_allclose(kept.summaries, expected.summaries, atol=1e-3)
    assert caught.value.result.num_iterations == 2 and kept.size == expected.size


def test_the_length_of_a_stretch_changes_nothing(monkeypatch):
    whole = jaxabc.sample(KEY, linear(), Y, max_simulations=20_000)
    for seconds in (1e-9, 1e9):
        monkeypatch.setattr(fused_route, "_STRETCH", seconds)
        assert_same(jaxabc.sample(KEY, linear(), Y, max_simulations=20_000), whole)


def test_progress_shows_each_figure(capsys):
    result = jaxabc.sample(KEY, linear(), Y, progress=True, **HYBRID)
    rate = result.history.acceptance_rate[-1]
    line = f"iteration 4: threshold 0.4, acceptance rate {rate:.1%}, ESS {result.ess:.0f}"
    assert line in capsys.readouterr().err


@pytest.mark.parametrize("looks", [3, 15])
def test_a_compiled_iteration_goes_on_where_its_time_ran_out(looks, monkeypatch, tmp_path):
    whole, left = jaxabc.sample(KEY, linear(), Y, **HYBRID), iter(range(looks, -1, -1))
    monkeypatch.setattr(fused_route, "_STRETCH", 1e-9)
    monkeypatch.setattr(Clock, "seconds", property(lambda _: 0 if next(left, 0) else 9))
    with pytest.raises((jaxabc.RunError, jaxabc.ABCWarning), match=r"time limit|max_seconds"):
        jaxabc.sample(KEY, linear(), Y, max_seconds=1, checkpoint=tmp_path / "run", **HYBRID)
    batches = []
    look = watched(lambda thetas: batches.append(len(thetas)) or thetas)
    resumed = jaxabc.sample(KEY, look, Y, resume=tmp_path / "run", **HYBRID)
    np.testing.assert_allclose(resumed.particles, whole.particles, atol=1e-3)
    done = whole.num_simulations - (sum(batches) - 8)
    assert done > 0 and done not in whole.history.num_simulations
