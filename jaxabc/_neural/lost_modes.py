"""Looking for a mode that the rounds have lost, among the simulations outside their region."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._densities.region import Region
from jaxabc._numerics.batching import true_rows

_SUSPECTS, _MOST_NEIGHBOURS, _MOST_FOUND = 20, 20, 2


def lost_modes(
    points: Array, distances: Array, region: Region, tried: Array, is_tried: Array
) -> tuple[Array, Array]:
    """Of these points, two whose data resemble the observed and near which few were `tried`.

    With them comes whether each was found. A distance below 1 counts as a resemblance.
    """
    nearest, suspects = jax.lax.top_k(-distances, _SUSPECTS)
    own, others = (
        (x - region.centre[0]) / region.unit[0] @ region.whitener[0].T
        for x in (points[suspects], tried)
    )

    def neighbours(x: Array) -> Array:
        return jnp.sum(is_tried & (jnp.sum((others - x) ** 2, axis=1) < region.squared_radius[0]))

    is_lost = (-nearest < 1) & (jax.lax.map(neighbours, own) < _MOST_NEIGHBOURS)
    found = suspects[true_rows(is_lost, _MOST_FOUND)]
    return points[found], jnp.arange(_MOST_FOUND) < is_lost.sum()
