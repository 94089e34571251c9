"""Ridge regressions, with a penalty for each target that cross-validation chooses."""

import dataclasses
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ridges:
    """A regression for each group of centred features, on the rows that are `training`."""

    x: Array
    is_training: Array
    is_wanted: Array  # The rows to predict.
    variances: list[Array]  # For each group: along its principal axes,
    axes: list[Array]
    scores: list[Array]  # and the rows along those.
    groups: tuple[tuple[int, int], ...] = static()  # The first column of each, and its end.

    @classmethod
    def of(
        cls, x: Array, is_training: Array, is_wanted: Array, groups: tuple[tuple[int, int], ...]
    ) -> "Ridges":
        gram = rows.gram(x, is_training)
        variances, axes = zip(*(linalg.eigh(gram[a:b, a:b]) for a, b in groups), strict=True)

        def rotated(x: Array) -> list[Array]:
            return [x[:, a:b] @ own for (a, b), own in zip(groups, axes, strict=True)]

        scores = rows.map_rows(rotated, is_wanted, rows.block_size(len(x), x.shape[1], 512), x)
        return cls(x, is_training, is_wanted, list(variances), list(axes), scores, groups)

    def fit(self, y: Array) -> Fit:
        """To centred targets, which are zero outside the training rows. Groups are a first axis."""
        count, cross, sizes = self.is_training.sum(), self.x.T @ y, list(map(len, self.axes))
        owners = np.repeat(np.arange(len(sizes)), sizes) == np.arange(len(sizes))[:, None]
        pairs = list(zip(self.groups, self.axes, strict=True))
        products = jnp.vstack([axes.T @ cross[a:b] for (a, b), axes in pairs])
        choose = jax.vmap(_inverses, (0, None, None, None, None))
        inverses = choose(
            owners, jnp.hstack(self.variances), products, jnp.sum(y**2, 0), count
        ).sum(0)
        weights, inverses = (
            jnp.split(x, np.cumsum(sizes)[:-1]) for x in (products * inverses, inverses)
        )

        def held_out(y: Array, is_training: Array, *scores: Array) -> Array:
            predictions = jnp.stack(list(map(jnp.matmul, scores, weights)), axis=1)
            leverage = jnp.stack([x**2 @ own for x, own in zip(scores, inverses, strict=True)], 1)
            return _without_row(predictions, leverage * is_training[:, None, None], y[:, None])

        size = rows.block_size(len(y), len(cross), 512)
        found = rows.map_rows(held_out, self.is_wanted, size, y, self.is_training, *self.scores)
        slopes = [
            jnp.pad(axes @ own, [(a, len(cross) - b), (0, 0)])
            for ((a, b), axes), own in zip(pairs, weights, strict=True)
        ]
        return Fit(jnp.stack(slopes), found.swapaxes(0, 1))


def stacked(fits: Fit, y: Array, is_training: Array, is_allowed: Array) -> Fit:
    """The groups' fits, combined by a regression on their predictions (Wolpert 1992).

    So a group that says nothing adds little noise, however many columns it has. No share is
    negative: held-out predictions from noise are anticorrelated with the target.
    """
    x = jnp.moveaxis(fits.held_out * is_allowed[:, None, None] * is_training[:, None], 2, 0)
    moments = x @ x.mT + 1e-6 * is_training.sum() * jnp.eye(len(is_allowed))
    products = (x @ y.T[:, :, None])[..., 0]

    def descend(turn: Array, shares: Array) -> Array:
        """Along one coordinate."""
        i = len(is_allowed) - 1 - turn % len(is_allowed)
        change = (products[:, i] - jnp.sum(moments[:, i] * shares, axis=1)) / moments[:, i, i]
        return shares.at[:, i].set(jnp.maximum(shares[:, i] + change, 0))

    shares = jax.lax.fori_loop(0, _SWEEPS * len(is_allowed), descend, jnp.zeros_like(products))
    last = jnp.cumsum(is_allowed) * is_allowed == is_allowed.sum()
    shares = jnp.where(shares.any(axis=1, keepdims=True), shares, last)
    return Fit(*(jnp.sum(part * shares.T[:, None], axis=0) for part in fits))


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
