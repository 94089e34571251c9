"""Regressions from hundreds of statistics to a few predictions of the parameters."""

import dataclasses
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg, rows
from jaxabc._numerics.layout import static
from jaxabc._numerics.training import in_time
from jaxabc._summaries import embedding, ridge
from jaxabc._summaries.cache import Cache
from jaxabc._summaries.comparing import compare
from jaxabc._summaries.pooling import Pooling
from jaxabc._summaries.protocol import Examples, Fitted
from jaxabc._summaries.residuals import neighbours
from jaxabc._summaries.ridge import Fit, Fits, Ridges
from jaxabc._summaries.scaling import Scaling
from jaxabc._summaries.statistics import (
    GAUSSIAN,
    Predictions,
    Statistics,
    columns,
    first_joined,
    fit_statistics,
)

_SPREADS, _MOST_PAIRED = 2, 6  # Summaries of the spread; and parameters whose products all count.
_LEAST_EXPLAINED, _MUCH_EXPLAINED = 0.02, 0.15


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RegressionLearner:
    """It keeps each simulation's pooled statistics, and an embedding's weights for each fold."""

    pooling: Pooling
    cache: Cache
    encoders: embedding.Encoder | None
    lags: tuple[int, ...] = static()
    width: int = static()
    num_parameters: int = static()

    @classmethod
    def of(
        cls, pooling: Pooling, encoder: embedding.Encoder | None, width: int, d: int, rows: int
    ) -> "RegressionLearner":
        """For `d` parameters, and a table of which about so many `rows` are in use at a time."""
        encoders = jax.tree.map(lambda x: np.stack([x, x]), encoder)
        cache = Cache.empty(rows, sum(pooling.widths))
        return cls(jax.device_put(pooling), cache, encoders, neighbours(pooling), width, d)

    def fit(self, key: Array, examples: Examples) -> tuple["RegressionLearner", Fitted]:
        d, encoders = self.num_parameters, self.encoders
        cache, pooled = _pooled(self.cache, self.pooling, examples)
        statistics = fit_statistics(examples, self.pooling, d=d, lags=self.lags)
        if encoders is not None:
            trained = in_time(embedding.fit, key, encoders, examples)
            statistics = statistics._replace(embedding=trained)
            encoders = statistics.embedding.encoder  # type: ignore[union-attr]
        ridges, scaling, targets = _prepared(columns(statistics, examples, pooled), examples, d=d)
        means, products, is_plain, comparison = _means(ridges, _fit(ridges, targets), targets, d=d)
        spreads = _fit(ridges, products), is_plain
        fitted = _summary(
            statistics, scaling, ridges, means, spreads, comparison, d=d, width=self.width
        )
        return dataclasses.replace(self, cache=cache, encoders=encoders), fitted


@compiled(effort=1)
def _pooled(cache: Cache, pooling: Pooling, examples: Examples) -> tuple[Cache, Array]:
    def of(places: Array) -> Array:
        return jnp.nan_to_num(jax.vmap(pooling.__call__)(examples.data[places]))

    # The statistics take about 16 numbers for each entry.
    size = rows.block_size(examples.data.shape[0], 16 * examples.data.shape[1])
    with linalg.exact_matmul():
        return cache.look_up(examples.data.ids, examples.is_wanted, of, size)


@compiled(effort=1)
def _prepared(groups: list[Array], examples: Examples, *, d: int) -> tuple[Ridges, Any, Array]:
    """The regressions, the scaling and centre of their columns, and their targets."""
    is_training, count = examples.is_training, examples.is_training.sum()
    ends = np.cumsum([0, *(group.shape[1] for group in groups)]).tolist()
    spans = *itertools.pairwise(ends), (ends[first_joined(examples.data.shape[1])], ends[-1])

    def joined(places: Array) -> Array:
        return jnp.hstack([group[places] for group in groups])

    scaling = Scaling.of(joined(Scaling.rows(is_training, ends[-1])))
    # With room for the products of errors, so that both fits share their compiled code.
    room = (0, len(is_training) - len(examples.targets)), (0, len(_pairs(d)[0]))
    targets = jnp.pad(examples.targets, room)
    # A target that never varies must come out as zero, and not as rounding error.
    targets -= targets[jnp.argmax(is_training)]
    with linalg.exact_matmul():
        targets = (targets - is_training / count @ targets) * is_training[:, None]
        ridges, centre = Ridges.of(
            lambda places: jnp.nan_to_num(scaling(joined(places))),
            is_training,
            examples.is_wanted,
            spans,
        )
    return ridges, (scaling, centre), targets


@compiled(effort=1)
def _fit(ridges: Ridges, targets: Array) -> Fits:
    with linalg.exact_matmul():
        return ridges.fit(targets)


