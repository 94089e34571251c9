"""What depends on the hardware. An accelerator's choices run here on a CPU."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.array import ArrayImpl

import jaxabc
from jaxabc._abc.distance import _traced
from jaxabc._compiling.flags import flags
from jaxabc._numerics import hardware
from jaxabc._numerics.layout import Layout
from jaxabc._simulating import backend
from tests.host_simulators import platforms
from tests.models import (
    COARSE,
    HYBRID,
    KEY,
    Y,
    assert_moments,
    assert_same,
    compiled_calls,
    linear,
    linear_truth,
    normal_prior,
)


@pytest.fixture
def reads(monkeypatch):
    """The size of each array that goes to the host. A CPU ignores JAX's transfer guard."""
    sizes, value = [], ArrayImpl._value

    def counted(function):
        def read(x, *arguments, **options):
            sizes.extend([x.size] if isinstance(x, ArrayImpl) else [])
            return function(x, *arguments, **options)

        return read

    monkeypatch.setattr(ArrayImpl, "_value", property(counted(value.fget)))
    for name in "asarray", "array":
        monkeypatch.setattr(np, name, counted(getattr(np, name)))
    return sizes


def batches(calls):
    return [len(call.arguments[1]) for call in calls["simulate_batch"]]


@pytest.mark.parametrize("copies", [1, 15])
@pytest.mark.slow
def test_a_round_is_one_batch_and_reads_back_a_few_numbers(copies, accelerator, reads):
    """With copies of the data, the summaries are learned."""

    def simulate(key, theta):
        return jnp.tile(theta, copies) + copies**0.5 * jax.random.normal(key, (2 * copies,))

    model, rounds = jaxabc.Model(normal_prior(2), simulate), []
    observed = np.tile(Y, copies) + copies**0.5 * np.random.default_rng(0).normal(size=2 * copies)
    with compiled_calls() as calls:
        posterior = jaxabc.infer(
            KEY, model, observed, max_simulations=8000, progress=lambda _: rounds.append(sum(reads))
        )
    assert set(batches(calls)) == {800}
    each = np.diff(rounds[:-1])  # The last round reads some simulations, to look for a misfit.
    assert len(each) > 1 and 0 < each.min() <= each.max() <= 12
    mean = observed.reshape(-1, 2).mean(axis=0) / 2
    # The weights of 30 noisy entries are learned too, which leaves errors of about 0.08 sd.
    assert_moments(posterior, mean, np.full(2, 0.5**0.5), ess=0.08**-2)


@pytest.mark.slow
def test_simulate_and_synthetic_likelihood_take_large_batches(accelerator):
    with compiled_calls() as calls:
        jaxabc.simulate(KEY, linear(), 100_000)
    assert batches(calls) == [100_000]
    with compiled_calls() as calls:
        chains = jaxabc.synthetic_likelihood(KEY, linear(noise=0.2), Y, max_simulations=1_000_000)
    assert min(batches(calls)) >= 5000
    assert_moments(chains, *linear_truth(2, 1e-6, noise=0.2)[:2], ess=chains.ess.min())


def test_a_run_resumes_where_products_have_three_digits(accelerator):
    def model(gain):
        def simulate(key, theta):
            return gain * (theta + jax.random.normal(key, (2,)))

        return jaxabc.Model(normal_prior(2), simulate)

    first = jaxabc.sample(KEY, model(1.0), Y, **HYBRID | {"max_iterations": 2})
    assert jaxabc.sample(KEY, model(1.003), Y, resume=first, **HYBRID).num_iterations == 4
    with pytest.raises(ValueError, match="another simulator"):
        jaxabc.sample(KEY, model(1.1), Y, resume=first, **HYBRID)


def test_the_device_in_use_decides_and_not_the_default_back_end(monkeypatch):
    expected = flags()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with hardware.using(jax.devices()[2:]):
        assert hardware.device() == jax.devices()[2] and hardware.in_use().is_cpu
        assert flags() == expected
    monkeypatch.setattr(hardware, "in_use", lambda: hardware.ACCELERATOR)
    assert flags(effort=1) is None


@pytest.mark.slow
def test_a_call_runs_on_the_device_of_its_key():
    key = jax.device_put(KEY, jax.devices()[1])
    assert jaxabc.sample(key, linear(), Y, **HYBRID).particles.devices() == key.devices()


@pytest.mark.slow
def test_a_users_own_mesh_may_be_set():
    mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])
    expected = jaxabc.sample(KEY, linear(), Y, mesh=mesh, **HYBRID)
    with jax.set_mesh(mesh):
        found = jaxabc.sample(KEY, linear(), Y, mesh=mesh, **HYBRID)
    assert_same(found.particles, expected.particles)


def test_a_users_distance_has_full_precision():
    program = _traced(lambda a, b: (a - b) @ (a - b), Layout.of(np.zeros(2, "f")))
    assert "HIGHEST" in jax.jit(lambda a: program(a, -a)).lower(jnp.ones(2)).as_text()


def test_workers_leave_the_accelerator_alone(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        model = jaxabc.Model(normal_prior(1), jaxabc.HostSimulator(platforms, executor=pool))
        assert np.all(jaxabc.simulate(KEY, model, 4).data["is_cpu"])
    assert "JAX_PLATFORMS" not in os.environ


@pytest.mark.parametrize("method", ["simulate", "sample", "infer"])
@pytest.mark.slow
def test_a_looping_simulator_runs_on_threads_to_the_same_answer(
    method, monkeypatch, brief_training
):
    def simulate(key, theta):
        noise = jax.random.normal(key, (4000, 2)) / 4000**0.5
        return jax.lax.scan(lambda x, step: (x + step, None), theta, noise)[0]

    def run(threads):
        monkeypatch.setattr(hardware, "in_use", lambda: hardware.CPU._replace(threads=threads))
        model = jaxabc.Model(normal_prior(2), simulate)
        if method == "simulate":
            return jaxabc.simulate(KEY, model, 2048).data
        options = COARSE if method == "sample" else {"max_simulations": 2400}
        return getattr(jaxabc, method)(KEY, model, Y, **options).mean()

    def noting(x):
        names.add(threading.current_thread().name)
        return wait(x)

    names, wait = set(), jax.block_until_ready
    monkeypatch.setattr(backend.jax, "block_until_ready", noting)
    alone = run(threads=1)
    assert names <= {threading.current_thread().name}
    np.testing.assert_allclose(run(threads=2), alone, atol=1e-3)
    assert len(names - {threading.current_thread().name}) == 2
