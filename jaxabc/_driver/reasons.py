"""Every way in which a run ends."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class StopReason(enum.IntEnum):
    """Why a run stopped. The numbers are stored in files, and never change."""

    RUNNING = 0
    FINAL_THRESHOLD = 1
    MAX_ITERATIONS = 2
    MAX_SIMULATIONS = 3
    MIN_ACCEPTANCE_RATE = 4
    PLATEAU = 5
    PRECISION = 6
    UNREACHABLE = 7
    SIMULATOR_FAILS = 8
    INVALID_OBSERVED = 9
    INVALID_PROPOSAL = 10
    MAX_SECONDS = 11
    INTERRUPTED = 12
    ERROR = 13

    @property
    def message(self) -> str:
        """What happened, and what to change."""
        return _MESSAGES[self.name]

    def __str__(self) -> str:
        return f"{self.name.lower()}: {self.message}"

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


_MESSAGES = {
    "RUNNING": "The run is not finished.",
    "FINAL_THRESHOLD": "The final threshold was reached.",
    "MAX_ITERATIONS": "The limit on iterations was reached. Raise max_iterations to go on.",
    "MAX_SIMULATIONS": "The simulation budget is spent. Raise max_simulations to go on.",
    "MIN_ACCEPTANCE_RATE": (
        "The acceptance rate was below min_acceptance_rate twice running, so a smaller threshold "
        "would be costly. Give max_simulations to go on."
    ),
    "PLATEAU": (
        "The distances are on a plateau of ties, and no draw comes nearer. If you expected a "
        "closer match, check the model and the summaries."
    ),
    "PRECISION": (
        "A parameter's posterior is as narrow as floating-point numbers can resolve. To go on, "
        "centre the parameter or set jax_enable_x64."
    ),
    "UNREACHABLE": (
        "The next threshold cannot be reached: almost no draw is accepted. Raise it, check that "
        "the model can produce the data, or give max_simulations to keep trying."
    ),
    "SIMULATOR_FAILS": (
        "Every simulation failed, with a NaN or infinite summary or distance. Call the simulator "
        "and the summary on a draw from the prior to see why."
    ),
    "INVALID_OBSERVED": "An observed summary is NaN or infinite. Remove or impute missing values.",
    "INVALID_PROPOSAL": (
        "The proposal draws almost nothing inside the prior's support, or its density is not "
        'finite. Use sampler="auto", or give the sampler unconstrained=True.'
    ),
    "MAX_SECONDS": "The time limit was reached. Pass the result as resume= to go on.",
    "INTERRUPTED": "The run was interrupted. Pass the result as resume= to go on.",
    "ERROR": "The simulator raised an exception. Mend it, and pass the result as resume= to go on.",
}


def first_reason(*cases: tuple[ArrayLike, ArrayLike]) -> Array:
    """The reason of the first (condition, reason) that holds, or else RUNNING."""
    result = jnp.zeros((), jnp.int32)
    for condition, reason in reversed(cases):
        result = jnp.where(condition, jnp.asarray(reason, jnp.int32), result)
    return result


def is_tied(distances: Array) -> Array:
    return (distances.min() == distances.max()) & (distances[0] > 0)
