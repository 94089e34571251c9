"""How much memory there is to work with, and how much a traced function needs."""

import contextlib
import ctypes
import math
import os
from pathlib import Path
from typing import Any

import jax
import jax.extend

from jaxabc._numerics import hardware

MOST_ROWS = 500_000_000  # They are numbered in 32 bits, and their count is rounded up.


def device_bytes() -> float:
    """The memory of one device, or infinity where the system does not say."""
    statistics = hardware.device().memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    return host_bytes()


def host_bytes() -> float:
    if not hasattr(os, "sysconf"):
        return float("inf")
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # Not in a container, or in one without a limit.
        return physical


def give_back() -> None:
    """Returns freed memory to the system. glibc would keep what each compiler thread once used."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # Another C library.
        ctypes.CDLL(None).malloc_trim(0)


def require(needed: float, what: str, remedy: str, on_host: bool = False) -> None:
    if needed > (available := host_bytes() if on_host else device_bytes()):
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GB of memory, "
            f"and there are {available / 2**30:,.1f} GB. {remedy}"
        )


def require_rows(rows: int, each: float, what: str, remedy: str, on_host: bool = False) -> None:
    """For so many rows, of `each` bytes."""
    if rows > MOST_ROWS:
        raise ValueError(f"The limit is {MOST_ROWS:,} rows, which cannot hold {what}. {remedy}")
    require(rows * each, f"Keeping {what}", remedy, on_host)


def working_bytes(jaxpr: Any) -> int:
    """An estimate of the memory a traced function needs: the most bytes alive at once."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    alive: dict[int, int] = {id(v): _bytes(v) for v in jaxpr.outvars}
    peak = total = sum(alive.values())
    for equation in reversed(jaxpr.eqns):
        inner = map(working_bytes, jax.extend.core.jaxprs_in_params(equation.params))
        peak = max(peak, total + max(inner, default=0))
        for variable in equation.invars:
            if id(variable) not in alive:
                alive[id(variable)] = _bytes(variable)
                total += alive[id(variable)]
        peak = max(peak, total)
        total -= sum(alive.pop(id(variable), 0) for variable in equation.outvars)
    return peak


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
