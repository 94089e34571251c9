"""A run's options: checked once, with every default settled."""

import dataclasses
import math
import numbers
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._distances import Distance, as_distance
from jaxabc._engine.kernels import KERNELS
from jaxabc._model.model import Model, runs_on_host, space
from jaxabc._model.space import Space
from jaxabc._numerics import batching, counts, memory
from jaxabc._numerics.layout import Layout
from jaxabc._thresholds import Automatic, Fixed, Schedule, as_schedule
from jaxabc.samplers._base import Sampler
from jaxabc.samplers._names import as_sampler, for_parameters


class Options(TypedDict, total=False):
    """The options that `sample` and `sequential` share. `sample` describes them."""

    sampler: str | Sampler
    num_particles: int
    thresholds: Any
    distance: Any
    max_simulations: int | None
    max_iterations: int | None
    min_acceptance_rate: float | None
    batch_size: int | None
    kernel: str
    repeats: int
    keep_simulations: int | None
    mesh: jax.sharding.Mesh | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    model: Model
    sampler: Sampler
    schedule: Schedule
    distance: Distance
    kernel: str
    repeats: int
    num_particles: int
    capacity: int  # Acceptances that one iteration can hold.
    batch_size: int
    pilot: int
    archive_size: int
    devices: tuple[Any, ...]
    max_iterations: Any
    budget: Any  # A count.
    min_acceptance_rate: Any
    hopeless_rate: Any  # An iteration is given up when its acceptance rate is clearly below this.

    @property
    def unconstrained(self) -> bool:
        return bool(getattr(self.sampler, "unconstrained", False))

    @property
    def recycles(self) -> bool:
        """Only where each acceptance region lies inside the last, and its threshold is known."""
        is_nested = (self.kernel, self.repeats) == ("uniform", 1) and not self.distance.adapt
        is_wanted = bool(getattr(self.sampler, "recycle", False))
        return is_wanted and is_nested and not isinstance(self.schedule, Automatic)

    @property
    def space(self) -> Space:
        return space(self.model, self.unconstrained)

    @property
    def history_rows(self) -> int:
        if isinstance(self.schedule, Fixed):
            return min(int(self.max_iterations), len(self.schedule.values))
        return int(self.max_iterations)

    @property
    def calls_per_batch(self) -> int:
        """With the padding that gives every device an equal share."""
        return batching.padded_size(self.batch_size, len(self.devices) or 1)


