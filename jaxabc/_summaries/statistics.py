"""Hundreds of statistics of a data set, and the predictions that a regression makes from them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg, rows
from jaxabc._numerics.scales import tame
from jaxabc._summaries.embedding import Embedding
from jaxabc._summaries.pooling import Pooling
from jaxabc._summaries.protocol import Examples
from jaxabc._summaries.residuals import Residuals, components
from jaxabc._summaries.scaling import Scaling
from jaxabc._summaries.scores import Score

# Places among the groups: the one that a Gaussian likelihood would use, and the first after the
# entries and their sizes, which are many and seldom matter.
GAUSSIAN, _COMPACT = 3, 2
_MOST_COLUMNS = 512  # Longer data enter a regression through their principal components.
_NUMBERS, _FITTED_ROWS = 2**21, 4096  # The statistics are fitted to the more of these.
_COMPONENTS, _RELEVANT, _LEAST_ROWS = 128, 64, 32


class Statistics(NamedTuple):
    """Hundreds of statistics, in groups of one kind."""

    scaling: Scaling
    components: Any  # (entries, components)
    relevant: Any  # The places of the entries that depend most on the parameters,
    is_relevant: Any  # and whether they do so beyond chance.
    pooling: Pooling
    residuals: Residuals
    embedding: Embedding | None

    def groups(self, data: Array, pooled: Array) -> list[Array]:
        z = self.scaling(data)
        relevant = z[self.relevant] * self.is_relevant
        direct = z if len(z) <= _MOST_COLUMNS else relevant
        embedded = [self.embedding(data)] if self.embedding else []
        sizes = jnp.sqrt(0.25 + relevant**2)
        own = z[np.array(self.pooling.singles, int)]
        singles = [jnp.concatenate([own, own**2, own**3])] if len(own) else []
        others = *self.residuals(z), *self.pooling.split(pooled), *singles, *embedded
        return [direct, sizes, z @ self.components, *others]

    def of_fold(self, number: Any) -> "Statistics":
        """From those that `fit_statistics` gave."""
        own = jax.tree.map(lambda x: x[number], (self.residuals, self.embedding))
        return self._replace(residuals=own[0], embedding=own[1])


class Predictions(NamedTuple):
    """Predictions of the parameters (Fearnhead and Prangle 2012), and of their spread."""

    statistics: Statistics
    scaling: Scaling
    intercept: Any
    slopes: Any
    score: Score | None = None

    def __call__(self, data: Array) -> Array:
        with linalg.exact_matmul():
            groups = self.statistics.groups(data, jnp.nan_to_num(self.statistics.pooling(data)))
            x = jnp.concatenate(groups + ([self.score(data)] if self.score else []))
            # A score that did not pay has left columns of zeros.
            return (
                self.intercept
                + self.scaling(jnp.pad(x, (0, len(self.slopes) - len(x)))) @ self.slopes
            )

    def first(self, count: int) -> "Predictions":
        return self._replace(intercept=self.intercept[:count], slopes=self.slopes[:, :count])


@compiled(effort=1)
def fit_statistics(
    examples: Examples, pooling: Pooling, *, d: int, lags: tuple[int, ...]
) -> Statistics:
    """With residuals for each fold, along a leading axis."""
    scaling, ranking, (total, size) = examples.scaling, examples.ranking, examples.data.shape
    others = 0, total - len(examples.targets)
    is_main = jnp.pad(examples.targets[:, :d].any(axis=1), others) & examples.is_training
    folds = jax.vmap(examples.fold)(jnp.arange(2)) & (is_main | (is_main.sum() < _LEAST_ROWS))
    numbers = _NUMBERS * (1 + d // 10)  # With many parameters, the worst one's error counts.
    half = min(len(examples.targets), max(numbers // size, _FITTED_ROWS)) // 2
    chosen = jax.vmap(lambda fold: rows.cycled(fold, half))(folds)
    z = scaling(examples.data[chosen])

    # Data from outside the posterior show more plainly how the parameters move them.
    is_enough = examples.is_outside.sum() >= _LEAST_ROWS
    far = jnp.where(is_enough, examples.is_outside, examples.is_training)
    far = scaling(examples.data[rows.cycled(far, min(half, 1024))])
    with linalg.exact_matmul():
        leading, patterns = _directions(far - linalg.column_means(z).mean(axis=0), d)
        # A simulator is more often linear in these than in unconstrained coordinates.
        parameters, whitener = _whitened(examples.parameters[chosen.ravel()], d)
        own = z, parameters.reshape(*chosen.shape, -1), folds.sum(axis=1)
        shared: Any = whitener, scaling.unit, leading, patterns, pooling, lags
        residuals = jax.lax.map(lambda fold: Residuals.fit(*fold, *shared), own)
    places = ranking.places[:_RELEVANT]
    # Entries that were chosen for a chance correlation would seem to predict the parameters.
    counts = (jnp.arange(len(places)) < ranking.num_relevant) | (size <= _RELEVANT)
    return Statistics(scaling, leading, places, counts, pooling, residuals, None)


@compiled(effort=1)
def columns(statistics: Statistics, examples: Examples, pooled: Array) -> list[Array]:
    """The examples' groups. Each fold's fit serves the other fold, and the first's the rest."""
    near, (total, entries) = len(examples.targets), examples.data.shape
    size = rows.block_size(math.gcd(near, total), entries // 2, 32)

    def of_fold(places: Array) -> list[Array]:
        own = statistics.of_fold(jnp.where(places[0] < near, 1 - places[0] % 2, 0))
        return jax.vmap(own.groups)(examples.data[places], pooled[places])

    def of_block(places: Array) -> list[Array]:
        folds = jax.lax.map(of_fold, places.reshape(-1, 2).T)
        return [x.swapaxes(0, 1).reshape(size, -1) for x in folds]

    with linalg.exact_matmul():
        return rows.map_rows(of_block, examples.is_wanted, size, jnp.arange(total))


def first_joined(entries: int) -> int:
    """The groups from this one on also enter a regression together."""
    return 0 if entries <= _RELEVANT else _COMPACT


def _whitened(x: Array, d: int) -> tuple[Array, Array]:
    """Centred columns of order one, and a matrix from them to `d` white ones."""
    low, centre, high = rows.quantiles(x.T, jnp.ones(len(x), bool), [0.16, 0.5, 0.84]).T
    z = tame((x - centre) / jnp.where(high > low, (high - low) / 2, 1))
    z = jnp.pad(z - z.mean(axis=0), [(0, 0), (0, max(d - z.shape[1], 0))])
    variances, axes = linalg.eigh(z.T @ z / len(z))
    return z, (axes / jnp.sqrt(jnp.abs(variances) + 1e-6))[:, -d:]


def _directions(z: Array, d: int) -> tuple[Array, Array]:
    """Principal components of the entries; and the first few of those, and of their sizes."""
    size = z.shape[1]
    leading = components(z, min(2 * d + 4, size) if size <= _MOST_COLUMNS else _COMPONENTS)
    sizes = jnp.log(jnp.abs(z) + 0.1)
    of_sizes = components(sizes - linalg.column_means(sizes), d + 2)
    return leading, jnp.hstack([leading[:, : d + 2], of_sizes])
