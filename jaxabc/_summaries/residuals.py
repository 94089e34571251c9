"""The data as Gaussian noise about a mean that depends on the parameters and on earlier entries.

Fitted to simulations, that model gives each data set its least-squares estimate and residuals. For
regressions and autoregressions those are the statistics of the exact likelihood.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics import linalg
from jaxabc._numerics.layout import static
from jaxabc._summaries.drift import drifts
from jaxabc._summaries.pooling import Pooling, shape_of, step

_MOST_LAGS = 12
# The targets' own precision is 1. So much shrinkage would leave smaller residuals in the observed
# data, which are central, than in the simulated.
_RIDGE = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Innovations:
    """Each entry less what the noise of earlier ones predicts."""

    weights: Any  # (lags, entries)
    lags: tuple[int, ...] = static()

    def __call__(self, x: Array) -> Array:
        pairs = zip(self.weights, self.lags, strict=True)
        return x - sum(weights * _delayed(x, lag) for weights, lag in pairs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Residuals:
    """From scaled entries to groups of statistics."""

    # Each is a (1 + targets) × entries matrix: an intercept, and slopes on the targets.
    mean: Any  # Of the whitened entries.
    drift: Any  # For each lag, what is added to its weight; None if no series is long enough.
    innovations: Innovations
    unit: Any  # (entries,), of the innovations
    bends: Any  # (entries, directions) in which the mean moves, beyond the first order
    patterns: Any  # (entries, patterns), along which the noise may vary
    channels: Any  # (entries, averages): over all, and over each channel
    quarters: Any  # The same, over each quarter of a channel.

    @classmethod
    def fit(
        cls,
        z: Array,
        parameters: Array,
        count: Array,
        whitener: Array,
        scale: Array,
        leading: Array,
        patterns: Array,
        pooling: Pooling,
        lags: tuple[int, ...],
    ) -> "Residuals":
        """From data that were divided by `scale`, and whose mean moves mostly along `leading`.

        The rows repeat after the first `count`. The targets are the standardised `parameters`
        times `whitener`.
        """
        rows, size = z.shape
        count, ones = jnp.minimum(count, rows), jnp.ones_like(z[:, :1])
        targets, parameters = (
            jnp.hstack([ones, parameters @ whitener]),
            jnp.hstack([ones, parameters]),
        )
        ridge = 1e-6 * rows * jnp.eye(targets.shape[1])
        solver = linalg.inverse(targets.T @ targets + ridge) @ targets.T
        noise = _evened(z - targets @ (solver @ z))
        innovations = Innovations(_autoregressions(noise, count, lags), lags)
        unit = jnp.sqrt(linalg.column_means(innovations(noise) ** 2)) + 1e-3
        white, views = innovations(z) / unit, [reference.rows for reference in pooling.references]
        gains = _lagged(scale, lags) / scale / unit
        series = [view for view, own in zip(views, pooling.lags, strict=True) if own]
        if (drift := drifts(z, white, parameters, count, gains, series, lags)) is not None:
            drift = solver @ parameters @ drift

            def subtract(i: Array, white: Array) -> Array:
                return white - targets @ drift[i] * _shifted(z, jnp.array(lags)[i], max(lags))

            white = jax.lax.fori_loop(0, len(lags) * drift.any(), subtract, white)
        bends = components(white - linalg.column_means(white), min(3 * len(solver) - 3, size // 2))
        mean, basis = solver @ white, _orthonormal((innovations(leading.T) / unit).T)
        # Beside those directions, the slopes are shrunk by as much as chance explains.
        rest = mean - mean @ basis @ basis.T
        by_chance = jnp.sum(solver**2, axis=1) * (size - basis.shape[1]) * rows / count
        shares = jnp.minimum(by_chance / (jnp.sum(rest**2, axis=1) + 1e-30), 1).at[0].set(0)
        wholes = jnp.hstack([jnp.full((size, 1), 1 / size), _averages(views, 1, size)])
        fitted = mean - rest * shares[:, None], drift, innovations, unit
        return cls(*fitted, bends, patterns, wholes, _averages(views, 4, size))

    def __call__(self, z: Array) -> list[Array]:
        """What the Gaussian likelihood uses; more of the noise; and how it varies by place."""
        lags, innovations = self.innovations.lags, self.innovations(z) / self.unit

        def least_squares(mean: Array) -> tuple[Array, Array, Array, Array]:
            white, design = innovations - mean[0], mean[1:]
            factor = linalg.cholesky(design @ design.T + _RIDGE * jnp.eye(len(design)))
            inverse = linalg.inverse_factor(factor)
            estimate = inverse.T @ (inverse @ (design @ white))
            return white, estimate, white - estimate @ design, jnp.diag(factor)

        def with_drift(mean: Array) -> tuple[Array, Array, Array, Array]:
            return least_squares(mean + sum(map(jnp.multiply, self.drift, _lagged(z, lags))))

        # Without a drift all data sets share one design, which is far quicker.
        white, estimate, error, precisions = (
            least_squares(self.mean)
            if self.drift is None
            else jax.lax.cond(self.drift.any(), with_drift, least_squares, self.mean)
        )
        rest = white - white @ self.bends @ self.bends.T
        gaussian = [estimate, jnp.log(error**2 @ self.channels + 1e-6)]

        sizes, parts = (error**2, abs(error), rest**2, abs(rest)), (self.channels, self.quarters)
        levels = jnp.log(jnp.stack([x @ jnp.hstack(parts) for x in sizes]) + 1e-6)
        error /= 1.25 * jnp.abs(error).mean() + 1e-3
        memory = (error * _lagged(error, lags)) @ self.channels
        tails = jnp.log(np.array([[0.1], [1], [5]], np.float32) + error**2) @ self.channels[:, 0]
        noise = [
            levels.ravel(),
            memory.ravel(),
            shape_of(error[None])[0],
            tails,
            jnp.log(precisions),
        ]
        local = [x @ self.patterns for x in (step(error), abs(error) - abs(error).mean())]
        return [jnp.concatenate(gaussian), jnp.concatenate(noise), jnp.concatenate(local)]


def components(z: Array, count: int) -> Array:
    """The leading principal components about zero, by subspace iteration."""
    z, size = _evened(z), z.shape[1]
    start = np.random.default_rng(0).normal(size=(size, min(count + 8, size))).astype(z.dtype)
    basis = jax.lax.fori_loop(0, 3, lambda _, x: jnp.linalg.qr(z.T @ (z @ x))[0], start)
    scores = z @ basis
    variances, axes = linalg.eigh(scores.T @ scores)
    return basis @ (axes * (variances > 1e-7 * variances[-1]))[:, ::-1][:, :count]


def _orthonormal(x: Array) -> Array:
    """A basis of the columns, with zeros for those that repeat others."""
    basis, triangle = jnp.linalg.qr(x)
    return basis * (jnp.abs(jnp.diag(triangle)) > 1e-6 * jnp.linalg.norm(x, axis=0) + 1e-30)


def _evened(x: Array) -> Array:
    """No row is over twice the usual size, so that a few wild ones do not decide a fit."""
    sizes = jnp.linalg.norm(x, axis=1) + 1e-20
    return x * jnp.minimum(2 * jnp.sort(sizes)[len(x) // 2] / sizes, 1)[:, None]


def _delayed(x: Array, lag: int) -> Array:
    """Along the last axis, with zeros first."""
    return jax.lax.pad(x, x.dtype.type(0), [(0, 0, 0)] * (x.ndim - 1) + [(lag, -lag, 0)])


def _lagged(x: Array, lags: tuple[int, ...]) -> Array:
    return jnp.stack([_delayed(x, lag) for lag in lags])


def _shifted(x: Array, lag: Array, most: int) -> Array:
    """The same as `_delayed` for a matrix, by a lag that is traced."""
    return jax.lax.dynamic_slice_in_dim(jnp.pad(x, [(0, 0), (most, 0)]), most - lag, x.shape[1], 1)


def _autoregressions(noise: Array, count: Array, lags: tuple[int, ...]) -> Array:
    """One for each entry, shrunk to nothing where chance explains as much (James-Stein)."""
    every, ones = np.array([0, *lags]), jnp.full(len(noise), 1 / len(noise))
    gaps, gap_of = np.unique(np.abs(every[:, None] - every), return_inverse=True)
    products = jax.lax.map(lambda gap: ones @ (noise * _shifted(noise, gap, gaps[-1])), gaps)
    later = jnp.arange(noise.shape[1])[:, None, None] - np.minimum(every[:, None], every)
    moments = products[gap_of.reshape(later.shape[1:]), jnp.maximum(later, 0)] * (later >= 0)
    own, cross, others = moments[:, 0, 0], moments[:, 1:, :1], moments[:, 1:, 1:]
    factors = linalg.plain_cholesky(others + jnp.eye(len(lags)) * (1e-3 * others + 1e-6))
    whiteners = jax.vmap(linalg.inverse_factor)(factors)
    weights = (whiteners.mT @ (whiteners @ cross))[..., 0]
    explained = jnp.sum(weights * cross[..., 0], axis=1)
    by_chance = 1.5 * len(lags) * (own - explained) / jnp.maximum(count - len(lags), 1)
    return jnp.nan_to_num(weights.T * jnp.clip(1 - by_chance / (explained + 1e-30), 0, 1))


def _averages(views: list[Array], parts: int, size: int) -> Array:
    """A column for each of so many `parts` of each channel, which averages its entries."""
    found = [jnp.zeros((size, 0))]
    for rows in views:
        channels, length = rows.shape
        part = np.arange(length) * parts // length
        columns = parts * np.arange(channels)[:, None] + part
        shares = (1 / np.bincount(part))[part].astype(found[0].dtype)
        found.append(jnp.zeros((size, channels * parts)).at[rows, columns].set(shares))
    return jnp.hstack(found)


def neighbours(pooling: Pooling) -> tuple[int, ...]:
    """How far before an entry of the flat data its neighbours lie, the nearest first."""
    offsets = [
        abs(int(rows[lag] - reference.rows[0, 0]))
        for reference, lags in zip(pooling.references, pooling.lags, strict=True)
        for lag in (0, *lags)
        for rows in reference.rows
    ]
    lags = [lag for lag in dict.fromkeys([*offsets, *range(1, 9)]) if 0 < lag < pooling.size]
    return tuple(lags[:_MOST_LAGS])
