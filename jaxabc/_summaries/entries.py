"""The simplest summary: those entries of the data that depend on the parameters."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg
from jaxabc._numerics.layout import static
from jaxabc._summaries.comparing import compare
from jaxabc._summaries.protocol import Examples, Fitted, Refit, Stage
from jaxabc._summaries.scaling import Scaling


class Entries(NamedTuple):
    scaling: Scaling
    places: Any

    def __call__(self, data: Array) -> Array:
        return self.scaling(data)[self.places]

    def first(self, count: int) -> "Entries":
        return self._replace(places=self.places[:count])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EntryLearner:
    """It takes all the entries; or the relevant ones, if those are no more than `width`."""

    width: int = static()
    num_parameters: int = static()

    def fit(
        self, key: Array, examples: Examples, stage: Stage
    ) -> tuple["EntryLearner", Fitted, Refit]:
        fit = partial(_entries, width=self.width, d=self.num_parameters)
        return self, fit(examples), fit


@compiled(effort=0)
def _entries(examples: Examples, *, width: int, d: int) -> Fitted:
    places, used = jnp.arange(width, dtype=jnp.int32), jnp.asarray(width)
    if drops_entries := width < examples.data.shape[1]:
        ranking = examples.ranking
        places, wanted = ranking.places[:width], jnp.maximum(ranking.num_relevant, d) + 2
        used = jnp.minimum(jnp.minimum(ranking.num_likely, wanted), width)
        used *= ranking.num_relevant <= width
    own = jax.tree.map(lambda x: x[places], examples.scaling)
    values = own(examples.data.columns(places)[:]) * (jnp.arange(width) < used)
    with linalg.exact_matmul():
        distances = compare(values, examples.is_training)[0]
    summary = Entries(examples.scaling, places)
    return Fitted(
        summary, values, used.astype(jnp.int32), drops_entries, distances, jnp.array(False)
    )
