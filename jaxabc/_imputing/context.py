"""What a network is told of an entry: the linear guess, its neighbours, and averages around it.

These are the same at every time, so one simulation of a series teaches as many cases as it is long.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._imputing.ranks import Ranks
from jaxabc._imputing.relations import Linear

_SPANS = 2.0, 6.0, 20.0, 1e4  # Of the averages, in entries.
_NEIGHBOURS_IN_A_SERIES = [(row, 0) for row in range(-4, 5)]
_NEIGHBOURS_IN_A_FIELD = [(row, column) for row in range(-2, 3) for column in range(-1, 2)]
_PARENTS_SHOWN = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Context:
    """Its functions take arrays with a row for each entry and a column for each data set."""

    ranks: Ranks
    variable: Any  # Of each entry.
    arrays: list[Any]  # The entries of each variable that has several.
    numbers: Any  # The other entries.
    anchors: Any  # For each of those arrays.
    turns: Any
    linear: Linear

    @classmethod
    def of(
        cls,
        ranks: Ranks,
        variables: Sequence[np.ndarray],
        anchors: np.ndarray,
        turns: np.ndarray,
        linear: Linear,
    ) -> "Context":
        is_array = np.array([x.size > 1 for x in variables])
        arrays = [x for x in variables if x.size > 1]
        numbers = np.array([x.item() for x in variables if x.size == 1], int)
        return cls(ranks, owners(variables), arrays, numbers, anchors[:, is_array], turns, linear)

    def guess(self, entry: Array, scores: Array) -> tuple[Array, Array]:
        """With its error."""
        return self.linear.guess(entry, scores), jnp.maximum(self.linear.sd[entry], 1e-3)

    def features(self, entry: Array, scores: Array) -> Array:
        """A row for each. They read only entries whose turn is before this one's."""
        (guess, error), is_known = self.guess(entry, scores), self.turns < self.turns[entry]
        features = [
            guess,
            jnp.log(error),
            self.linear.terms(entry, scores)[:_PARENTS_SHOWN] / error,
            jnp.where(is_known[self.numbers, None], scores[self.numbers], 0),
        ]
        for entries, anchor in zip(self.arrays, self.anchors[entry], strict=True):
            offsets = jnp.nan_to_num(np.indices(entries.shape).reshape(2, -1).T - anchor)
            known, own = is_known[entries.ravel()], scores[entries.ravel()]
            near, is_stand_in = _neighbours(own, known, offsets, entries.shape[1] > 1)
            is_same = self.variable[entries[0, 0]] == self.variable[entry]
            features += [near, is_stand_in[:, None], jnp.diff(near, axis=0)]
            features += [is_same * (near - guess) / error, anchor[0]]
            features += _averages(own, known, offsets)
        rows = map(jnp.atleast_2d, features)
        return jnp.vstack([jnp.broadcast_to(x, (len(x), scores.shape[1])) for x in rows])


def owners(variables: Sequence[np.ndarray]) -> np.ndarray:
    """The variable of each entry."""
    found = np.zeros(sum(x.size for x in variables), np.int32)
    for place, entries in enumerate(variables):
        found[entries] = place
    return found


def _neighbours(scores: Array, known: Array, offsets: Array, is_field: bool) -> tuple[Array, Array]:
    """For one that is not known, the nearest that is stands in; and whether one does."""
    wanted = np.array(_NEIGHBOURS_IN_A_FIELD if is_field else _NEIGHBOURS_IN_A_SERIES)
    distances = jnp.where(known, jnp.abs(offsets - wanted[:, None]).sum(axis=2), jnp.inf)
    return known.any() * scores[distances.argmin(axis=1)], distances.min(axis=1) > 0


def _averages(scores: Array, known: Array, offsets: Array) -> list[Array]:
    """The level, the spread and the roughness, before the entry and after it, over each span."""
    nearness = jnp.exp(-jnp.hypot(*offsets.T) / np.array(_SPANS)[:, None])
    weights = jnp.vstack([nearness * (offsets[:, 0] <= 0), nearness * (offsets[:, 0] > 0)]) * known

    def average(weights: Array, x: Array) -> Array:
        return weights @ x / jnp.maximum(weights.sum(axis=1, keepdims=True), 1e-10)

    spread = average(weights, scores**2)
    roughness = average(weights[:, 1:] * known[:-1], jnp.diff(scores, axis=0) ** 2)
    logs = jnp.log(0.02 + spread), jnp.log(1e-3 + roughness)
    return [average(weights, scores), *logs, jnp.log1p(weights.sum(axis=1, keepdims=True))]
