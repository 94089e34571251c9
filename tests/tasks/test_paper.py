"""The paper's studies, against a separate NumPy implementation's figures."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxabc

pytestmark = pytest.mark.slow

TRIALS = {
    "standard": 460_000,
    "olcm": 398_000,
    "blocked": 266_000,
    "blockedopt": 270_000,
    "hybrid": 267_000,
    "fullcond": 154_000,
    "fullcondopt": 739_000,
    "cop-blocked": 260_000,
}


def runs(task, sampler, count):
    return [
        jaxabc.sample(
            jax.random.key(seed), task.model, task.observed, sampler=sampler, **task.settings
        )
        for seed in range(count)
    ]


def has_both_moons(result):
    share = result.weights @ (result.particles.sum(axis=1) > 0)
    return abs(share - 0.5) < 4.5 * 0.5 / np.sqrt(result.ess)


def median_trials(results):
    return np.median([result.history.num_trials.sum() for result in results])


@pytest.mark.parametrize("name", TRIALS)
def test_two_moons_trials(name):
    results = runs(jaxabc.tasks.two_moons(), name, 3)
    assert abs(median_trials(results) / TRIALS[name] - 1) < 0.15
    assert all(map(has_both_moons, results))


def test_auto_is_thrifty_on_two_moons():
    results = runs(jaxabc.tasks.two_moons(), "auto", 10)
    assert median_trials(results) <= 55_000 and np.median([r.ess for r in results]) >= 700
    assert all(map(has_both_moons, results))


@pytest.mark.filterwarnings("ignore::jaxabc.ABCWarning")
def test_uniform_marginals_do_not_lose_a_moon_in_silence():
    results = runs(jaxabc.tasks.two_moons(), jaxabc.samplers.Blocked(marginals="uniform"), 8)
    collapsed = [result for result in results if result.std().max() < 0.1]
    assert collapsed and all("edge of the bounded proposal" in r.warning for r in collapsed)


def test_a_collapse_on_boom_and_bust_is_reported():
    task = jaxabc.tasks.boom_bust()
    with pytest.warns(jaxabc.ABCWarning, match="collapsed") as caught:
        options = task.settings | {"sampler": "blocked", "num_particles": 300}
        result = jaxabc.sample(jax.random.key(0), task.model, task.observed, **options)
    assert len(caught) == 1 and "Warning: " in str(result)


def test_the_collapse_of_hybrid_on_g_and_k_is_reported():
    task = jaxabc.tasks.g_and_k()
    options = task.settings | {"num_particles": 2000, "max_iterations": 8}
    with pytest.warns(jaxabc.ABCWarning, match="collapsed"):
        jaxabc.sample(jax.random.key(0), task.model, task.observed, sampler="hybrid", **options)


AS_A_USER = """
import sys
import jax
import jaxabc

task = jaxabc.tasks.two_moons()
jaxabc.sample(jax.random.key(0), task.model, task.observed, **task.settings).save(sys.argv[1])
"""


def test_two_moons_without_the_suites_compiler_flags(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    subprocess.run([sys.executable, "-c", AS_A_USER, tmp_path / "run"], env=environment, check=True)
    result, task = jaxabc.load(tmp_path / "run"), jaxabc.tasks.two_moons()
    # Rejection from the prior gives the ABC posterior at the same threshold.
    theta = jax.random.uniform(jax.random.key(1), (2_000_000, 2), minval=-1)
    data = jax.vmap(task.model.simulator)(jax.random.split(jax.random.key(2), len(theta)), theta)
    kept = np.asarray(theta)[np.linalg.norm(data / result.scale, axis=1) <= result.threshold]
    for direction in ([1, 1], [1, -1]):
        found, exact = (np.abs(x @ direction) for x in (result.particles, kept))
        error = exact.std() * np.sqrt(1 / result.ess + 1 / len(kept))
        assert abs(result.weights @ found - exact.mean()) < 4.5 * error
    assert has_both_moons(result)
