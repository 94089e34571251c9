"""Several devices and several hosts."""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxabc
from tests.models import (
    FIXED,
    KEY,
    Y,
    linear,
)

pytestmark = pytest.mark.slow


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
