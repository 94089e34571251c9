"""Choosing the rows of the table that a round learns from."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.network import MOST_SHEARED
from jaxabc._densities.region import MOST_MODES, Region
from jaxabc._model.space import Space
from jaxabc._neural.outliers import inliers
from jaxabc._numerics import linalg, random
from jaxabc._numerics.batching import padded_size
from jaxabc._numerics.layout import ravel
from jaxabc._numerics.rows import first_rows
from jaxabc._simulating.table import Table
from jaxabc._summaries.protocol import ChosenRows, Examples
from jaxabc._summaries.scaling import bounded

_ROWS_TO_GUIDE, _MOST_ROWS, _ROWS_OUTSIDE = 4096, 65_536, 2048
_NUMBERS_TO_GUIDE, _MOST_NUMBERS, _NUMBERS_OUTSIDE = 2**24, 2**27, 2**22


class Sizes(NamedTuple):
    """Numbers of rows. They are rounded, so that budgets of like size share their compiled code."""

    table: int
    near: int  # Of the examples: near the posterior;
    outside: int  # outside its region;
    fresh: int  # and held out for the check, with the observed data as the last.
    guiding: int  # The most near ones before the last round.
    modes: int  # That the summaries tell apart.

    @property
    def most(self) -> float:
        """The near ones, if a larger table would not give more."""
        return self.near if self.near < self.table else np.inf

    @classmethod
    def of(cls, rows: int, parameters: int, entries: int) -> "Sizes":
        unit = 2 ** int(np.clip(np.log2(2**25 / entries), 6, 10))
        table = padded_size(rows, 4 * unit)
        near = min(table, padded_size(min(_MOST_ROWS, _MOST_NUMBERS // entries + 1), 2 * unit))
        outside = padded_size(min(_ROWS_OUTSIDE, _NUMBERS_OUTSIDE // entries + 1), unit)
        most = _ROWS_TO_GUIDE * (1 if parameters <= MOST_SHEARED else 2)
        guiding = min(most, max(_NUMBERS_TO_GUIDE // entries, 2 * unit), near)
        return cls(table, near, outside, unit, guiding, MOST_MODES if parameters <= 10 else 2)


class Selection(NamedTuple):
    examples: Examples
    points: Array  # Of the examples.
    whitened: Array  # Those of the near ones, as the likelihood takes them.
    size: Array  # Of the near ones. Those that are not for training have failed, or are outliers.
    is_fresh: Array
    is_far: Array  # Twice as far out as the region's border, and no outlier.
    is_enough: Array


def select(key: Array, space: Space, table: Table, *rest: Any, sizes: Sizes) -> Selection:
    """Compiled code would return a copy of the table, so the examples get it afterwards."""
    table = jax.device_put(table)
    found = _select(key, space, table, *rest, sizes=sizes)
    data = dataclasses.replace(found.examples.data, table=table.data)
    return found._replace(examples=found.examples._replace(data=data))


@compiled(effort=1)
def _select(
    key: Array,
    space: Space,
    table: Table,
    observed: Array,
    region: Region,
    ends: Array,
    is_last: Array,
    *,
    sizes: Sizes,
) -> Selection:
    """The latest rows in the region before `ends[0]`. Those from there to `ends[1]` are fresh.

    The model is of summaries given parameters, so it does not matter which round proposed them.
    """
    points, index = space.rounded(table.points), jnp.arange(sizes.table)
    with linalg.exact_matmul():
        depths = region.depth(points)
    is_inside, is_earlier = depths <= 1, index < ends[0]
    most = jnp.where(is_last, sizes.near, sizes.guiding)
    near, count = _latest(key, is_inside & is_earlier, most, sizes.near)
    outside, num_outside = _spaced(key, ~is_inside & is_earlier, sizes.outside)
    is_fresh = is_inside & ~is_earlier & (index < ends[1])
    ids = jnp.hstack([near, outside, first_rows(is_fresh, sizes.fresh - 1), -1]).astype(jnp.int32)

    def mask(start: int, size: int, count: Array) -> Array:
        places = jnp.arange(len(ids)) - start
        return (places >= 0) & (places < jnp.minimum(count, size))

    is_near, is_outside = mask(0, sizes.near, count), mask(sizes.near, sizes.outside, num_outside)
    is_fresh = mask(sizes.near + sizes.outside, sizes.fresh - 1, is_fresh.sum())
    data = ChosenRows(table.data, observed, ids)
    is_inlier, is_enough = inliers(data, is_near, is_last)
    is_training, is_far = is_near & is_inlier, is_outside & is_inlier & (depths[ids] > 4) & ~is_last
    is_fresh, is_outside = is_fresh & is_inlier, is_outside & data.is_finite

    with linalg.exact_matmul():
        whitened, d = region.whiten(points[near]), space.size
    told = np.r_[: sizes.modes * d, MOST_MODES * d : MOST_MODES * d + sizes.modes - 1]
    parameters = bounded(ravel(jax.vmap(space.parameters)(points[near]), leading=1))
    masks = is_training | is_far | is_fresh | (ids < 0), is_training, is_outside
    examples = Examples.of(data, masks, whitened[:, told], parameters, d)
    examples = examples._replace(data=ChosenRows(None, observed, ids))
    return Selection(examples, points[ids], whitened, count, is_fresh, is_far, is_enough)


def _latest(key: Array, mask: Array, most: Array, size: int) -> tuple[Array, Array]:
    """The last rows in use, in random order, with even and odd ones in turn; and their number."""
    folds = mask.reshape(-1, 2).T[:, ::-1]
    count = jnp.minimum(folds.sum(axis=1).min(), most // 2)
    latest = folds.shape[1] - 1 - jax.vmap(lambda fold: first_rows(fold, size // 2))(folds)
    order = jnp.argsort(random.uniform(key, (size // 2,)) + (jnp.arange(size // 2) >= count))
    return (2 * latest.T[order] + jnp.arange(2)).ravel(), 2 * count


def _spaced(key: Array, mask: Array, size: int) -> tuple[Array, Array]:
    """Rows in use at even steps, from a random start; and how many are in use."""
    ranks = (jnp.arange(size) + 0.99 * random.uniform(key, ())) * jnp.maximum(mask.sum() / size, 1)
    return first_rows(mask, len(mask))[ranks.astype(int)], mask.sum()
