"""Acceptance kernels: from distance / threshold to a probability, with 1 at zero."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

KERNELS: dict[str, Callable[[Array], Array]] = {
    "uniform": lambda u: (u <= 1).astype(float),
    "gaussian": lambda u: jnp.exp(-0.5 * u**2),
    "epanechnikov": lambda u: jnp.maximum(1 - u**2, 0),
}
