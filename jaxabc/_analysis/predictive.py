"""Posterior predictive draws."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxabc._model.host_simulation import host_data
from jaxabc._model.model import Model, as_model, runs_on_host, simulate, space
from jaxabc._model.observed import as_tree
from jaxabc._model.simulation import map_draws
from jaxabc._numerics import random
from jaxabc._numerics.layout import PyTree
from jaxabc._refine.posterior import Posterior
from jaxabc._results.result import Result, space_of_run


def predict(key: Array, model: Model, posterior: Result | Posterior, n: int) -> PyTree:
    """`n` data sets from the posterior predictive, stacked along a leading axis."""
    model = as_model(model)
    key = random.as_key(key)
    drawing, simulating = random.split(key)
    if isinstance(posterior, Posterior):
        thetas = posterior.sample(drawing, n)
    else:
        space_of_run(model, posterior)
        thetas = posterior.resample(drawing, n)
    # A result read from a file has lost the classes of its containers.
    thetas = space(model, False).layout.treedef.unflatten(jax.tree.leaves(thetas))
    keys = random.split(simulating, n, random.key_kind(key))
    if not runs_on_host(model):
        return _simulate(model, keys, thetas)
    seeds, thetas = jax.tree.map(np.array, (jax.random.key_data(keys), thetas))
    return jax.tree.map(lambda *xs: np.stack(xs), *map(as_tree, host_data(model, seeds, thetas)))


@jax.jit
def _simulate(model: Model, keys: Array, thetas: PyTree) -> PyTree:
    return map_draws(partial(simulate, model), keys, thetas)
