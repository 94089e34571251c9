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
_PARENTS_SHOWN, _PARTS = 4, 64
_WINDOW, _LEAST_ROWS = 256, 16  # In entries, and in rows.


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

    def features(self, entry: Array, values: Array, scores: Array) -> Array:
        """A row for each. They read only entries whose turn is before this one's."""
        (guess, error), is_known = self.guess(entry, scores), self.turns < self.turns[entry]
        is_number = jnp.any(self.numbers == entry)
        features = [
            guess,
            jnp.log(error),
            self.linear.terms(entry, scores)[:_PARENTS_SHOWN] / error,
            jnp.where(is_known[self.numbers, None], scores[self.numbers], 0),
        ]
        for entries, anchor in zip(self.arrays, self.anchors[entry], strict=True):
            features.append(_outline(is_number, scores, is_known, entries.ravel()))
            (own, offsets), variable = _window(entries, anchor), self.variable[entries[0, 0]]
            # Ranks hide how large a rare value is, and that tells most about a spread.
            sizes = self.ranks.standardised(variable, values[own])
            places, distances = _neighbours(is_known[own], offsets, entries.shape[1] > 1)
            near, near_sizes = (is_known[own].any() * x[places] for x in (scores[own], sizes))
            features += [anchor[0], distances[:, None] > 0, near, jnp.diff(near, axis=0)]
            features += [_log(near_sizes**2), _log(jnp.diff(near_sizes, axis=0) ** 2)]
            features += [(variable == self.variable[entry]) * (near - guess) / error]
            features += _averages(scores[own], sizes, is_known[own], offsets)
        rows = map(jnp.atleast_2d, features)
        return jnp.vstack([jnp.broadcast_to(x, (len(x), scores.shape[1])) for x in rows])


def owners(variables: Sequence[np.ndarray]) -> np.ndarray:
    """The variable of each entry."""
    found = np.zeros(sum(x.size for x in variables), np.int32)
    for place, entries in enumerate(variables):
        found[entries] = place
    return found


def _outline(is_wanted: Array, scores: Array, known: Array, entries: Array) -> Array:
    """Running totals along a whole array, since a single number may depend on any part of it."""
    count = min(len(entries), _PARTS)

    def totals() -> Array:
        parts = np.arange(len(entries)) * count // len(entries)
        own = jnp.where(known[entries, None], scores[entries], 0)
        return jax.ops.segment_sum(own, parts, count).cumsum(axis=0)

    return jax.lax.cond(is_wanted, totals, lambda: jnp.zeros((count, scores.shape[1])))


def _window(entries: Array, anchor: Array) -> tuple[Array, Array]:
    """The entries in the rows around the anchor, and their offsets from it."""
    rows = min(len(entries), max(_WINDOW // entries.shape[1], _LEAST_ROWS))
    first = jnp.clip(anchor[0].astype(int) - rows // 2, 0, len(entries) - rows)
    places = np.indices((rows, entries.shape[1])).reshape(2, -1).T + first * np.array([1, 0])
    own = jax.lax.dynamic_slice_in_dim(entries, first, rows)
    return own.ravel(), jnp.nan_to_num(places - anchor)


def _neighbours(known: Array, offsets: Array, is_field: bool) -> tuple[Array, Array]:
    """The place of the known entry that is nearest to each neighbour, and its distance from it."""
    wanted = np.array(_NEIGHBOURS_IN_A_FIELD if is_field else _NEIGHBOURS_IN_A_SERIES)
    distances = jnp.where(known, jnp.abs(offsets - wanted[:, None]).sum(axis=2), jnp.inf)
    return distances.argmin(axis=1), distances.min(axis=1)


def _averages(scores: Array, sizes: Array, known: Array, offsets: Array) -> list[Array]:
    """The level, the spread and the roughness, before the entry and after it, over each span."""
    nearness = jnp.exp(-jnp.hypot(*offsets.T) / np.array(_SPANS)[:, None])
    weights = jnp.vstack([nearness * (offsets[:, 0] <= 0), nearness * (offsets[:, 0] > 0)]) * known

    def average(weights: Array, x: Array) -> Array:
        return weights @ x / jnp.maximum(weights.sum(axis=1, keepdims=True), 1e-10)

    spread = average(weights, sizes**2)
    roughness = average(weights[:, 1:] * known[:-1], jnp.diff(sizes, axis=0) ** 2)
    count = weights.sum(axis=1, keepdims=True)
    return [average(weights, scores), _log(spread), _log(roughness), jnp.log1p(count)]


def _log(squares: Array) -> Array:
    return jnp.log(1e-4 + squares)
