"""How much memory there is to work with."""

import os
from pathlib import Path

import jax


def device_bytes() -> float:
    """The memory of one device, or infinity where the system does not say."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if not hasattr(os, "sysconf"):
        return float("inf")
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # Not in a container, or in one without a limit.
        return physical


def require(needed: float, what: str, remedy: str) -> None:
    if needed > (available := device_bytes()):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory, "
            f"and the device has {available / 2**30:,.1f} GB. {remedy}"
        )
