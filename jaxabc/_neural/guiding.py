"""Draws of an earlier posterior, as points from which `infer` can start."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._compiling.program import on_rows
from jaxabc._model.space import TracedPrior
from jaxabc._neural.proposing import CLOUD
from jaxabc._numerics import random
from jaxabc._results.statistics import parameters_from


def guiding_points(key: Array, prior: TracedPrior, guide: Any) -> np.ndarray:
    """Those that this prior allows."""
    leaves = parameters_from(random.split(random.fold(key, 2**31 - 1)), prior, guide, CLOUD)
    log_prior, points = jax.device_get(on_rows(prior.locator(), leaves))
    is_inside = np.isfinite(log_prior) & np.isfinite(points).all(axis=1)
    if is_inside.mean() < 0.1:
        raise ValueError("The model's prior rules out almost all of the guide. Leave guide out.")
    # An integer owns an interval, over which a proposal must be spread.
    jitter = random.generator(key).uniform(-0.499, 0.499, points.shape) * prior.space.discrete
    return np.resize((points + jitter)[is_inside], points.shape).astype(points.dtype)
