"""What compiled code knows of a run. Static fields and shapes decide what is compiled again."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax

from jaxabc._abc.distance import Distance
from jaxabc._abc.engine.kernels import Kernel
from jaxabc._abc.engine.sampler import ByTrace, ByValue
from jaxabc._abc.thresholds import Schedule
from jaxabc._model.simulation import Simulator
from jaxabc._model.space import Space
from jaxabc._numerics.layout import static


class Limits(NamedTuple):
    max_iterations: Any
    budget: Any  # A counter.
    least_calls: Any  # The budget that one more batch needs.
    min_acceptance_rate: Any
    hopeless_rate: Any  # An iteration is given up when its acceptance rate is clearly below this.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """All but the simulator and its batches, which only `fill` needs."""

    space: Space
    sampler: ByValue | ByTrace
    schedule: Schedule
    distance: Distance
    limits: Limits
    kernel: Kernel = static()
    num_particles: int = static()
    capacity: int = static()  # Acceptances that one iteration can hold.
    pilot: int = static()
    recycles: bool = static()
    devices: tuple[Any, ...] = static()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batches:
    simulator: Simulator  # None where it runs on the host.
    size: int = static()
    draws: int = static()  # Of the proposal at a time.
    key_kind: str = static()

    @classmethod
    def of(cls, simulator: Simulator, size: int, kernel: Kernel, key_kind: str) -> "Batches":
        points = size // kernel.repeats
        # A little more than is needed, so that a few draws outside rarely call for a second turn.
        return cls(simulator, size, points + math.ceil(points / 16), key_kind)
