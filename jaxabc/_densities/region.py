"""Where a likelihood is learned and trusted, and the coordinates that it is learned in."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import linalg, weighted
from jaxabc._numerics.rows import quantiles
from jaxabc._numerics.scales import tame

MOST_MODES = 4
BORDER = 0.8  # The depth beyond which a posterior should have hardly any mass.


class Region(NamedTuple):
    """An ellipsoid around each mode. Every field has a leading axis over them."""

    centre: Any
    unit: Any
    whitener: Any
    squared_radius: Any

    @classmethod
    def around(cls, particles: Array) -> "Region":
        """One ellipsoid with room to spare, in compiled code."""
        even = jnp.full(len(particles), 1 / len(particles))
        centre, scale = weighted.location_and_scale(particles, even)
        factor = linalg.cholesky(weighted.covariance((particles - centre) / scale, even))
        region = cls(centre[None], scale[None], linalg.inverse_factor(factor)[None], jnp.ones(1))
        return region._replace(squared_radius=1.5 * region.depth(particles).max(keepdims=True))

    @classmethod
    def of_modes(cls, draws: Array, modes: Array) -> "Region":
        """Around nearly all of each mode's draws, whose tails may be heavy."""
        members = modes == jnp.arange(MOST_MODES)[:, None]
        # A mode without draws is a copy of the first. It is never the nearest, so it does nothing.
        has_draws = members.sum(axis=1, keepdims=True) > draws.shape[1] + 1
        members = jnp.where(has_draws, members, members[0])
        return cls(*jax.lax.map(partial(_ellipsoid, draws), members))

    def local(self, points: Array) -> tuple[Array, Array]:
        """The points as each ellipsoid whitens them, and their depths in it.

        Taming keeps a prior with heavy tails in range.
        """
        x = tame((points - self.centre[:, None]) / self.unit[:, None]) @ self.whitener.mT
        return x, jnp.sum(x**2, axis=2) / self.squared_radius[:, None]

    def depth(self, points: Array) -> Array:
        """From 0 at a centre to 1 at the border."""
        return self.local(points)[1].min(axis=0)

    def whiten(self, points: Array) -> Array:
        """Coordinates in the nearest ellipsoid and zeros for the others, then which one that is."""
        x, depths = self.local(points)
        is_nearest = (jnp.arange(len(x))[:, None] == depths.argmin(axis=0)).astype(x.dtype)
        own = (x * is_nearest[:, :, None]).swapaxes(0, 1).reshape(len(points), -1)
        return jnp.concatenate([own, is_nearest[1:].T], axis=1)


def _ellipsoid(draws: Array, members: Array) -> tuple[Array, ...]:
    low, centre, high = quantiles(draws.T, members, [0.16, 0.5, 0.84]).T
    unit = jnp.maximum((high - low) / 2, 4 * jnp.finfo(draws.dtype).eps * jnp.abs(centre) + 1e-30)
    x = jnp.where(members[:, None], tame((draws - centre) / unit), 0)
    covariance = weighted.covariance(x, members / members.sum()) + 1e-7 * jnp.eye(len(centre))
    whitener = linalg.inverse_factor(linalg.cholesky(covariance))
    squared_radius = quantiles(jnp.sum((x @ whitener.T) ** 2, axis=1), members, 0.98)
    return centre, unit, whitener, 1.3 * squared_radius + 2
