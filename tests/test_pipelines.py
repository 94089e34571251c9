"""Gradients, Equinox and diffrax, devices, and other back ends."""

import re
import socket
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxabc
from jaxabc._engine import settings
from jaxabc._model.simulation import map_draws
from tests.models import (
    FIXED,
    KEY,
    OBSERVED,
    SAMPLERS,
    assert_moments,
    linear,
    linear_truth,
    normal_prior,
)

Y = OBSERVED[2]


class Decay(eqx.Module):
    readout: eqx.nn.Linear

    def __call__(self, key, theta, duration):
        term = diffrax.ODETerm(lambda t, y, args: -y)
        end = diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, duration, 0.05, theta).ys[-1]
        return self.readout(end) + jax.random.normal(key, (1,))


def test_equinox_and_diffrax_take_new_weights_without_compiling(compilations):
    def model(gain, duration):
        readout = eqx.nn.Linear(1, 1, use_bias=False, key=KEY)
        readout = eqx.tree_at(lambda layer: layer.weight, readout, np.full((1, 1), gain, "f"))
        return jaxabc.Model(normal_prior(1), Decay(readout), args=duration)

    # Both have a gain of one from θ to the data.
    for each in (model(np.e, 1.0), model(np.e**2, 2.0)):
        compilations.clear()
        result = jaxabc.sample(KEY, each, OBSERVED[1], sampler="hybrid", **FIXED)
        compiled = list(compilations)
        assert_moments(result, *linear_truth(1, 0.4)[:2])
    assert compiled == []


def test_run_inside_grad_contributes_no_gradient():
    def loss(gain):
        model = jaxabc.Model(
            normal_prior(1),
            lambda key, theta, args: gain * theta + args * jax.random.normal(key, (1,)),
            args=gain,
        )
        result = jaxabc.sequential(model, **FIXED).run(KEY, gain * OBSERVED[1])
        return gain * result.mean()[0]

    value, gradient = jax.value_and_grad(loss)(1.0)
    assert gradient == value and abs(value - linear_truth(1, 0.4)[0][0]) < 0.15


def test_smooth_values_gradients_and_an_optax_fit():
    observed, bandwidth = np.array([2.0]), 0.3
    result = jaxabc.sample(KEY, linear(1), observed, sampler="hybrid", **FIXED)

    def estimates(key, noise, y):
        smoothed = jaxabc.smooth(key, linear(1, noise), result, y, bandwidth=bandwidth)
        return jnp.array([smoothed.log_evidence, smoothed.expectation()[0]])

    def exact(noise, y):
        total = 1 + noise**2 + bandwidth**2
        return jnp.array([jax.scipy.stats.norm.logpdf(y[0], 0, total**0.5), y[0] / total])

    def with_gradients(function, *key):
        jacobians = jax.jacrev(lambda *x: function(*key, *x), (0, 1))(1.0, observed)
        return jnp.concatenate([function(*key, 1.0, observed), *map(jnp.ravel, jacobians)])

    found = jax.jit(jax.vmap(lambda key: with_gradients(estimates, key)))(jax.random.split(KEY, 30))
    errors = found.std(0) / 30**0.5
    assert np.all(errors < 0.05) and np.all(
        np.abs(found.mean(0) - with_gradients(exact)) < 4.5 * errors
    )

    optimiser = optax.adam(optax.linear_schedule(0.05, 0.0, 150))

    def step(carry, key):
        noise, state = carry
        gradient = jax.grad(lambda noise: -estimates(key, noise, observed)[0])(noise)
        update, state = optimiser.update(gradient, state)
        return (noise + update, state), None

    start = jnp.float32(1)
    (noise, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(KEY, 150))
    assert abs(noise - np.sqrt(4 - 1 - bandwidth**2)) < 0.15


@pytest.mark.parametrize("name", SAMPLERS)
def test_run_lowers_for_gpu_and_tpu(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = jaxabc.Model(normal_prior(2), lambda key, theta: theta + jax.random.normal(key, (2,)))
    run = jaxabc.sequential(model, sampler=name).run
    exported = jax.export.export(
        jax.jit(lambda *x: jax.tree.leaves(run(*x))), platforms=["cuda", "tpu"]
    )
    text = exported(KEY, Y.astype("f")).mlir_module()
    text = re.sub(r"^#loc.*$", "", text, flags=re.MULTILINE)
    assert "stablehlo.while" in text and "callback" not in text and "f64>" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_batch_size_suits_the_back_end(monkeypatch):
    assert settings._batch_size(1000, None, on_host=False) == 512
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert settings._batch_size(1000, None, on_host=False) == 65_536
    assert settings._batch_size(1000, 100_000, on_host=False) == 4096


def test_large_intermediates_are_mapped_in_pieces():
    def heavy(x):
        return jnp.sort(x * jnp.arange(2.0**22))[-1]

    compiled = jax.jit(lambda x: map_draws(heavy, x)).lower(jnp.ones(4096)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**29  # All at once would be 2**36.


@pytest.mark.parametrize("shape", [(3,), (2, 2)])
def test_any_device_count_gives_the_same_particles(shape, float64):
    # In float32, rounding the weights differently now and then picks another ancestor.
    options = FIXED | {"sampler": "olcm"}
    mesh = jax.make_mesh(shape, ("x", "y")[: len(shape)], devices=jax.devices()[: np.prod(shape)])
    if len(shape) == 1:
        spread = jaxabc.sample(KEY, linear(), Y, mesh=mesh, **options)
    else:
        spread = jaxabc.sequential(linear(), mesh=mesh, **options).run(KEY, Y)
    alone = jaxabc.sample(KEY, linear(), Y, **options)
    assert len(spread.particles.devices()) == mesh.size
    np.testing.assert_allclose(spread.particles, alone.particles, atol=1e-4)
    np.testing.assert_allclose(spread.weights, alone.weights, rtol=1e-3)


ONE_OF_TWO_HOSTS = """
import sys
import jax
jax.config.update("jax_num_cpu_devices", 1)
address, index, path = sys.argv[1:]
jax.distributed.initialize(
    address, 2, int(index), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import jaxabc
from tests.models import FIXED, KEY, OBSERVED, linear
mesh = jax.make_mesh((2,), ("hosts",))
options = FIXED | {"mesh": mesh, "checkpoint": path, "resume": False, "max_seconds": 500}
print(jaxabc.sample(KEY, linear(), OBSERVED[2], sampler="olcm", **options))
"""


def test_two_processes_on_loopback(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    commands = [
        [sys.executable, "-c", ONE_OF_TWO_HOSTS, address, i, tmp_path / "run"] for i in "01"
    ]
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands
    ]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all("final_threshold" in output for output in outputs)
    alone = jaxabc.sample(KEY, linear(), Y, sampler="olcm", **FIXED)
    np.testing.assert_allclose(jaxabc.load(tmp_path / "run").particles, alone.particles, atol=1e-4)
