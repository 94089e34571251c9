"""The summary that `infer` learned, as a function of the user's data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._model.absences import Absences, padded
from jaxabc._model.arrays import as_tree
from jaxabc._model.observed import Observed
from jaxabc._numerics.layout import PyTree, ravel
from jaxabc._summaries import features
from jaxabc._summaries.entries import Entries
from jaxabc._summaries.statistics import Predictions


class LearnedSummary(NamedTuple):
    """What `infer` learned: a function from data, as the simulator returns them, to a vector."""

    first: Callable[[PyTree], PyTree] | None  # The model's own summary.
    learned: Entries | Predictions
    fill: Any  # The constant that stood in each gap of the observed data, and NaN elsewhere.
    like: "Like | None"
    absences: Absences | None = None
    without: tuple[features.Feature, ...] = ()

    def __call__(self, data: PyTree) -> Array:
        summaries = self.first(data) if self.first else data
        leaves = self.like.arrays(summaries) if self.like else as_tree(summaries)
        if self.absences and not self.like:
            leaves = list(map(padded, jax.tree.leaves(leaves), self.absences.shapes))
        return _summarise(self.learned, self.fill, self.absences, self.without, leaves)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Like:
    """The structure and labels of what a summary was learned from."""

    observed: Observed

    def arrays(self, summaries: PyTree) -> list[Any]:
        return self.observed.arrays(summaries, "data")


@compiled()
def _summarise(
    learned: Entries | Predictions,
    fill: Array,
    absences: Absences | None,
    without: Any,
    data: PyTree,
) -> Array:
    flat = jnp.where(jnp.isnan(fill), ravel(data), fill)
    flat = absences(flat) if absences else flat
    found = learned(features.without(without, flat[None], jnp)[0])
    return jnp.where(jnp.isfinite(flat).all(), found, jnp.nan)
