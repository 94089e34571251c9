"""How much compiled code is kept, in a process and between processes."""

import functools
import gc
import os
import subprocess
import sys

import jax
import jax.extend
import numpy as np
import pytest

import jaxabc
from jaxabc._compiling.cache import Compiled
from tests.models import KEY, UNSCALED, normal_prior

pytestmark = pytest.mark.slow


def live_executables():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


def analyse(size):
    model = jaxabc.Model(normal_prior(1), lambda key, t: t + jax.random.normal(key, (size,)))
    options = {"num_particles": 20 + size, "distance": UNSCALED}
    result = jaxabc.rejection(KEY, model, np.zeros(size), 100.0, **options)
    posterior = jaxabc.refine(KEY, model, result, method="linear")
    jaxabc.predict(KEY, model, posterior, size)
    return str(result), str(posterior), result.mean(), result.resample(KEY, size)


def test_further_models_keep_no_further_code(monkeypatch):
    # Smaller caches are full after fewer models.
    for each in [x for x in gc.get_objects() if type(x) is Compiled]:
        assert each._variant.cache_info().maxsize <= 16
        monkeypatch.setattr(each, "_variant", functools.lru_cache(1)(each._variant.__wrapped__))
    for size in 1, 2:
        analyse(size)
    level = live_executables()
    analyse(3)
    assert live_executables() <= level


WITH_A_CACHE = """
import sys
import jax
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **details: print(event))

import jaxabc
from tests.models import HYBRID, KEY, Y, linear
jaxabc.sample(KEY, linear(noise=float(sys.argv[2])), Y, **HYBRID)
"""


def test_the_persistent_cache_serves_a_new_process(tmp_path):
    def misses_and_hits(noise):
        command = [sys.executable, "-c", WITH_A_CACHE, tmp_path, noise]
        environment = os.environ | {"PYTHONHASHSEED": "random"}
        events = subprocess.check_output(command, env=environment, text=True)
        return events.count("cache_misses"), events.count("cache_hits")

    compiled, _ = misses_and_hits("1.0")
    assert compiled >= 3 and misses_and_hits("0.9") == (0, compiled)
