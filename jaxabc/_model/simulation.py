"""Running a JAX simulator over a batch, in bounded memory."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxabc._compiling import memory, work
from jaxabc._compiling.program import Program
from jaxabc._model.space import Space
from jaxabc._numerics import batching, hardware
from jaxabc._numerics.layout import PyTree, ravel


class Simulator(NamedTuple):
    """A simulator and its summary as compiled code sees them."""

    simulate: Program  # key, the leaves of the parameters -> those of the data
    summary: Program | None

    def summaries(self, key: Array, theta: list[Array]) -> Array:
        data = self.simulate(key, theta)
        return ravel(data if self.summary is None else self.summary(data))

    @property
    def looping(self) -> int:
        """Roughly how many operations one simulation does inside loops."""
        return sum(work.in_loops(program.code.jaxpr) for program in self if program)

    @property
    def working_bytes(self) -> int:
        """The memory that one simulation needs."""
        return max(memory.working_bytes(program.code.jaxpr) for program in self if program)


def draws_at_once(working_bytes: int) -> int:
    """How many simulations to map together: a power of two."""
    memory.require(working_bytes, "One simulation", "Make the simulator's arrays smaller.")
    device = hardware.in_use()
    allowed = min(device.working_share * memory.device_bytes(), device.working_bytes)
    return 2 ** (max(int(allowed // max(working_bytes, 1)), 1).bit_length() - 1)


def map_draws(function: Callable[..., PyTree], *batch: PyTree) -> PyTree:
    """`jax.vmap(function)(*batch)`, in as many pieces as the function's intermediates call for."""
    function = jax.jit(function)  # Traced once, for the estimate and for the map.
    one = jax.tree.map(lambda x: x[0], batch)
    fits = draws_at_once(memory.working_bytes(jax.make_jaxpr(function)(*one)))
    if fits >= len(jax.tree.leaves(batch)[0]):
        return jax.vmap(function)(*batch)
    return jax.lax.map(lambda draw: function(*draw), batch, batch_size=fits)


def simulate_summaries(
    simulator: Simulator, space: Space, keys: Array, points: Array, devices: Sequence[Any] = ()
) -> Array:
    """Flat summaries, a row for each point."""

    def share(model: tuple[Simulator, Space], keys: Array, points: Array) -> Array:
        simulator, space = model
        return map_draws(lambda key, z: simulator.summaries(key, space.parameters(z)), keys, points)

    return batching.over_devices(share, devices, (simulator, space), keys, points)