@compiled(effort=1)
def _means(ridges: Ridges, fits: Fits, targets: Array, *, d: int) -> tuple[Fit, Array, Array, Any]:
    """Predictions of the targets, and the products of their errors.

    With them come whether they use the Gaussian statistics alone, and how the data `compare`.
    """
    is_training, sample = ridges.is_training, rows.cycled(ridges.is_training, 8192)

    def attempt(is_plain: Array) -> tuple[Fit, Array]:
        fit = ridge.stacked(fits, _allowed(ridges, is_plain))
        return fit, _errors(fit.held_out[sample], targets[sample], is_training.sum(), d)

    with linalg.exact_matmul():
        both, errors = jax.lax.map(attempt, jnp.array([False, True]))
        # What each group predicts, among the rows whose predictions are nearest the observed's.
        by_group = fits.held_out[..., :d].reshape(len(targets), -1)
        gaps = jnp.sum((both.held_out[0] - both.held_out[0, -1]) ** 2, axis=1)
        share = jnp.maximum(0.25, 10 * by_group.shape[1] / is_training.sum())
        is_near = is_training & (gaps <= rows.quantiles(gaps, is_training, share))
        distances, is_misfit = compare(by_group, is_near)

    # Real data depart from their model, and elaborate statistics then lead where no simulation can
    # correct them. So those must pay their way, and dearly if the data are unusual.
    gains = errors[1] / errors[0]
    is_plain = jnp.where(is_misfit, gains[:d].max() < 2, gains.max() < 1.04)
    means = jax.tree.map(lambda x: x[is_plain.astype(int)], both)
    products = _products(targets - means.held_out, is_training, d)
    return means, products, is_plain, (distances, is_misfit)


@compiled(effort=0)
def _summary(
    statistics: Statistics,
    scaling: tuple[Scaling, Array],
    ridges: Ridges,
    means: Fit,
    spreads: tuple[Fits, Array],
    comparison: tuple[Array, Array],
    *,
    d: int,
    width: int,
) -> Fitted:
    (fits, is_plain), is_training = spreads, ridges.is_training
    with linalg.exact_matmul():
        spread = ridge.stacked(fits, _allowed(ridges, is_plain))
        axes, useful = _informative(means.held_out, spread.held_out, is_training, d, width)
        # Any d predictions are those of some parameters. More may contradict each other.
        used = jnp.minimum(useful, jnp.where(comparison[1], d, width)).astype(jnp.int32)
        axes *= jnp.arange(width) < used
        slopes, values = (jnp.hstack(pair) @ axes for pair in zip(means, spread, strict=True))
        summary = Predictions(statistics.of_fold(0), scaling[0], -scaling[1] @ slopes, slopes)
    return Fitted(summary, values, used, False, *comparison)


def _allowed(ridges: Ridges, is_plain: Array) -> Array:
    return ~is_plain | (jnp.arange(len(ridges.groups)) == GAUSSIAN)


def _errors(x: Array, targets: Array, count: Array, d: int) -> Array:
    """Mean squared errors, less what is only a bend that the likelihood's network can follow."""
    bends = _products(jnp.clip(x, -3, 3), jnp.ones(len(x), bool), d) * (count > 1000)
    x = jnp.hstack([x, bends])
    slopes = linalg.regression(x, targets, jnp.full(len(x), 1 / len(x)))
    return jnp.var(targets - x @ slopes, axis=0) + 1e-9


def _informative(
    means: Array, spreads: Array, is_training: Array, d: int, width: int
) -> tuple[Array, Array]:
    """Combinations of the predictions side by side, and how many of them explain something.

    Noise would only give the likelihood's network more to overfit.
    """
    count, weights = is_training.sum(), is_training / is_training.sum()

    def principal(values: Array) -> tuple[Array, Array, Array]:
        explained, axes = linalg.eigh(values.T * weights @ values)
        # Beyond chance, and enough for the network to learn from so many rows.
        is_useful = explained > 10 / count + jnp.minimum(_LEAST_EXPLAINED, 200 / count)
        return explained, axes[:, ::-1], is_useful[::-1]

    explained, mean_axes, of_means = principal(means)
    # Of the spreads, what the means do not already tell.
    known = means @ (mean_axes * of_means)
    left = spreads - known @ linalg.regression(known, spreads, weights)
    _, spread_axes, of_spreads = principal(left - weights @ left)
    is_useful = jnp.hstack([of_means, of_spreads])
    axes = jax.scipy.linalg.block_diag(mean_axes, spread_axes)[:, rows.first_rows(is_useful, width)]
    # Modes that simulate different data need summaries of their own.
    room = _SPREADS + jnp.where(jnp.sum(explained > _MUCH_EXPLAINED) <= d + _SPREADS, d, 2 * d)
    useful = jnp.where(is_useful.any(), jnp.minimum(is_useful.sum(), room), d)
    return jnp.where(is_useful.any(), axes, jnp.eye(*axes.shape)), useful


def _pairs(d: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(d if d <= _MOST_PAIRED else 0, 1)


def _products(errors: Array, mask: Array, d: int) -> Array:
    """Their expectation is the posterior's spread, or the size of a parameter of unknown sign."""

    def standardised(x: Array, centre: Array | int) -> Array:
        return (x - centre) / (jnp.std(x, axis=0, where=mask[:, None]) + 1e-12) * mask[:, None]

    (first, second), errors = _pairs(d), standardised(errors, 0)
    squares = errors[:, : errors.shape[1] - len(first)] ** 2
    products = jnp.arcsinh(jnp.hstack([squares, errors[:, first] * errors[:, second]]) / 2)
    return standardised(products, jnp.mean(products, axis=0, where=mask[:, None]))
