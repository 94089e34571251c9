"""Files, checkpoints, and runs that are cut short."""

import collections
import dataclasses
import json
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxabc
from jaxabc import StopReason
from jaxabc._driver import compiled
from jaxabc._results import storage
from tests.models import (
    FIXED,
    KEY,
    OBSERVED,
    THRESHOLDS,
    assert_moments,
    assert_same,
    linear,
    linear_truth,
)

Y = OBSERVED[2]
HYBRID = FIXED | {"sampler": "hybrid"}
BUDGET = {"max_simulations": 20_000}
FIXTURE = Path(__file__).parent / "data" / "result-v1.npz"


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
from tests.test_long_runs import HYBRID, KEY, Y, linear

savez, writes = np.savez, []
def die_in_the_third(file, **arrays):
    writes.append(savez(file, **arrays))
    if len(writes) == 3:
        file.truncate(1000)
        os.kill(os.getpid(), signal.SIGKILL)
np.savez = die_in_the_third
jaxabc.sample(KEY, linear(), Y, checkpoint=sys.argv[1], resume=True, **HYBRID)
"""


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


ENDLESS = HYBRID | {"thresholds": [2, 1, 0.9, 0], "max_simulations": 10**12}


def test_max_seconds_stops_in_mid_iteration():
    with pytest.warns(jaxabc.ABCWarning, match="time limit"):
        result = jaxabc.sample(KEY, linear(), Y, max_seconds=2, **ENDLESS)
    assert (result.stop_reason, result.num_iterations) == (StopReason.MAX_SECONDS, 3)
    assert result.num_simulations > result.history.num_simulations[-1]


def test_ctrl_c_keeps_the_last_population(monkeypatch):
    fill = compiled.fill

    def press_ctrl_c_in_the_endless_round(bundle, round_, *rest):
        if round_.threshold == 0 and round_.batches > 0:
            signal.raise_signal(signal.SIGINT)
        return fill(bundle, round_, *rest)

    monkeypatch.setattr(compiled, "fill", press_ctrl_c_in_the_endless_round)
    with pytest.warns(jaxabc.ABCWarning, match="interrupted"):
        result = jaxabc.sample(KEY, linear(), Y, **ENDLESS)
    assert (result.stop_reason, result.num_iterations) == (StopReason.INTERRUPTED, 3)
    assert_moments(result, *linear_truth(2, 0.9)[:2])


def test_progress_shows_each_figure(capsys):
    result = jaxabc.sample(KEY, linear(), Y, progress=True, **HYBRID)
    rate = result.history.acceptance_rate[-1]
    line = f"iteration 4: threshold 0.4, acceptance rate {rate:.1%}, ESS {result.ess:.0f}"
    assert line in capsys.readouterr().err


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Rates:
    birth: float
    death: float


def test_files_keep_any_structure(tmp_path):
    pair = collections.namedtuple("Pair", "left right")
    tree = {"a/b": [np.int8(1), (2.0,)], "c": {3: pair(np.ones(2), None)}, "d": Rates(4.0, 5.0)}
    storage.write(tmp_path / "tree", tree, {})
    found = storage.read(tmp_path / "tree")[0]
    assert found["a/b"] == [1, (2.0,)] and found["a/b"][0].dtype == np.int8
    assert found["c"][3].left.tolist() == [1, 1] and found["c"][3].right is None
    assert found["d"].death == 5


def test_bad_files_get_clear_errors(tmp_path):
    path, content = tmp_path / "file.npz", FIXTURE.read_bytes()
    flipped = content[:5000] + bytes(50) + content[5050:]
    for bad, message in [
        (content[: len(content) // 2], "truncated"),
        (flipped, "damaged"),
        (b"", "not a jaxabc result"),
        (pickle.dumps([1]), "not a jaxabc result"),
    ]:
        path.write_bytes(bad)
        with pytest.raises(ValueError, match=message):
            jaxabc.load(path)
    np.savez(path, x=np.ones(3))
    with pytest.raises(ValueError, match="not a jaxabc result"):
        jaxabc.load(path)
    header = json.dumps({"format": "jaxabc-result", "version": 2}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="Upgrade jaxabc"):
        jaxabc.load(path)


def test_a_version_one_file_opens_whole():
    """The fixture is never written again: every release must open these very bytes."""
    result = jaxabc.load(FIXTURE)
    assert jax.tree.map(np.shape, result.particles) == {"count": (50,), "pair": ((50,), (50, 2))}
    assert result.particles["count"].dtype == np.int32
    assert result.stop_reason == StopReason.FINAL_THRESHOLD
    assert result.summary_names == ["total", "first"]
    assert result.history.threshold.tolist() == [3, 2, 1]
    assert result.history.particles["pair"][1].shape == (3, 50, 2)
    assert result.history.num_trials.tolist() == [64, 80, 235] and result.num_simulations == 1408
    found = [result.mean()["count"], result.quantile(0.5)["pair"][0], result.log_evidence]
    np.testing.assert_allclose(found, [0.7569649, 0.8480551, -1.7019124], rtol=1e-5)
    assert np.isfinite(result._state.ledger.archive.summaries[:1408]).all()
