import atexit
import gc
import os
import shutil
import signal
import tempfile
from importlib.metadata import version

# Most of the suite's time is compilation, which these flags halve. Four devices are for the mesh.
os.environ["XLA_FLAGS"] = (
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_disable_hlo_passes=tree_reduction_rewriter --xla_force_host_platform_device_count=4"
)
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
if "PYTEST_XDIST_WORKER" not in os.environ:
    # For this run only: its workers and subprocesses compile nothing twice.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp(prefix="jaxabc-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
    atexit.register(shutil.rmtree, cache, ignore_errors=True)
os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers already fill the cores.

import hypothesis
import jax
import pytest

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts ignoring it.
gc.set_threshold(100_000)  # Tracing makes many objects, and few cycles.
hypothesis.settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=30, phases=[hypothesis.Phase.generate]
)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def float64():
    with jax.enable_x64():
        yield


@pytest.fixture
def brief_training(monkeypatch):
    """For tests of what surrounds `infer`'s network. It starts from a linear Gaussian fit."""
    for steps in "_STEPS_TO_GUIDE", "_STEPS_AT_LAST", "_STEPS_AGAIN":
        monkeypatch.setattr(f"jaxabc._neural.learning.{steps}", (1, 50, 50))
    monkeypatch.setattr("jaxabc._neural.steps._REPLICATES", 2)
    monkeypatch.setattr("jaxabc._summaries.regression._SCORE_STEPS", dict.fromkeys([1, 2], 8))


@pytest.fixture
def compilations():
    """The names of the functions that are compiled while the test runs."""
    names = []

    def listen(event, duration, fun_name="", **details):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def accelerator(monkeypatch):
    """The choices for an accelerator with 12 GiB. The CPU that runs them keeps its safeguards."""
    from jaxabc._compiling import memory
    from jaxabc._numerics import hardware

    monkeypatch.setattr(hardware, "in_use", lambda: hardware.ACCELERATOR._replace(is_cpu=True))
    monkeypatch.setattr(memory, "device_bytes", lambda: 12 * 2**30)
