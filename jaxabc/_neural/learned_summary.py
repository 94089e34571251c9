"""The summary that `infer` learned, as a function of the user's data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._model.arrays import as_tree
from jaxabc._model.observed import Observed, arrays_of
from jaxabc._numerics.layout import PyTree, ravel
from jaxabc._summaries.entries import Entries
from jaxabc._summaries.statistics import Predictions


class LearnedSummary(NamedTuple):
    """What `infer` learned: a function from data, as the simulator returns them, to a vector."""

    first: Callable[[PyTree], PyTree] | None  # The model's own summary.
    learned: Entries | Predictions
    fill: Any  # The constant that stood in each gap of the observed data, and NaN elsewhere.
    like: "Like | None"

    def __call__(self, data: PyTree) -> Array:
        summaries = self.first(data) if self.first else data
        leaves = self.like.arrays(summaries) if self.like else as_tree(summaries)
        return _summarise(self.learned, self.fill, leaves)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Like:
    """The structure and labels of what a summary was learned from."""

    observed: Observed

    def arrays(self, summaries: PyTree) -> list[Any]:
        return arrays_of(summaries, self.observed.layout, "data", self.observed.axes)


@compiled()
def _summarise(learned: Entries | Predictions, fill: Array, data: PyTree) -> Array:
    flat = jnp.where(jnp.isnan(fill), ravel(data), fill)
    return jnp.where(jnp.isfinite(flat).all(), learned(flat), jnp.nan)
