"""The simplest summary: those entries of the data that depend on the parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg
from jaxabc._numerics.layout import static
from jaxabc._summaries.comparing import compare
from jaxabc._summaries.protocol import Examples, Fitted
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

    def fit(self, key: Array, examples: Examples) -> tuple["EntryLearner", Fitted]:
        d, is_all = self.num_parameters, self.width == examples.data.shape[1]
        ranking = None if is_all else rank(examples, d=d)
        return self, _entries(examples, ranking, width=self.width, d=d)


class Ranking(NamedTuple):
    """The entries, from the one that depends most on the parameters."""

    places: Array
    num_relevant: Array  # Beyond what chance gives in one run in 50,
    num_likely: Array  # and in one in 5.


@compiled(quickly=True)
def rank(examples: Examples, *, d: int) -> Ranking:
    """By the largest correlation of an entry's value or size with a target's."""

    def normalised(x: Array) -> Array:
        x -= x.mean(axis=0)
        return x / (jnp.linalg.norm(x, axis=0) + 1e-20)

    rows, size = examples.sample(examples.sample_size), examples.data.shape[1]
    z, targets = jnp.clip(examples.scaling(examples.data[rows]), -3, 3), examples.targets[rows]
    with linalg.exact_matmul():
        basis = normalised(jnp.hstack([targets, jnp.abs(targets)]))
        best = [jnp.abs(basis.T @ normalised(x)).max(axis=0) for x in (z, jnp.sqrt(jnp.abs(z)))]
    scores = jnp.maximum(*best) * jnp.sqrt(jnp.minimum(examples.is_training.sum(), len(rows)))
    counts = (jnp.sum(scores > np.sqrt(2 * np.log(n * size * d)).item()) for n in (40, 4))
    return Ranking(jnp.argsort(-scores).astype(jnp.int32), *counts)


@compiled(quickly=True)
def _entries(examples: Examples, ranking: Ranking | None, *, width: int, d: int) -> Fitted:
    places, used = jnp.arange(width, dtype=jnp.int32), jnp.asarray(width)
    if ranking is not None:
        places, wanted = ranking.places[:width], jnp.maximum(ranking.num_relevant, d) + 2
        used = jnp.minimum(jnp.minimum(ranking.num_likely, wanted), width)
        used *= ranking.num_relevant <= width
    own = jax.tree.map(lambda x: x[places], examples.scaling)
    values = own(examples.data[:, places]) * (jnp.arange(width) < used)
    with linalg.exact_matmul():
        distances = compare(values, examples.is_training)[0]
    summary = Entries(examples.scaling, places)
    return Fitted(
        summary, values, used.astype(jnp.int32), ranking is not None, distances, jnp.array(False)
    )
