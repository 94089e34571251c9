"""NumPy simulators in a module of their own, so that worker processes need not import JAX."""

import os
import time

import numpy as np


def one_draw(rng, theta):
    return theta + rng.normal(size=1)


def many_draws(rng, thetas):
    return thetas + rng.normal(size=thetas.shape)


def fragile(rng, theta, is_alone):
    """It hangs far above zero. Far below, it raises, or ends a process that it has to itself."""
    while theta[0] > 2.5:
        time.sleep(0.01)
    if theta[0] < -2.5:
        return os._exit(1) if is_alone else 1 / 0
    return one_draw(rng, theta)


class Owner:
    """It draws from a generator of its own, which `seed=None` seeds afresh in each call."""

    def __init__(self, seed):
        self.generator = None if seed is None else np.random.default_rng(seed)

    def __call__(self, rng, theta):
        return theta + (self.generator or np.random.default_rng()).normal(size=1)


def platforms(rng, theta):
    return {"is_cpu": os.environ.get("JAX_PLATFORMS") == "cpu", "y": one_draw(rng, theta)}


def process_id(rng, theta):
    return os.getpid()
