"""Checkpoints, and taking up a stored run."""

import signal
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxabc
from tests.models import (
    HYBRID,
    KEY,
    OBSERVED,
    THRESHOLDS,
    Y,
    assert_moments,
    assert_same,
    linear,
    linear_truth,
)

BUDGET = {"max_simulations": 20_000}


@pytest.mark.parametrize("options", [HYBRID, BUDGET])
def test_resuming_from_any_iteration_is_exact(options, tmp_path):
    path = tmp_path / "run.npz"
    whole = jaxabc.sample(KEY, linear(), Y, **options)
    for iterations in range(1, whole.num_iterations + 1):
        short = options | {"max_iterations": iterations}
        jaxabc.sample(KEY, linear(), Y, checkpoint=path, resume=False, **short)
        for _ in range(2):
            resumed = jaxabc.sample(KEY, linear(), Y, checkpoint=path, resume=True, **options)
            assert_same(resumed, whole)
    assert_same(jaxabc.load(path), whole)
    assert str(jaxabc.load(path)) == str(whole)


KILLED_WHILE_WRITING = """
import os, signal, sys
import numpy as np
import jaxabc
from tests.models import HYBRID, KEY, Y, linear

savez, writes = np.savez, []
def die_in_the_third(file, **arrays):
    writes.append(savez(file, **arrays))
    if len(writes) == 3:
        file.truncate(1000)
        os.kill(os.getpid(), signal.SIGKILL)
np.savez = die_in_the_third
jaxabc.sample(KEY, linear(), Y, checkpoint=sys.argv[1], resume=True, **HYBRID)
"""


@pytest.mark.slow
def test_kill_nine_in_the_middle_of_a_write(tmp_path):
    path = tmp_path / "run.npz"
    process = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path])
    assert process.returncode == -signal.SIGKILL and jaxabc.load(path).num_iterations == 2
    resumed = jaxabc.sample(KEY, linear(), Y, checkpoint=path, resume=path, **HYBRID)
    assert_same(resumed, jaxabc.sample(KEY, linear(), Y, **HYBRID))
    assert list(tmp_path.iterdir()) == [path]


def test_resume_extends_to_smaller_thresholds_and_a_larger_budget():
    first = jaxabc.sample(KEY, linear(), Y, **HYBRID)
    more = HYBRID | {"thresholds": [0.6, 0.4, 0.35, 0.3]}
    extended = jaxabc.sample(KEY, linear(), Y, resume=first, **more)
    np.testing.assert_allclose(extended.history.threshold, [*THRESHOLDS, 0.35, 0.3])
    assert_moments(extended, *linear_truth(2, 0.3)[:2])

    first = jaxabc.sample(KEY, linear(), Y, **BUDGET)
    extended = jaxabc.sample(KEY, linear(), Y, resume=first, max_simulations=60_000)
    assert extended.threshold < first.threshold and 54_000 < extended.num_simulations <= 60_000
    assert_moments(extended, *linear_truth(2, extended.threshold, scale=extended.scale)[:2])


def test_a_checkpoint_of_something_else_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    jaxabc.sample(KEY, linear(), Y, checkpoint=path, **HYBRID)
    wider = jaxabc.Prior(lambda key: 2 * jax.random.normal(key, (2,)), lambda x: -(x @ x) / 8)
    for model, observed, changes, message in [
        (linear(), Y + 0.01, {}, "other observed data"),
        (linear(noise=1.01), Y, {}, "another simulator"),
        (linear().replace(prior=wider), Y, {}, "another prior"),
        (linear(1), OBSERVED[1], {}, "other parameters"),
        (linear(), Y, {"num_particles": 500}, "num_particles=1000"),
        (linear(), Y, {"distance": jaxabc.Euclidean([1, 2])}, "another distance"),
        (linear(), Y, {"kernel": "gaussian"}, 'kernel="uniform" and repeats=1'),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxabc.sample(KEY, model, observed, resume=path, **HYBRID | changes)
    with pytest.raises(FileExistsError, match="resume=True"):
        jaxabc.sample(KEY, linear(), Y, checkpoint=path, **HYBRID)
    with pytest.raises(FileNotFoundError):
        jaxabc.sample(KEY, linear(), Y, resume=tmp_path / "typo.npz", **HYBRID)
