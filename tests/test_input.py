"""Observed data in their many forms, and the errors for bad input."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxabc
from tests.models import FIXED, KEY, OBSERVED, UNSCALED, linear, normal_prior

Y = OBSERVED[2]
HYBRID = FIXED | {"sampler": "hybrid"}


def test_forms_of_observed_data_agree():
    forms = [np.array([1.0, 0.0]), [1, 0], (1, 0.0), jnp.array([1, 0]), np.array([True, False])]
    forms += [pd.Series([1, 0], dtype="Int64"), pd.Series({"height": 1.0, "mass": 0.0})]
    results = [jaxabc.sample(KEY, linear(), form, **HYBRID) for form in forms]
    for result in results[1:]:
        np.testing.assert_array_equal(result.particles, results[0].particles)
    assert results[-1].summary_names == ["height", "mass"]


def two_series(key, theta):
    return {"b": theta + jax.random.normal(key, (3,)), "a": jnp.arange(3)}


def test_a_data_frame_is_matched_by_its_column_names():
    frame = pd.DataFrame({"b": [0.1, 0.2, 0.3], "a": [0, 1, 2]})
    model = jaxabc.Model(normal_prior(1), two_series)
    result = jaxabc.rejection(KEY, model, frame, 2.0, distance=UNSCALED)
    np.testing.assert_allclose(result.observed["b"], frame["b"], rtol=1e-6)
    assert result.summary_names[:2] == ["a[0]", "a[1]"]
    with pytest.raises(ValueError, match=r"NaN or infinite: b\[1\]\."):
        jaxabc.rejection(KEY, model, frame.replace(0.2, np.nan), 2.0, distance=UNSCALED)
    with pytest.raises(ValueError, match=r"found keys \['c', 'a'\], expected keys \['a', 'b'\]"):
        jaxabc.sample(KEY, model, frame.rename(columns={"b": "c"}))
    with pytest.raises(ValueError, match="found a ndarray"):
        jaxabc.sample(KEY, model, np.zeros(6))


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        (1.0, r"found shape \(\), expected shape \(2,\)"),
        (np.zeros((1, 2)), "never broadcast"),
        ({"a": Y}, "found a dict"),
        (["one", "two"], "array of numbers"),
        (None, "found a NoneType"),
        ([1.0, np.inf], r"summary\[1\]"),
        (pd.Series({"height": None, "mass": 1}, dtype="Float64"), "infinite: height"),
    ],
)
def test_bad_observed_data(observed, message):
    with pytest.raises(ValueError, match=message):
        jaxabc.sample(KEY, linear(), observed, **HYBRID)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sampler": "hybird"}, ValueError, 'Did you mean "hybrid"'),
        ({"sampler": jaxabc.samplers.Hybrid}, TypeError, "an instance"),
        ({"sampler": jaxabc.samplers.Hybrid(marginals=["t"] * 3)}, ValueError, "one for each"),
        ({"thresholds": [1, 2]}, ValueError, "rise"),
        ({"thresholds": [1, np.nan]}, ValueError, "zero or positive"),
        ({"thresholds": []}, ValueError, "decreasing sequence"),
        ({"num_particles": 3}, ValueError, "too few for 2 parameters"),
        ({"num_particles": 10.5}, ValueError, "whole number"),
        ({"num_particles": 10**11}, MemoryError, r"needs about [\d,.]+ GB"),
        ({"max_simulations": 500}, ValueError, "too small a budget"),
        ({"min_acceptance_rate": 5}, ValueError, "between 0 and 1"),
        ({"distance": "euclidean"}, TypeError, "Give jaxabc.Euclidean"),
        ({"distance": jaxabc.Euclidean([1, 2, 3])}, ValueError, "3 entries"),
        ({"distance": jaxabc.Euclidean([1, 0])}, ValueError, "positive"),
        ({"distance": lambda a, b: a - b, "thresholds": [1]}, ValueError, "to one number"),
        ({"kernel": "gaussian"}, ValueError, "sequence of thresholds"),
        ({"n_particles": 5}, TypeError, "Unknown option"),
        ({"resume": True}, ValueError, "needs checkpoint"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        jaxabc.sample(KEY, linear(), Y, **options)


def test_arguments_in_the_wrong_order():
    model = linear()
    for arguments in [(model, Y, KEY), (model, KEY, Y), (KEY, Y, model)]:
        with pytest.raises(TypeError, match=r"\(key, model, observed\)"):
            jaxabc.sample(*arguments)
    with pytest.raises(TypeError, match=r"jax\.random\.key\(0\)"):
        jaxabc.sample(0, model, Y)
    with pytest.raises(TypeError, match=r"Model\(prior, simulator, summary\)"):
        jaxabc.Model(two_series, normal_prior(1))
    with pytest.raises(Exception, match=r"simulator\(key, theta\)"):
        jaxabc.sample(KEY, jaxabc.Model(normal_prior(1), lambda t, k: two_series(k, t)), Y)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda key, theta: np.random.default_rng(0).normal(theta),
        lambda key, theta: theta if theta[0] > 0 else -theta,
        lambda rng, theta: rng.normal(theta),
    ],
)
def test_an_untraceable_simulator_is_pointed_to_the_host_route(simulator):
    with pytest.raises(Exception, match="HostSimulator"):
        jaxabc.sample(KEY, jaxabc.Model(normal_prior(2), simulator), Y)


def test_numpy_noise_frozen_into_a_compiled_simulator_is_refused():
    model = jaxabc.Model(normal_prior(2), lambda key, theta: theta + np.random.normal(size=2))
    with pytest.raises(TypeError, match="HostSimulator"):
        jaxabc.sample(KEY, model, Y)


def test_a_simulation_too_large_for_memory_is_refused():
    model = jaxabc.Model(
        normal_prior(2), lambda key, theta: jnp.sort(theta[0] * jnp.ones((10**6, 10**6)))[0, :2]
    )
    with pytest.raises(MemoryError, match="One simulation needs"):
        jaxabc.sample(KEY, model, Y, **HYBRID)


def test_import_is_light_and_an_old_tfp_is_explained(tmp_path):
    old = tmp_path / "tensorflow_probability"
    old.mkdir()
    (old / "__init__.py").write_text("raise AttributeError('jax has no pytype_aval_mappings')")
    script = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import jax, jaxabc
assert not {{"tensorflow_probability", "matplotlib", "pandas", "optax"}} & set(sys.modules)
assert not jax.config.jax_enable_x64 and jax.config.jax_default_matmul_precision is None
task = jaxabc.tasks.two_moons()
jaxabc.sample(jax.random.key(0), task.model, task.observed, sampler="cop-hybrid")
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: " in process.stderr and "pip install tfp-nightly" in process.stderr
