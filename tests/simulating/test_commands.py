"""Programs as simulators."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import jaxabc
from jaxabc._simulating.host.payloads import pickled
from tests.models import KEY, normal_prior

ECHO = [sys.executable, "-c", "import sys, json; print(json.dumps(sys.argv[1:]))"]


def printed(folder):
    return json.loads((folder / "stdout").read_text())


def model_of(arguments, read=printed, **options):
    simulator = jaxabc.HostSimulator.from_command(arguments, read, **options)
    return jaxabc.Model(normal_prior(1), simulator)


def is_running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_arguments_arrive_as_text_with_all_their_digits():
    text = "a b; touch x $(id) `id` *"
    arguments = [*ECHO, "{seed}", "--rate={a rate}", "{v}", "v={v}", "{{n}}", 3, text, Path("{x}")]
    theta = {"a rate": np.float32(-1.2345678e-7), "v": np.array([2.0, 0.1 + 0.2])}
    run = jaxabc.HostSimulator.from_command(arguments, printed).function
    seed, *rest = run(np.random.default_rng(0), theta)
    numbers = ["--rate=-0.00000012345679", "2", "0.30000000000000004", "v=2,0.30000000000000004"]
    assert rest == [*numbers, "{n}", "3", text, "{x}"] and 0 < int(seed) < 2**31
    assert (
        run(np.random.default_rng(0), theta)[0] == seed != run(np.random.default_rng(1), theta)[0]
    )
    with pytest.raises(KeyError, match="can have only"):
        run(np.random.default_rng(0), {"rate": 1})


def test_each_simulation_has_an_empty_folder_and_a_relative_program_is_found(tmp_path, monkeypatch):
    (script := tmp_path / "my model").write_text('#!/bin/sh\necho "$1" >> out\n')
    script.chmod(0o755)
    monkeypatch.chdir(tmp_path)
    folders = []

    def read(folder):
        folders.append(folder)
        return float((folder / "out").read_text())

    with ThreadPoolExecutor(3) as pool:
        model = model_of(lambda seed, theta: ["./my model", theta[0]], read, executor=pool)
        table = jaxabc.simulate(KEY, model, 12)
    np.testing.assert_array_equal(table.data.astype("f"), table.parameters[:, 0])
    assert len(set(folders)) == 12 and not any(map(os.path.exists, folders))


def test_the_environment_holds_still_while_threads_start_programs():
    seen = []

    class Watching(ThreadPoolExecutor):
        def submit(self, *task):
            seen.append(dict(os.environ))
            return super().submit(*task)

    with Watching(2) as pool:
        jaxabc.simulate(KEY, model_of(["true"], lambda folder: 1, executor=pool), 3)
    assert seen == [dict(os.environ)] * 3


def test_a_failure_shows_the_end_of_stderr():
    failing = [sys.executable, "-c", "import sys; sys.exit('.' * 9000 + 'no such species')"]
    with pytest.raises(ChildProcessError, match=r"exited with 1: \.+no such species"):
        jaxabc.simulate(KEY, model_of(failing), 2)
    table = jaxabc.simulate(KEY, model_of(failing, on_error="reject"), 2)
    assert "no such species" in table.first_failure
    with pytest.raises(ValueError, match="Its stderr was: bad rate"):
        jaxabc.simulate(KEY, model_of(["sh", "-c", "echo bad rate >&2"]), 2)


@pytest.mark.parametrize("where", ["here", "thread", "process"])
def test_a_timeout_ends_all_that_the_program_started(where, tmp_path):
    spawning = multiprocessing.get_context("spawn")
    arguments = ["sh", "-c", 'sleep 100 & echo $! $$ >> "$0"; wait', tmp_path / "pids"]
    with ThreadPoolExecutor(1) as thread, ProcessPoolExecutor(1, spawning) as process:
        executor = {"here": None, "thread": thread, "process": process}[where]
        model = model_of(arguments, str, timeout=1, executor=executor)
        assert "timeout" in jaxabc.simulate(KEY, model, 1).first_failure
    pids, deadline = (tmp_path / "pids").read_text().split(), time.monotonic() + 30
    while any(map(is_running, pids)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert pids and not any(map(is_running, pids))


def test_a_worker_needs_no_jaxabc():
    function = jaxabc.HostSimulator.from_command([*ECHO, "{theta}"], lambda folder: 7).function
    script = (
        "import sys, pickle, numpy; sys.modules['jaxabc'] = None; "
        "sys.exit(pickle.load(sys.stdin.buffer)(numpy.random.default_rng(), 1.0))"
    )
    for value in function, jaxabc.HostSimulator.from_command(ECHO, Path.is_file).function:
        status = subprocess.run([sys.executable, "-c", script], input=pickled(value, None))
        assert status.returncode == (7 if value is function else 0)


def test_a_command_that_cannot_run_is_refused_at_once():
    with pytest.raises(TypeError, match="No shell splits it"):
        model_of("./model --seed {seed}")
    with pytest.raises(FileNotFoundError, match="no program 'sh -c true'"):
        model_of(["sh -c true"])
