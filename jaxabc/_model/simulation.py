"""Running a JAX simulator over a batch, in bounded memory."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxabc._model.model import Model, simulate, summarise
from jaxabc._model.space import Space
from jaxabc._numerics import batching, memory
from jaxabc._numerics.layout import PyTree, ravel


def map_draws(function: Callable[..., PyTree], *batch: PyTree) -> PyTree:
    """`jax.vmap(function)(*batch)`, in as many pieces as the function's intermediates call for."""
    function = jax.jit(function)  # Traced once, for the estimate and for the map.
    one = jax.tree.map(lambda x: x[0], batch)
    needed = batching.working_bytes(jax.make_jaxpr(function)(*one))
    memory.require(needed, "One simulation", "Make the simulator's arrays smaller.")
    allowed = 2**28 if jax.default_backend() == "cpu" else min(memory.device_bytes() / 8, 2**34)
    fits = max(int(allowed // max(needed, 1)), 1)
    if fits >= len(jax.tree.leaves(batch)[0]):
        return jax.vmap(function)(*batch)
    return jax.lax.map(lambda draw: function(*draw), batch, batch_size=2 ** (fits.bit_length() - 1))


def simulate_summaries(
    model: Model, space: Space, devices: Sequence[Any], keys: Array, points: Array
) -> Array:
    """Flat summaries, a row for each point."""

    def share(model: Model, keys: Array, points: Array) -> Array:
        def one(key: Array, point: Array) -> Array:
            return ravel(summarise(model, simulate(model, key, space.parameters(point))))

        return map_draws(one, keys, points)

    return batching.over_devices(share, devices, model, keys, points)
