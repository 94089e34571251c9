"""The prior of a whole table: shared parameters, and each group's given those.

A point has the shared coordinates, and then each group's own. A pair has the shared coordinates
and those of one group. All are unconstrained.
"""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._model.row_model import level_names
from jaxabc._model.space import Space, TracedPrior, evaluate, trace_prior
from jaxabc._numerics.batching import from_host
from jaxabc._numerics.layout import Layout, PyTree, distinct, leaf_names, ravel, static
from jaxabc._results.other_prior import log_densities
from jaxabc._results.roles import Roles

_AT_ONCE = 2**14


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hierarchy:
    space: Space  # Of a pair.
    num_groups: int = static()
    num_shared: int = static()  # Coordinates.
    num_shared_factors: int = static()

    @classmethod
    def of(cls, prior: TracedPrior, num_groups: int) -> "Hierarchy":
        entries = np.cumsum([chart.parameters.size for chart in prior.atlas.charts])
        factors = int(np.sum(entries <= Layout.of(prior.layout.example[0]).size))
        size = sum(chart.layout.size for chart in prior.atlas.charts[:factors])
        return cls(prior.space, num_groups, size, factors)

    @property
    def num_own(self) -> int:
        return self.space.size - self.num_shared

    def split(self, points: Any) -> tuple[Any, Any]:
        """The shared coordinates, and the others with an axis over the groups."""
        shared, own = points[..., : self.num_shared], points[..., self.num_shared :]
        return shared, own.reshape(*own.shape[:-1], self.num_groups, self.num_own)

    def pairs(self, points: Any) -> Any:
        return paired(*self.split(points))

    def log_own(self, pairs: Array) -> Array:
        """The log prior of each group's own coordinates."""
        return jax.vmap(self.space.log_factors)(pairs)[:, self.num_shared_factors :].sum(axis=1)

    def log_prob(self, pairs: Array) -> Array:
        """Of a point, from its pairs."""
        factors, count = jax.vmap(self.space.log_factors)(pairs), self.num_shared_factors
        return factors[0, :count].sum() + factors[:, count:].sum()


def paired(shared: Any, own: Any) -> Any:
    xp: Any = np if isinstance(own, np.ndarray) else jnp
    repeated = xp.broadcast_to(shared[..., None, :], (*own.shape[:-1], shared.shape[-1]))
    return xp.concatenate([repeated, own], axis=-1)


def values_at(space: Space, pairs: Array) -> Array:
    """The parameters' entries, a row for each pair."""
    return jax.vmap(lambda pair: ravel(space.parameters(pair)))(pairs)


def values_on_host(space: Space, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same for any leading axes, with one compilation; and whether each is in the support."""
    flat = pairs.reshape(-1, space.size)
    leaves, log_prior = from_host(evaluate, _AT_ONCE, [flat], space)
    values = np.hstack([x.reshape(len(flat), -1) for x in leaves], dtype=flat.dtype)
    is_inside = np.isfinite(log_prior) & np.isfinite(values).all(axis=1)
    return values.reshape(*pairs.shape[:-1], -1), is_inside


def shared_leaves(prior: TracedPrior) -> list[bool]:
    """For each leaf of a pair's parameters, whether it is shared."""
    shared, own = map(jax.tree.leaves, prior.layout.example)
    return [True] * len(shared) + [False] * len(own)


def parameters_of(layout: Layout, values: np.ndarray) -> PyTree:
    """From entries as (draws, groups, entries) to draws as the user gets them."""
    shared, own = layout.unravel(values)
    shared = jax.tree.map(lambda x: x[:, 0], shared)
    return {**shared, **own} if own else shared


def values_of(draws: PyTree, layout: Layout, num_groups: int) -> np.ndarray:
    """The inverse of `parameters_of`. It leaves out derived columns."""
    by_name = dict(zip(leaf_names(draws, "theta"), jax.tree.leaves(draws), strict=True))
    leaves, real = [by_name[name] for name in level_names(layout)], jnp.result_type(float)
    sizes = map(math.prod, layout.shapes)
    parts = [np.reshape(x, (len(x), -1, size)) for x, size in zip(leaves, sizes, strict=True)]
    parts = [np.broadcast_to(x, (len(x), num_groups, x.shape[2])) for x in parts]
    return np.concatenate(parts, axis=-1, dtype=real)


def roles_of(prior: TracedPrior) -> Roles:
    names = dict(zip(prior.layout.leaf_names("theta"), level_names(prior.layout), strict=True))
    fixed, _, angles = Roles.of(prior.atlas)
    return Roles(tuple(names[x] for x in fixed), (), tuple((names[x], y) for x, y in angles))


def shared_log_prior(prior: TracedPrior, values: np.ndarray) -> np.ndarray:
    """At each draw, in the parameters' own space."""
    shared = prior.layout.unravel(values[:, 0])[0]
    if not jax.tree.leaves(shared):
        return np.zeros(len(values))
    return log_densities(trace_prior(prior.atlas.prior.shared, False).locator(), shared)


def as_columns(layout: Layout, values: np.ndarray) -> np.ndarray:
    """The same as (draws, scalar parameters), in the order of a posterior's table."""
    leaves = jax.tree.leaves(parameters_of(layout, values))
    return np.hstack([x.reshape(len(x), -1) for x in leaves], dtype=float)


def labelled(draws: PyTree, layout: Layout, labels: Sequence[Any]) -> PyTree:
    """With a leaf for each group, such as `speed[anna]`, in the order of the entries."""
    if not (own := Layout.of(layout.example[1]).leaf_names("theta")):
        return draws
    found = collections.OrderedDict[str, Any]()
    for name, x in zip(leaf_names(draws, "theta"), jax.tree.leaves(draws), strict=True):
        if name in own and np.shape(x)[1:2] == (len(labels),):
            names = distinct(f"{name}[{label}]" for label in labels)
            found.update(zip(names, np.moveaxis(np.asarray(x), 1, 0), strict=True))
        else:
            found[name] = x
    return found
