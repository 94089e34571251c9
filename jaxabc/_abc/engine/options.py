"""A run's options: checked once, with every default settled."""

import dataclasses
import math
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._abc.distance import as_distance
from jaxabc._abc.engine import sizes
from jaxabc._abc.engine.kernels import SHAPES, Kernel
from jaxabc._abc.engine.sampler import ByTrace, ByValue
from jaxabc._abc.engine.settings import Batches, Limits, Settings
from jaxabc._abc.engine.state import State, empty_population, initial_state
from jaxabc._abc.thresholds import Automatic, Fixed, Schedule, as_schedule
from jaxabc._driver.arguments import devices_of, whole_number
from jaxabc._model.observed import Observed
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import batching, counter
from jaxabc._numerics.layout import static
from jaxabc.samplers._base import Sampler
from jaxabc.samplers._names import as_sampler, for_parameters, is_built_in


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
class Engine:
    settings: Settings
    batches: Batches
    archive_size: int = static()
    archive_rows: int = static()  # The same for any budget, so that another compiles nothing.
    history_rows: int = static()

    def initial_state(self, observed: Any, archive_rows: int) -> State:
        space, size = self.settings.space, self.settings.num_particles
        metric, kind = self.settings.distance.initial(space.size), self.batches.key_kind
        return initial_state(space, size, observed, metric, kind, self.archive_size, archive_rows)


def is_unconstrained(options: Options) -> bool:
    """Whether the sampler wants the prior traced through its bijectors."""
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"Unknown option {min(unknown)!r}. See help(jaxabc.sample) for the list.")
    return bool(getattr(as_sampler(options.get("sampler", "auto")), "unconstrained", False))


def settle(model: TracedModel, observed: Observed, options: Options) -> Engine:
    space, summaries, on_host = model.prior.space, observed.layout, model.simulator is None
    sampler = for_parameters(as_sampler(options.get("sampler", "auto")), model.prior.names)
    schedule = as_schedule(options.get("thresholds"))
    automatic = isinstance(schedule, Automatic)
    kernel, devices = _kernel(options, schedule), devices_of(options.get("mesh"), on_host)
    size = _population_size(options, schedule, space.size)
    budget = _whole(options, "max_simulations")
    # A last step that spends the budget collects more acceptances than it keeps.
    capacity = size * (4 if automatic else 1)

    # Costly simulations get a pilot that the first population is sure to use up.
    default_pilot = max(size, 10 if on_host else min(1000, (budget or 4000) // 4))
    if on_host and automatic and (budget or math.inf) >= 4 * size:
        default_pilot = max(2 * size, 10)  # Its nearer half is that population: workers wait once.
    distance, pilot = as_distance(options.get("distance"), observed, automatic, default_pilot)
    pilot = pilot or schedule.needs_pilot * default_pilot
    most_kept = sizes.most_kept(space.size + summaries.size)
    keep = _whole(options, "keep_simulations") or min(budget or 32 * size, most_kept)

    trials = size * kernel.repeats / schedule.typical_rate
    batch = _whole(options, "batch_size") or (
        sizes.host_batch_size(model.form.is_batched, size, summaries.size)
        if on_host
        else sizes.batch_size(model.simulator, size, trials, budget)
    )
    rows = 2 * capacity + max(keep, pilot)
    batch = sizes.fit_in_memory(batch, size, rows, space.size, summaries.size)
    batch = batching.padded_size(batch, kernel.repeats)
    batches = Batches.of(model.simulator, batch, kernel, model.key_kind)
    unit = kernel.repeats if on_host else batch
    pilot = batching.padded_size(pilot, unit)
    least = max(pilot, batching.padded_size(size * kernel.repeats, unit))
    if budget is not None and budget < (least := least + model.num_trials):
        is_for_pilot = pilot > batching.padded_size(max(default_pilot, size * kernel.repeats), unit)
        remedy = "the pilot, with jaxabc.Euclidean(pilot=...)" if is_for_pilot else "num_particles"
        raise ValueError(
            f"max_simulations={budget:,} is too small a budget for the first population, which "
            f"needs at least {least:,} simulations ({size:,} particles, a pilot of {pilot:,}, in "
            f"batches of {batch:,}). Raise it, or lower {remedy}."
        )

    held: ByValue | ByTrace = ByValue(sampler)
    if not is_built_in(sampler):
        last = empty_population(size, space.size, summaries.size)
        held = ByTrace.of(sampler, space, last, batches.draws, len(devices) or 1)
    limits = _limits(options, schedule, on_host, batching.padded_size(unit, len(devices) or 1))
    # Recycling needs each acceptance region to lie inside the last, and its threshold to be known.
    is_nested = kernel.is_sharp and not distance.adapt and not automatic
    recycles = is_nested and bool(getattr(sampler, "recycle", False))
    settings = Settings(
        space, held, schedule, distance, limits, kernel, size, capacity, pilot, recycles, devices
    )
    iterations = int(limits.max_iterations)
    if isinstance(schedule, Fixed):
        iterations = min(iterations, len(schedule.values))
    kept = max(keep, pilot, batch, 1024)
    # A run that ends at a threshold and has no budget is spared the larger arrays.
    room = max(kept, most_kept) if budget or not schedule.has_end else kept
    return Engine(settings, batches, kept, room, iterations)


def _whole(options: Options, name: str) -> int | None:
    return None if (value := options.get(name)) is None else whole_number(name, value)


def _population_size(options: Options, schedule: Schedule, dimension: int) -> int:
    size = _whole(options, "num_particles") or 1000
    is_rejection = isinstance(schedule, Fixed) and len(schedule.values) == 1
    if size < (least := 2 if is_rejection else 2 * (dimension + 1)):
        raise ValueError(
            f"num_particles={size} is too few for {dimension} parameters. It must be at least "
            f"{least}, and {max(200, 50 * dimension)} or more is advisable."
        )
    return size


def _kernel(options: Options, schedule: Schedule) -> Kernel:
    kernel = Kernel(options.get("kernel", "uniform"), _whole(options, "repeats") or 1)
    if kernel.shape not in SHAPES:
        raise ValueError(f"Unknown kernel {kernel.shape!r}. Choose from {list(SHAPES)}.")
    if not kernel.is_sharp and not isinstance(schedule, Fixed):
        raise ValueError("A smooth kernel, or repeats above 1, needs a sequence of thresholds.")
    return kernel


def _limits(options: Options, schedule: Schedule, on_host: bool, least_calls: int) -> Limits:
    budget, max_iterations = _whole(options, "max_simulations"), _whole(options, "max_iterations")
    # The paper's rule ends a run that nothing else would.
    is_endless = not schedule.has_end and budget is None and max_iterations is None
    min_rate = options.get("min_acceptance_rate")
    min_rate = is_endless * (0.05 if on_host else 0.015) if min_rate is None else min_rate
    if not 0 <= min_rate <= 1:
        raise ValueError(f"min_acceptance_rate is {min_rate}. Give a share between 0 and 1.")
    default_iterations = 2**30 if isinstance(schedule, Fixed) else 100
    real = jnp.result_type(float).type
    return Limits(
        max_iterations=np.int32(min(max_iterations or default_iterations, 2**30)),
        budget=counter.of(min(budget or counter.LARGEST, counter.LARGEST)),
        least_calls=np.int32(least_calls),
        min_acceptance_rate=real(min_rate),
        hopeless_rate=real(0 if budget else 1e-4 if on_host else 1e-5),
    )
