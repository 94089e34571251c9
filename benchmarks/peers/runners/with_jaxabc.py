"""jaxabc through ``sample``, as a user would call it."""

import jax
import numpy as np

import jaxabc

from .. import problem
from . import Posterior, Runner


def build(sampler: str | None = None) -> Runner:
    """A named sampler with the paper's settings, or else the defaults with only a budget."""
    task = jaxabc.tasks.two_moons()
    if sampler is None:
        options = {"max_simulations": problem.BUDGET}
    else:
        options = {"sampler": sampler, **task.settings}

    def run(seed: int) -> Posterior:
        key = jax.random.key(seed)
        result = jaxabc.sample(key, task.model, task.observed, progress=False, **options)
        return Posterior(
            np.asarray(result.particles), np.asarray(result.weights), int(result.num_simulations)
        )

    return run
