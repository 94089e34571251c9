"""Telling models apart by their data: a logistic regression on groups of statistics.

Its log odds are the log ratio of the two densities of the data. Near fitted parameters that ratio
is a sum over the entries plus a quadratic in each model's estimates, so those are the statistics.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg
from jaxabc._numerics.batching import padded_size
from jaxabc._numerics.rows import block_size
from jaxabc._numerics.scales import middle, tame
from jaxabc._summaries.pooling import Pooling

_MOST_ENTRIES, _FEW_ENTRIES, _MOST_DIRECTIONS, _BUMPS = 256, 16, 12, 64
_MOST_STEPS, _PRECISIONS = 30, (1e-3, 1e7)


def statistics(pooling: Pooling, data: np.ndarray, learned: np.ndarray) -> list[np.ndarray]:
    """Groups of columns of order one. The rows are in random order, and `learned` are estimates."""

    groups, few = [], [learned]
    if data.shape[1] <= _MOST_ENTRIES:
        groups += [z := _scaled(data), z**2, np.abs(z)]
    if data.shape[1] <= _FEW_ENTRIES:
        groups += [ordered := _scaled(np.sort(data, axis=1)), ordered**2]
        few.append(data)
    if pooling.references:
        pooled = np.nan_to_num(over_rows(pooling, data))
        groups += np.split(_scaled(pooled), np.cumsum(pooling.widths)[:-1], axis=1)
    groups = list(map(_standardised, groups))
    if (main := np.hstack(few)).size:
        z = _whitened(_scaled(main))
        first, second = np.triu_indices(z.shape[1])
        squared = np.sum(z**2, axis=1)
        gaps = (squared[:, None] + squared[:_BUMPS] - 2 * z @ z[:_BUMPS].T) / (
            squared.mean() + 1e-9
        )
        groups += [z, z[:, first] * z[:, second] - np.mean(z[:, first] * z[:, second], axis=0)]
        groups += [_standardised(np.exp(-gaps / width)) for width in (1, 0.2)]
    return groups


def over_rows(function: Any, data: np.ndarray) -> np.ndarray:
    """A pytree that takes one data set, on any number of them with one compilation."""
    size = block_size(1024, data.shape[1] // 4 + 1)
    blocks = np.resize(data, (padded_size(len(data), size) // size, size, data.shape[1]))
    return np.vstack([np.asarray(_over_rows(function, block)) for block in blocks])[: len(data)]


@compiled(effort=1)
def _over_rows(function: Any, data: Array) -> Array:
    with linalg.exact_matmul():
        size = block_size(len(data), 16 * data.shape[1])
        return jax.lax.map(lambda row: function(row), data, batch_size=size)


def _scaled(x: np.ndarray) -> np.ndarray:
    """Centred columns, in units of their sds without the outliers."""
    centre, width = middle(some := x[:2048])
    reach = np.where(width > 0, 3 * width, np.inf)
    spread = np.clip(some - centre, -reach, reach).std(axis=0)
    z = tame((x - centre) / np.where(spread > 1e-6 * np.abs(centre) + 1e-30, spread, np.inf), np)
    return (z - z.mean(axis=0)).astype(x.dtype)


def _standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 0.02)


def _whitened(z: np.ndarray) -> np.ndarray:
    """Where two models estimate the same thing their difference is noise, and it stays small."""
    variances, axes = np.linalg.eigh(z.T.astype(float) @ z / len(z))
    return (z @ (axes / np.sqrt(variances + 0.03)).astype(z.dtype))[:, -_MOST_DIRECTIONS:]


class Odds(NamedTuple):
    """For each new row, of one class against another."""

    logs: np.ndarray
    variances: np.ndarray


def log_odds(groups: list[np.ndarray], is_first: np.ndarray, new: list[np.ndarray]) -> Odds:
    """Each group's penalty maximises the evidence (MacKay 1992), so an idle one adds no noise."""
    from scipy.linalg import cholesky, lapack
    from scipy.special import expit

    x, new_x = (np.hstack([np.ones((len(each[0]), 1)), *each]) for each in (groups, new))
    owners = np.repeat(np.arange(len(groups) + 1), [1, *(each.shape[1] for each in groups)])
    weights, precisions, signs = np.zeros(len(owners)), np.ones(len(groups) + 1), 2 * is_first - 1
    precisions[0] = _PRECISIONS[0]

    def loss(weights: np.ndarray) -> float:
        return np.logaddexp(0, -signs * (x @ weights)).sum() + precisions[owners] @ weights**2 / 2

    for _ in range(_MOST_STEPS):
        chances = expit(logits := x @ weights)
        rooted = x * np.sqrt(chances * (1 - chances))[:, None]
        curvature = rooted.T @ rooted
        target = curvature @ weights + x.T @ (is_first - chances)
        for _ in range(4):  # On the quadratic approximation, where a step is cheap.
            root = lapack.dtrtri(cholesky(curvature + np.diag(precisions[owners])))[0]
            best = root @ (target @ root)  # The covariance is root @ root.T.
            used = np.bincount(owners, 1 - precisions[owners] * np.sum(root**2, axis=1))
            wanted = np.clip(used / (np.bincount(owners, best**2) + 1e-30), *_PRECISIONS)
            tried, precisions = precisions, np.r_[precisions[0], wanted[1:]]
        precisions, step = tried, best - weights
        least = loss(weights)
        for _ in range(10):
            if loss(weights + step) <= least:
                break
            step /= 2
        weights = weights + step
        if np.mean(np.abs(expit(x @ weights) - expit(logits))) < 3e-4:
            break
    return Odds(new_x @ weights, np.sum((new_x @ root) ** 2, axis=1))


def log_densities(
    groups: list[np.ndarray], classes: np.ndarray, tried: np.ndarray, new: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Of each new row under each class, less their mean; and the covariance of those.

    `tried` counts each class's simulations, with the failed ones that have no row.
    """
    size = len(tried)
    information, score = np.zeros((len(new[0]), size, size)), np.zeros((len(new[0]), size))
    for a, b in itertools.combinations(range(size), 2):
        rows = np.isin(classes, (a, b))
        logs, variances = log_odds([x[rows] for x in groups], classes[rows] == a, new)
        contrast, logs = np.eye(size)[a] - np.eye(size)[b], logs - np.log(tried[a] / tried[b])
        information += np.outer(contrast, contrast) / variances[:, None, None]
        score += contrast * (logs / variances)[:, None]
    covariance = np.linalg.pinv(information, 1e-12, hermitian=True)
    # Each class's simulations serve all its pairs, which are thus not independent.
    return np.einsum("nij,nj->ni", covariance, score), covariance * size / 2
