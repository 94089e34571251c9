"""Acceptance kernels: from distance / threshold to a probability, with 1 at zero."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import random

SHAPES: dict[str, Callable[[Array], Array]] = {
    "uniform": lambda u: (u <= 1).astype(float),
    "gaussian": lambda u: jnp.exp(-0.5 * u**2),
    "epanechnikov": lambda u: jnp.maximum(1 - u**2, 0),
}


@dataclasses.dataclass(frozen=True)
class Kernel:
    shape: str
    repeats: int  # Simulations of each draw.

    @property
    def is_sharp(self) -> bool:
        """Whether a draw is accepted exactly when its distance is within the threshold."""
        return (self.shape, self.repeats) == ("uniform", 1)

    def judge(self, key: Array, distances: Array, threshold: Array) -> tuple[Array, Array | slice]:
        """Which draws are accepted, and the row of each one's nearest simulation."""
        if self.is_sharp:
            return (distances <= threshold) & jnp.isfinite(distances), slice(None)
        # The general rule of Bornn et al. (2017).
        grouped = distances.reshape(-1, self.repeats)
        heights = SHAPES[self.shape](jnp.where(grouped == 0, 0, grouped / threshold))
        chances = jnp.nan_to_num(heights).mean(axis=1)
        nearest = jnp.argmin(jnp.nan_to_num(grouped, nan=jnp.inf), axis=1)
        rows = jnp.arange(len(grouped)) * self.repeats + nearest
        return random.uniform(key, chances.shape) < chances, rows
