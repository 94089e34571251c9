"""What a summary is learned from, and what learning one gives."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._summaries.ranking import Ranking, rank
from jaxabc._summaries.scaling import Scaling, bounded

_RANKED_ROWS = 8192


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ChosenRows:
    """Rows of a table, which are indexed like an array and copied only then."""

    table: Any
    observed: Array
    ids: Array  # Each one's place in the table, or -1 for the observed data.

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.ids), len(self.observed)

    @property
    def is_finite(self) -> Array:
        """For each simulation. The observed data's place means nothing."""
        return jnp.isfinite(self.table).all(axis=1)[self.ids]

    def __getitem__(self, rows: Any) -> Array:
        ids = self.ids[rows]
        return bounded(jnp.where(ids[..., None] < 0, self.observed, self.table[ids]))

    def columns(self, places: Any) -> "ChosenRows":
        return ChosenRows(self.table[:, places], self.observed[places], self.ids)


class Examples(NamedTuple):
    """Simulations near the posterior in random order, then others, and last the observed data.

    Those near the posterior alternate between two folds, and each keeps its fold in every round.
    """

    data: ChosenRows  # (rows, entries)
    is_wanted: Array  # (rows,), whether it needs a summary
    is_training: Array  # (rows,)
    is_outside: Array  # (rows,), whether it is far from the posterior
    targets: Array  # (near, targets): whitened parameters; the first d are the heaviest mode's
    parameters: Array  # (near, leaves' entries), as the simulator got them
    scaling: Scaling  # Of the entries.
    ranking: Ranking

    @classmethod
    def of(
        cls, data: ChosenRows, masks: Sequence[Array], targets: Array, parameters: Array, d: int
    ) -> "Examples":
        is_wanted, is_training, is_outside = masks
        scaling = Scaling.of(data[Scaling.rows(is_training, data.shape[1])], data.observed)
        size = min(len(targets), _RANKED_ROWS)
        sample = targets[:size], is_training[:size]
        ranking = rank(lambda rows: scaling(data[rows]), data.shape[1], *sample, d)
        return cls(data, is_wanted, is_training, is_outside, targets, parameters, scaling, ranking)

    def fold(self, number: Array) -> Array:
        """Which rows are a fold's training rows."""
        return self.is_training & (jnp.arange(len(self.is_training)) % 2 == number)


class Fitted(NamedTuple):
    summary: Any  # A pytree, which maps one flat data set to a vector.
    values: Array  # (rows, width): the examples' summaries, each as if it had not been trained on
    used: Array  # How many of the first columns count. With none, it is not worth trying.
    drops_entries: Any  # Whether it ignores most of the data, which must then clearly pay.
    distances: Array  # (rows,) from the observed data, as `comparing.compare` gives them
    is_misfit: Array  # Whether parts of the observed data point to different parameters.


class Stage(enum.IntEnum):
    """How far a run has come."""

    EARLY = 0
    LATE = 1  # The examples are near enough to the posterior for a trained summary to be tried.
    LAST = 2


# Fits the last part of a summary again, with fewer of the same examples for training.
Refit = Callable[[Examples], Fitted]


class Learner(Protocol):
    """It fits one kind of summary. It may keep what a later round can use again."""

    def fit(
        self, key: Array, examples: Examples, stage: Stage
    ) -> tuple["Learner", Fitted, Refit]: ...
