"""What a summary is learned from, and what learning one gives."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxabc._numerics.rows import cycled
from jaxabc._summaries.scaling import Scaling

_NUMBERS, _LEAST_ROWS = 2**22, 4096


class Examples(NamedTuple):
    """Simulations near the posterior in random order, then others, and last the observed data.

    Those near the posterior alternate between two folds, and each keeps its fold in every round.
    """

    data: Array  # (rows, entries)
    ids: Array  # (rows,), each one's place in the table
    is_wanted: Array  # (rows,), whether it needs a summary
    is_training: Array  # (rows,)
    is_outside: Array  # (rows,), whether it is far from the posterior
    targets: Array  # (near, targets): whitened parameters; the first d are the heaviest mode's
    parameters: Array  # (near, leaves' entries), as the simulator got them
    scaling: Scaling  # Of the entries.

    @property
    def sample_size(self) -> int:
        """Rows that are enough for a correlation or a principal component."""
        return min(len(self.targets), max(_NUMBERS // self.data.shape[1], _LEAST_ROWS))

    def sample(self, size: int) -> Array:
        """The numbers of so many training rows, which repeat if they are fewer."""
        return cycled(self.is_training, size)

    def fold(self, number: Array) -> Array:
        """Which rows are a fold's training rows."""
        return self.is_training & (jnp.arange(len(self.ids)) % 2 == number)


class Fitted(NamedTuple):
    summary: Any  # A pytree, which maps one flat data set to a vector.
    values: Array  # (rows, width): the examples' summaries, each as if it had not been trained on
    used: Array  # How many of the first columns count. With none, it is not worth trying.
    drops_entries: Any  # Whether it ignores most of the data, which must then clearly pay.
    distances: Array  # (rows,) from the observed data, as `comparing.compare` gives them
    is_misfit: Array  # Whether parts of the observed data point to different parameters.


class Learner(Protocol):
    """A pytree that fits one kind of summary. It may keep what a later round can use again."""

    def fit(self, key: Array, examples: Examples) -> tuple["Learner", Fitted]: ...
