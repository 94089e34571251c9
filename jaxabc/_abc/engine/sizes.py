"""How large a run's batches and its archive are."""

import math

import jax.numpy as jnp

from jaxabc._compiling import memory
from jaxabc._model.simulation import Simulator, draws_at_once
from jaxabc._numerics import hardware

# With this many batches in a budget, the remainder that cannot be spent is at most 5% of it.
_LEAST_BATCHES = 19


def batch_size(
    simulator: Simulator, num_particles: int, expected_trials: float, budget: int | None
) -> int:
    """Half a population limits overshoot on a CPU. An accelerator needs more to be kept busy."""
    if not hardware.in_use().has_large_batches:
        wanted = min(max(num_particles / 2, 64), 8192)
    else:
        # Simulations that do not fit in memory together run in turn, and gain nothing.
        wanted = min(expected_trials / 2, 2**16, max(draws_at_once(simulator.working_bytes), 64))
    size = 2 ** round(math.log2(wanted))
    affordable = 2 ** math.floor(math.log2(max(budget / _LEAST_BATCHES, 8))) if budget else size
    return min(size, affordable)


def host_batch_size(is_vectorised: bool, num_particles: int, summaries: int) -> int:
    """Only the calls that are wanted are made, so a large batch just saves the engine time."""
    return max(num_particles, 64, min(8192, 2**19 // summaries) * is_vectorised)


def most_kept(width: int) -> int:
    """The largest archive that a run has by default."""
    return min(2**17, 2**23 // width)


def fit_in_memory(
    batch: int, num_particles: int, rows: int, parameters: int, summaries: int
) -> int:
    """The batch, halved until the run fits. `rows` are those of the population and the archive."""
    width = parameters + summaries

    def needed(batch: int) -> int:
        numbers = (3 * rows + 12 * batch) * width + 24 * num_particles * parameters + 8 * width**2
        return numbers * jnp.result_type(float).itemsize

    available = memory.device_bytes()
    while batch > 8 and needed(batch) > available:
        batch //= 2
    memory.require(
        needed(batch),
        f"A run with {num_particles:,} particles, {parameters:,} parameters and {summaries:,} "
        "summaries",
        "Lower num_particles or keep_simulations, or use fewer summaries.",
    )
    return batch
