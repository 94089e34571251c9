"""Ridge regressions, with a penalty for each target that cross-validation chooses."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics import linalg, rows
from jaxabc._numerics.layout import static

_PENALTIES = np.geomspace(1e-6, 1e3, 37).astype(np.float32)  # For each row.
_ROUNDING = 1e-6  # Below this share of the largest, a direction's variance is rounding error.
_SWEEPS = 100


class Fit(NamedTuple):
    slopes: Any  # (features, targets)
    held_out: Any  # (rows, targets), each row predicted by a fit without it


class Fits(NamedTuple):
    """One for each group, and the moments that `stacked` needs."""

    slopes: Array  # (features, groups, targets)
    held_out: Array  # (rows, groups, targets)
    moments: Array  # (targets, groups, groups), of those on the training rows
    products: Array  # (targets, groups), of those and the targets


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ridges:
    """A regression for each group of centred features, on the rows that are `training`."""

    is_training: Array
    is_wanted: Array  # The rows to predict.
    variances: list[Array]  # For each group: along its principal axes,
    axes: list[Array]
    scores: list[Array]  # and the rows along those.
    groups: tuple[tuple[int, int], ...] = static()  # The first column of each, and its end.

    @classmethod
    def of(
        cls,
        features: Callable[[Array], Array],
        is_training: Array,
        is_wanted: Array,
        groups: tuple[tuple[int, int], ...],
    ) -> tuple["Ridges", Array]:
        """From the `features` of some rows, given their numbers. With it comes their mean.

        No group crosses the start of the last.
        """

        def moments(places: Array, mask: Array) -> tuple[list[Array], Array]:
            x = features(places) * mask[:, None]
            grams = [part.T @ part for part in jnp.split(x, [groups[-1][0]], axis=1)]
            return grams, linalg.column_means(x) * len(x) / is_training.sum()

        def rotated(places: Array) -> list[Array]:
            x = features(places) - centre
            return [x[:, a:b] @ own for (a, b), own in zip(groups, axes, strict=True)]

        places = jnp.arange(len(is_wanted))
        size = rows.block_size(len(places), groups[-1][1], 512)
        grams, centre = rows.sum_rows(moments, is_training, size, places, is_training)
        gram = jax.scipy.linalg.block_diag(*grams) - is_training.sum() * jnp.outer(centre, centre)
        variances, axes = zip(*(linalg.eigh(gram[a:b, a:b]) for a, b in groups), strict=True)
        scores = rows.map_rows(rotated, is_wanted, size, places)
        return cls(is_training, is_wanted, list(variances), list(axes), scores, groups), centre

    def fit(self, y: Array) -> Fits:
        """To centred targets, which are zero outside the training rows."""
        sizes, total, mask = list(map(len, self.axes)), self.groups[-1][1], self.is_training
        size = rows.block_size(len(y), total, 512)
        products = jnp.vstack(
            rows.sum_rows(lambda y, *xs: [x.T @ y for x in xs], mask, size, y, *self.scores)
        )
        owners = np.repeat(np.arange(len(sizes)), sizes) == np.arange(len(sizes))[:, None]
        shared = jnp.hstack(self.variances), products, jnp.sum(y**2, axis=0), mask.sum()
        inverses = jax.vmap(lambda is_own: _inverses(is_own, *shared))(owners).sum(axis=0)
        weights, inverses = (
            jnp.split(x, np.cumsum(sizes)[:-1]) for x in (products * inverses, inverses)
        )

        def held_out(y: Array, mask: Array, *scores: Array) -> Array:
            predictions = jnp.stack(list(map(jnp.matmul, scores, weights)), axis=1)
            leverage = jnp.stack([x**2 @ own for x, own in zip(scores, inverses, strict=True)], 1)
            return _without_row(predictions, leverage * mask[:, None, None], y[:, None])

        def moments(y: Array, mask: Array, found: Array) -> tuple[Array, Array]:
            x = found.T * mask
            return x @ x.mT, (x @ y.T[:, :, None])[..., 0]

        found = rows.map_rows(held_out, self.is_wanted, size, y, mask, *self.scores)
        slopes = [
            jnp.pad(axes @ own, [(a, total - b), (0, 0)])
            for (a, b), axes, own in zip(self.groups, self.axes, weights, strict=True)
        ]
        return Fits(
            jnp.stack(slopes, 1), found, *rows.sum_rows(moments, mask, size, y, mask, found)
        )


def stacked(fits: Fits, is_allowed: Array) -> Fit:
    """The groups' fits, combined by a regression on their predictions (Wolpert 1992).

    So a group that says nothing adds little noise, however many columns it has. No share is
    negative: held-out predictions from noise are anticorrelated with the target.
    """
    count, products = len(is_allowed), fits.products * is_allowed
    moments = fits.moments + 0.01 * jnp.eye(count)

    def descend(turn: Array, shares: Array) -> Array:
        """Along one coordinate."""
        i = count - 1 - turn % count
        change = (products[:, i] - jnp.sum(moments[:, i] * shares, axis=1)) / moments[:, i, i]
        return shares.at[:, i].set(jnp.maximum(shares[:, i] + change, 0) * is_allowed[i])

    shares = jax.lax.fori_loop(0, _SWEEPS * count, descend, jnp.zeros_like(products))
    last = jnp.cumsum(is_allowed) * is_allowed == is_allowed.sum()
    shares = jnp.where(shares.any(axis=1, keepdims=True), shares, last)
    return Fit(*(sum(x[:, i] * shares[:, i] for i in range(count)) for x in fits[:2]))


def ridge_on_host(x: np.ndarray, y: np.ndarray) -> Fit:
    """One regression in NumPy, for a small one that is not worth compiling."""
    variances, axes = np.linalg.eigh(x.T @ x)
    scores, is_own = x @ axes, np.ones(len(axes), bool)
    inverses = _inverses(is_own, variances, scores.T @ y, np.sum(y**2, axis=0), len(y), np)
    weights = scores.T @ y * inverses
    return Fit(axes @ weights, _without_row(scores @ weights, scores**2 @ inverses, y))


def _inverses(
    is_own: Any, variances: Any, products: Any, total: Any, count: Any, xp: Any = jnp
) -> Any:
    """1 / (variance + penalty) for a group's own axes, by the rule of Golub et al. (1979)."""
    is_kept = (is_own & (variances > _ROUNDING * xp.max(variances * is_own) + 1e-30))[:, None]
    variances, penalties = xp.where(is_kept, variances[:, None], 1), count * xp.asarray(_PENALTIES)
    shares = is_kept * variances / (variances + penalties)
    explained = (shares * (2 - shares)).T @ (products**2 / variances)
    freedom = xp.maximum(count - 1 - 1.2 * shares.sum(axis=0), 1e-3)
    errors = xp.maximum(total - explained, 1e-6 * total) / freedom[:, None] ** 2
    return is_kept / (variances + penalties[xp.argmin(errors, axis=0)])


def _without_row(predictions: Any, leverage: Any, y: Any) -> Any:
    # The mean is left as it is: without a row, it would lean away from that row's target.
    leverage = leverage.clip(max=0.99)
    return (predictions - leverage * y) / (1 - leverage)
