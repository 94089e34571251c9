"""Coordinates in which a hierarchy's posterior is nearly a standard normal.

With a small group sd, the groups' parameters are squeezed into a funnel, in which NUTS fails. So
each group is measured from its mean given the shared parameters, in its sds given those. Both come
from quadratics for its prior and its likelihood. A group with few rows is then not centred, and
one with many rows is (Papaspiliopoulos et al. 2007). Rough quadratics only slow the sampler.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._rows.hierarchy import Hierarchy, paired

_LEAST_PRECISION, _LONGEST_MOVE = 0.01, 2  # In units of the steps; and in sds.


class Centring(NamedTuple):
    location: Any  # (shared,)
    scale: Any  # (shared, shared)
    anchors: Any  # (groups, own), at which the quadratics are taken,
    steps: Any  # (groups, own), from differences over these distances, which are also their units.
    slopes: Any  # (groups, own), of the log likelihood,
    curvatures: Any  # (groups, own, own), its negative second derivatives,
    crossed: Any  # (groups, own, shared), and how its slopes change with the shared coordinates.

    def point(self, hierarchy: Hierarchy, position: Array) -> tuple[Array, Array, Array]:
        """The shared and the own coordinates at a sampler's position, and the log Jacobian."""
        white, noise = hierarchy.split(position)
        shared = self.location + self.scale @ white
        columns, means = self._conditional(hierarchy, shared)
        own = jnp.zeros_like(noise)
        for j, column in reversed(list(enumerate(columns))):
            rest = means[j] + noise[:, j] - jnp.sum(column * own, axis=1)
            own += (rest / column[:, j])[:, None] * (np.arange(len(columns)) == j)
        log_jacobian = -sum(jnp.log(column[:, j]).sum() for j, column in enumerate(columns))
        return shared, self.anchors + self.steps * own, jnp.asarray(log_jacobian)

    def noise(self, hierarchy: Hierarchy, shared: Array, own: Array) -> Array:
        """The groups' part of the position that gives this point."""
        offsets = (own - self.anchors) / self.steps
        pairs = zip(*self._conditional(hierarchy, shared), strict=True)
        found = [jnp.sum(column * offsets, axis=1) - mean for column, mean in pairs]
        return jnp.stack(found, axis=1) if found else own

    def _conditional(self, hierarchy: Hierarchy, shared: Array) -> tuple[list[Array], list[Array]]:
        """The columns of the precision's Cholesky factor, and the mean in its white coordinates."""
        if not (size := hierarchy.num_own):
            return [], []
        slopes, curvatures = _prior_quadratic(hierarchy, shared, self.anchors, self.steps)
        slopes += self.slopes + self.crossed @ (shared - self.location)
        precision = self.curvatures + curvatures[:, None] * np.eye(size)
        columns, means = [], []
        # Written out, since the derivative of JAX's own can deadlock in a large batch on a CPU.
        for j in range(size):
            column = precision[:, j] * jax.lax.rsqrt(precision[:, j, j, None])
            columns.append(column := column * (np.arange(size) >= j))
            means.append(slopes[:, j] / column[:, j])
            precision -= column[:, None] * column[:, :, None]
            slopes -= column * means[j][:, None]
        return columns, means


def _prior_quadratic(
    hierarchy: Hierarchy, shared: Array, anchors: Array, steps: Array
) -> tuple[Array, Array]:
    """Slopes and curvatures along each own coordinate. They are exact for a normal prior."""
    size = hierarchy.num_own
    moves = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])[:, None]
    found = jax.vmap(hierarchy.log_own)(paired(shared, anchors + moves * steps))
    above, below = (found[1 : 1 + size] - found[0]).T, (found[1 + size :] - found[0]).T
    return (above - below) / 2, jnp.maximum(-above - below, 0) + _LEAST_PRECISION


_prior_at = compiled(effort=0)(_prior_quadratic)


def centring_for(
    hierarchy: Hierarchy,
    gradient: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    scale: np.ndarray,
) -> Centring:
    """Around some draws. `gradient` is that of each group's log likelihood in its pair."""
    location, anchors = hierarchy.split(points.mean(axis=0))
    sds = hierarchy.pairs(np.maximum(points.std(axis=0), 1e-5 * (1 + np.abs(points[0]))))
    steps, pairs, count = sds[:, hierarchy.num_shared :], paired(location, anchors), len(location)
    changes, slopes = np.zeros((*steps.shape, pairs.shape[1])), np.zeros(steps.shape)
    # The groups' likelihoods do not depend on each other, so all can be moved at once.
    for j, move in enumerate(np.eye(pairs.shape[1], dtype=sds.dtype) if steps.size else ()):
        above, below = (gradient(pairs + x * move * sds)[:, count:] * steps for x in (1, -1))
        changes[..., j] = np.nan_to_num(above - below, posinf=0, neginf=0) / 2
        slopes += np.nan_to_num(above + below, posinf=0, neginf=0) / (2 * len(move))
    own = changes[..., count:]
    sizes, axes = np.linalg.eigh(-(own + own.mT) / 2)
    curvatures = axes * np.maximum(sizes, 0)[:, None] @ axes.mT
    if steps.size:  # Far from the mode, a quadratic's peak may lie anywhere.
        of_prior, diagonal = jax.device_get(_prior_at(hierarchy, location, anchors, steps))
        precision, total = curvatures + diagonal[:, None] * np.eye(own.shape[1]), slopes + of_prior
        move = np.sqrt(np.mean(total * np.linalg.solve(precision, total[..., None])[..., 0], 1))
        slopes = total * (_LONGEST_MOVE / np.maximum(move, _LONGEST_MOVE))[:, None] - of_prior
    parts = location, scale, anchors, steps, slopes, curvatures
    crossed = changes[..., :count] / sds[0, :count]
    return Centring._make(np.asarray(x, points.dtype) for x in (*parts, crossed))


def shared_scale(points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The matrix that makes draws and their gradients equally spread (Seyboldt et al., nutpie).

    For a normal posterior it is a root of the covariance, however few and unsettled the draws.
    """
    (count, size), points, gradients = points.shape, points.astype(float), gradients.astype(float)
    spreads = points.std(axis=0) + 1e-12, gradients.std(axis=0) + 1e-12
    unit = np.sqrt(spreads[0] / spreads[1])
    ridge = np.diag(spreads[0] * spreads[1]) * (1e-6 if count > 2 * size else 1)
    of_points, of_gradients = (np.cov(x.T) + ridge for x in (points / unit, gradients * unit))
    root, inverse = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
    return unit[:, None] * _power(inverse @ _power(root @ of_points @ root, 0.5) @ inverse, 0.5)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(sizes, 1e-14 * sizes.max(initial=0)) ** exponent @ axes.T