def settle(model: Model, summaries: Layout, options: Options) -> Settings:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unknown option {min(unknown)!r}. See help(jaxabc.sample) for the list.")
    sampler = as_sampler(options.get("sampler", "auto"))
    flat = space(model, bool(getattr(sampler, "unconstrained", False)))
    sampler = for_parameters(sampler, flat.names())
    schedule = as_schedule(options.get("thresholds"))
    kernel, repeats = _kernel(options, schedule)
    size = _population_size(options, schedule, flat.size)
    budget = _whole(options, "max_simulations")
    max_iterations = _whole(options, "max_iterations")
    on_host = runs_on_host(model)
    mesh = options.get("mesh")
    if mesh is not None and (on_host or not isinstance(mesh, jax.sharding.Mesh)):
        raise TypeError("mesh must be a jax.sharding.Mesh, and the simulator written in JAX.")

    batch_size = _whole(options, "batch_size") or _batch_size(size, budget, on_host)
    # Counts within a batch are float32, which is exact up to here.
    batch_size = batching.padded_size(min(batch_size, 2**23), repeats)
    automatic = isinstance(schedule, Automatic)
    # Costly simulations get a pilot that the first population is sure to use up.
    default_pilot = max(size, 10 if on_host else min(1000, (budget or 4000) // 4))
    distance = as_distance(options.get("distance"), summaries, automatic, default_pilot)
    pilot = distance.pilot or schedule.needs_pilot * default_pilot
    pilot = batching.padded_size(pilot, repeats if on_host else batch_size)
    least = max(pilot, batching.padded_size(size * repeats, 1 if on_host else batch_size))
    if budget is not None and budget < least:
        raise ValueError(
            f"max_simulations={budget:,} is too small a budget for the first population, which "
            f"needs at least {least:,} simulations ({size:,} particles, a pilot of {pilot:,}, in "
            f"batches of {batch_size:,}). Raise it, or lower num_particles."
        )

    width = flat.size + summaries.size
    keep = _whole(options, "keep_simulations") or min(budget or 32 * size, 2**17, 2**23 // width)
    # The paper's rule ends a run that nothing else would.
    is_endless = not schedule.has_end and budget is None and max_iterations is None
    min_rate = options.get("min_acceptance_rate")
    min_rate = is_endless * (0.05 if on_host else 0.015) if min_rate is None else min_rate
    if not 0 <= min_rate <= 1:
        raise ValueError(f"min_acceptance_rate is {min_rate}. Give a share between 0 and 1.")

    default_iterations = 2**30 if isinstance(schedule, Fixed) else 100

    settings = Settings(
        model=model,
        sampler=sampler,
        schedule=schedule,
        distance=distance,
        kernel=kernel,
        repeats=repeats,
        num_particles=size,
        capacity=size * (4 if automatic and budget else 1),
        batch_size=batch_size,
        pilot=pilot,
        archive_size=max(keep, pilot, batch_size, 1024),
        devices=() if mesh is None else tuple(mesh.devices.flat),
        max_iterations=np.int32(min(max_iterations or default_iterations, 2**30)),
        budget=counts.of(min(budget or counts.LARGEST, counts.LARGEST)),
        min_acceptance_rate=np.float64(min_rate),
        hopeless_rate=np.float64(0 if budget else 1e-4 if on_host else 1e-5),
    )
    _check_memory(settings, width)
    return settings


def _whole(options: Options, name: str) -> int | None:
    value = options.get(name)
    if value is None:
        return None
    if not (isinstance(value, numbers.Real) and 1 <= float(value) < math.inf and value % 1 == 0):
        raise ValueError(f"{name} is {value!r}. Give a whole number of at least 1.")
    return int(float(value))


def _population_size(options: Options, schedule: Schedule, dimension: int) -> int:
    size = _whole(options, "num_particles") or 1000
    is_rejection = isinstance(schedule, Fixed) and len(schedule.values) == 1
    if size < (least := 2 if is_rejection else 2 * (dimension + 1)):
        raise ValueError(
            f"num_particles={size} is too few for {dimension} parameters. It must be at least "
            f"{least}, and {max(200, 50 * dimension)} or more is advisable."
        )
    return size


def _kernel(options: Options, schedule: Schedule) -> tuple[str, int]:
    kernel, repeats = options.get("kernel", "uniform"), _whole(options, "repeats") or 1
    if kernel not in KERNELS:
        raise ValueError(f"Unknown kernel {kernel!r}. Choose from {list(KERNELS)}.")
    if (kernel, repeats) != ("uniform", 1) and not isinstance(schedule, Fixed):
        raise ValueError("A smooth kernel, or repeats above 1, needs a sequence of thresholds.")
    return kernel, repeats


def _batch_size(num_particles: int, budget: int | None, on_host: bool) -> int:
    """Half a population limits overshoot on a CPU. An accelerator needs more to be kept busy."""
    if on_host:
        return max(num_particles, 64)
    size = min(max(num_particles / 2, 64), 8192) if jax.default_backend() == "cpu" else 2**16
    if budget is not None:
        size = min(size, max(budget / 32, 8))
    return 2 ** round(math.log2(size))


def _check_memory(settings: Settings, width: int) -> None:
    dimension = settings.space.size
    rows = 6 * settings.capacity + 6 * settings.batch_size + 3 * settings.archive_size
    numbers = rows * width + 24 * settings.num_particles * dimension + 8 * width**2
    memory.require(
        numbers * jnp.result_type(float).itemsize,
        f"A run with {settings.num_particles:,} particles, batches of {settings.batch_size:,}, "
        f"{dimension:,} parameters and {width - dimension:,} summaries",
        "Lower num_particles or batch_size, or use fewer summaries.",
    )
