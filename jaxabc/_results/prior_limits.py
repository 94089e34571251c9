"""Telling when a posterior goes beyond what its prior can describe."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import Program, trace
from jaxabc._findings import Finding, finding
from jaxabc._model.space import Space, TracedPrior
from jaxabc._numerics import linalg

CODES = "prior_border", "prior_rounding"
_MOST_AT_BORDER, _FEWEST_STEPS = 0.03, 4  # The steps are those between floats, in one sd.


def prior_findings(prior: TracedPrior, points: Any, log_weights: Any) -> list[Finding]:
    flags = prior_flags(prior, points, log_weights)
    return [finding(code) for code in flags if flags[code]]


def prior_flags(prior: TracedPrior, points: Any, log_weights: Any) -> dict[str, Array]:
    """For those of the `CODES` that this prior can give rise to."""
    flags, layout = {}, prior.layout
    if any(chart.has_border for chart in prior.atlas.charts):
        with linalg.exact_matmul():
            is_at_border = trace(prior.atlas.is_at_border, layout.example)[0]
        flags["prior_border"] = _is_at_border(is_at_border, prior.space, points, log_weights)
    counts, names = prior.atlas.counts(prior.space.discrete), layout.leaf_names("theta")
    leaves = enumerate(zip(names, layout.dtypes, counts, strict=True))
    narrow = tuple(
        place
        for place, (name, dtype, is_count) in leaves
        if dtype.kind == "f" and dtype != points.dtype
        if not is_count and name not in prior.atlas.fixed
    )
    if narrow:
        flags["prior_rounding"] = _is_rounded(prior.space, points, log_weights, places=narrow)
    return flags


@compiled(effort=0)
def _is_at_border(is_at_border: Program, space: Space, points: Array, log_weights: Array) -> Array:
    [found] = jax.vmap(lambda z: is_at_border(space.parameters(z)))(points)
    return jnp.exp(log_weights) @ found > _MOST_AT_BORDER


@compiled(effort=0)
def _is_rounded(
    space: Space, points: Array, log_weights: Array, *, places: tuple[int, ...]
) -> Array:
    leaves, weights = jax.vmap(space.parameters)(points), jnp.exp(log_weights)

    def is_rounded(leaf: Array) -> Array:
        x = jnp.where(weights[:, None] > 0, leaf.reshape(len(leaf), -1), 0).astype(float)
        sd = jnp.sqrt(weights @ (x - weights @ x) ** 2)
        return jnp.any(sd < _FEWEST_STEPS * jnp.finfo(leaf.dtype).eps * jnp.abs(weights @ x))

    return jnp.array([is_rounded(leaves[place]) for place in places]).any()
