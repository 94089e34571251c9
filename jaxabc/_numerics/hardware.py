"""Every choice that depends on the hardware, made from the device in use."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax


class Hardware(NamedTuple):
    is_cpu: bool  # XLA's code for a CPU needs safeguards, and gains from plain loops.
    has_large_batches: bool  # Whether it idles unless it has thousands of simulations at a time.
    batch: int  # The most simulations at a time, for a method that needs them all.
    block: int  # The numbers that a loop over rows takes at a time.
    working_share: float  # Of its memory, for the intermediates of a batch of simulations;
    working_bytes: int  # and at most this much.
    rounding: float  # By how much a simulation changes with the size of its batch.
    threads: int  # That each run a batch of their own.


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


CPU = Hardware(True, False, 512, 2**18, 1, 2**28, 2e-6, _cores())
# Matrix products have only three digits there (jax-ml/jax#26308).
ACCELERATOR = Hardware(False, True, 2**17, 2**25, 1 / 8, 2**34, 1e-2, 1)


def device() -> Any:
    """Where JAX now puts its arrays."""
    chosen = jax.default_device.value
    return _first(chosen) if isinstance(chosen, str | None) else chosen


def in_use() -> Hardware:
    return CPU if device().platform == "cpu" else ACCELERATOR


@contextlib.contextmanager
def using(devices: Sequence[Any]) -> Iterator[None]:
    """Makes the first of these devices that this process has the one in use."""
    local = [each for each in devices if each.process_index == jax.process_index()]
    is_other = bool(local) and local[0] != device()
    with jax.default_device(local[0]) if is_other else contextlib.nullcontext():
        yield


@functools.cache
def _first(platform: str | None) -> Any:
    return jax.local_devices(backend=platform)[0]
