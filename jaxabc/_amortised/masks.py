"""Hiding parts of simulations, so that the network learns from data that are short or have gaps."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._amortised.form import SHORTEST, Form, row_axis
from jaxabc._model.absences import USUAL_SHARE
from jaxabc._model.gaps import pattern
from jaxabc._numerics import random

_OFTEN, _SOMETIMES = 0.05, 0.005  # Shares of the simulations.
_LEAST_KEPT = 0.05  # Of an array's rows.


class Absent(NamedTuple):
    """What NaN means, for each entry of the flat data."""

    is_own: Any  # The model makes it, as for padding. Elsewhere a simulation with NaN has failed.
    may_hide: Any  # It marks a gap, which tells nothing of the parameters.
    is_doubtful: Any  # It marks a gap, yet some simulations have it.

    @classmethod
    def of(cls, form: Form, data: np.ndarray) -> "Absent":
        """From flat simulations."""
        layout, is_nan = form.observed.layout, np.isnan(data[:1000])
        is_nan = is_nan[~is_nan.all(axis=1)]
        is_never_there, flags = is_nan.all(axis=0), []
        for place, masks in enumerate(layout.split(is_nan & ~is_never_there, cast=False)):
            masks = masks[masks.any(axis=tuple(range(1, masks.ndim)))]
            share = len(masks) / max(len(is_nan), 1)
            # An explosion leaves NaN only at the end.
            is_within = sum(pattern(mask) > 1 for mask in masks) > _OFTEN * len(is_nan)
            is_own = share >= USUAL_SHARE or is_within or any(form.is_ragged[place : place + 1])
            flags.append((is_own, share > _SOMETIMES and not is_own))
        is_own, is_doubtful = np.repeat(flags, list(map(math.prod, layout.shapes)), axis=0).T
        return cls(is_own | is_never_there, ~is_own & (form.example is None), is_doubtful)

    def has_failed(self, data: np.ndarray) -> np.ndarray:
        """For each simulation."""
        is_nan = np.isnan(data)
        return np.any(np.isinf(data) | (is_nan & ~self.is_own), axis=1) | is_nan.all(axis=1)


class Masks(NamedTuple):
    """Arrays that have the same number of rows lose the same rows."""

    may_hide: Any
    groups: Any  # For each entry: the number of such a group,
    rows: Any  # that of its row among those of all groups,
    levels: Any  # and the share of its array's rows that come before it.
    given: Any  # (data sets, entries): the gaps of those that guide the training.

    @classmethod
    def of(cls, form: Form, absent: Absent, around: np.ndarray) -> "Masks":
        starts, found = dict[int, int](), []
        for shape in form.observed.layout.shapes:
            axis = row_axis(shape := shape or (1,))
            rows, length = np.indices(shape)[axis].ravel(), shape[axis]
            start = starts.setdefault(length, sum(starts))
            found.append(
                (np.full(len(rows), start), start + rows, rows / length * (length >= SHORTEST))
            )
        groups, rows, levels = map(np.concatenate, zip(*found, strict=True))
        given = np.isnan(around) if len(around) else np.zeros((1, len(rows)), bool)
        return cls(absent.may_hide, groups.astype("i"), rows.astype("i"), levels.astype("f"), given)

    def __call__(self, key: Array, data: Array, is_random: Array) -> Array:
        """With the gaps of one of the given data sets, or with random ones."""
        choosing, drawing = random.split(key)
        given = self.given[random.categorical(choosing, jnp.full(len(self.given), 0.0), 1)[0]]
        hidden = jnp.where(is_random, self._random(drawing), given) & self.may_hide
        return jnp.where(hidden & ~jnp.all(hidden | jnp.isnan(data)), jnp.nan, data)

    def _random(self, key: Array) -> Array:
        """It stops early, skips a stretch, or loses rows or single entries; or several of these."""
        u = random.uniform(random.fold(key, 0), (9,))
        by_row, by_entry, by_group = random.uniform(random.fold(key, 1), (3, len(self.rows)))
        # Groups are cut by about the same share, and most lose little.
        cut = u[1] ** 2 * jnp.minimum(jnp.sqrt(1.5 * by_group[self.groups]), 1)
        kept = jnp.where(u[0] < 0.6, _LEAST_KEPT**cut, 1)
        has_stretch = (u[2] < 0.2) & (self.levels > 0)
        in_stretch = has_stretch & (jnp.abs(self.levels / kept - u[3]) < 0.25 * u[4])
        of_rows = by_row[self.rows] < (u[5] < 0.35) * 0.6 * u[6] ** 2
        of_entries = by_entry < (u[7] < 0.3) * 0.5 * u[8] ** 2
        return (self.levels > kept) | in_stretch | of_rows | of_entries
