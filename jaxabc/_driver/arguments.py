"""Checks of the arguments that the methods share."""

import math
import numbers
from typing import Any

import jax


def whole_number(name: str, value: Any) -> int:
    if not (isinstance(value, numbers.Real) and 1 <= float(value) < math.inf and value % 1 == 0):
        raise ValueError(f"{name} is {value!r}. Give a whole number of at least 1.")
    return int(float(value))


def devices_of(mesh: Any, on_host: bool) -> tuple[Any, ...]:
    if mesh is not None and (on_host or not isinstance(mesh, jax.sharding.Mesh)):
        raise TypeError("mesh must be a jax.sharding.Mesh, and the simulator written in JAX.")
    return () if mesh is None else tuple(mesh.devices.flat)
