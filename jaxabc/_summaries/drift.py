"""How the parameters change the weights of a series' autoregression."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics import linalg
from jaxabc._numerics.rows import sum_rows

_MOST_NUMBERS, _ROWS = 2**23, 1024  # In the regressions of all channels, for each so many rows.
_AT_ONCE = 8  # Entries, so that their products stay in a CPU's cache.
_LEAST_SCORE = 4  # Standard errors.


def drifts(
    z: Array,
    white: Array,
    parameters: Array,
    count: Array,
    gains: Array,
    views: list[Array],
    lags: tuple[int, ...],
) -> Array | None:
    """Slopes of `white` on each parameter times each lag of `z`: (lags, parameters, entries).

    The first parameter is 1, and the rows repeat after the first `count`. The slopes are the same
    all along a channel, once `gains` have undone the scaling of each entry. They are zero unless
    a parameter moves one; and None if no channel, a row of one of the `views`, is long enough.
    """
    size, found = len(lags) * parameters.shape[1], None
    cases = _MOST_NUMBERS // (size * max(sum(map(len, views)), 1))

    def of_channel(rows: int, length: int, places: Array) -> Array:
        gain = gains[:, places]
        gain = jnp.minimum(gain, 3 * jnp.sort(gain)[:, len(places) // 2, None])
        earlier = places[:length, None] - np.array(lags)
        factors = gain.T[:length] * (earlier >= 0)

        def add(piece: Array, total: Any) -> Any:
            x, y, own = (
                jax.lax.dynamic_slice_in_dim(x, piece * rows, rows) for x in (z, white, parameters)
            )
            found = _moments(x, earlier, factors, y[:, places[:length]], own)
            return jax.tree.map(jnp.add, total, found)

        pieces = -(-count // max(rows, _ROWS))
        totals = jax.lax.fori_loop(0, pieces, add, (jnp.zeros((size, size)), jnp.zeros(size)))
        moments, products = (x * jnp.minimum(count / (pieces * rows), 1) for x in totals)
        slopes = _significant(moments, products, len(lags)).reshape(-1, len(lags))
        return slopes.T[:, :, None] * gain[:, None] * slopes[1:].any()

    for view in (view for view in views if view.shape[1] >= 4 * len(lags)):
        rows = min(max(cases // view.shape[1], 10 * parameters.shape[1]), len(z))
        slopes = jax.lax.map(partial(of_channel, rows, max(cases // rows, 4 * len(lags))), view)
        found = jnp.zeros((*slopes.shape[1:3], z.shape[1])) if found is None else found
        found = found.at[..., view].set(jnp.moveaxis(slopes, 0, 2))
    return found


def _moments(z: Array, earlier: Array, factors: Array, y: Array, parameters: Array) -> Any:
    """Of each parameter times each lag, and their products with `y`.

    The lags of each column of `y` are `z[:, earlier] * factors`. All are taken less that entry's
    own fit to the parameters.
    """

    def without(basis: Array, table: Array) -> Array:
        return table - basis @ (basis.T @ table)

    def of_entries(earlier: Array, factors: Array, y: Array) -> tuple[Array, Array]:
        products = scaled[:, None, :, None] * (z[:, earlier] * factors)[:, :, None]
        x = without(basis, products.reshape(len(z), -1)).reshape(y.size, -1)
        y = without(basis, y.T * weights).reshape(-1, 1)
        return x.T @ x, (y.T @ x)[0]

    # Each row counts by its own noise, and no wild one decides the fit.
    noise, nearest = without(jnp.linalg.qr(parameters)[0], y), z[:, earlier[:, 0]] * factors[:, 0]
    weights, sizes = (1 / (jnp.sqrt(jnp.mean(each**2, 1)) + 1e-3) for each in (noise, nearest))
    weights = jnp.minimum(weights, 2 * jnp.sort(weights / sizes)[len(y) // 2] * sizes)[:, None]
    scaled = parameters * weights
    basis = jnp.linalg.qr(scaled)[0]
    # A few entries at a time, padded with entries of zeros.
    room = (0, -len(factors) % _AT_ONCE), (0, 0)
    arrays = [jnp.pad(x, room) for x in (earlier, factors, y.T)]
    return sum_rows(of_entries, jnp.ones(len(arrays[0]), bool), _AT_ONCE, *arrays)


def _significant(moments: Array, products: Array, kept: int) -> Array:
    """Least squares with unit noise, by backward elimination of all but the first `kept` slopes.

    A slope that chance gave would turn any departure of real data from the model into an error.
    """
    unit, places = jnp.sqrt(jnp.diag(moments) + 1e-6), jnp.arange(len(products))
    identity, products = jnp.eye(len(products)), products / unit
    moments = moments / unit / unit[:, None] + 1e-5 * identity

    def scores(carry: tuple[Array, Array, Array]) -> Array:
        slopes, covariance, is_in = carry
        found = jnp.abs(slopes) / jnp.sqrt(jnp.abs(jnp.diag(covariance)))
        return jnp.where(is_in & (places >= kept), jnp.nan_to_num(found), jnp.inf)

    def drop(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (slopes, covariance, is_in), weakest = carry, scores(carry).argmin()
        change = covariance[:, weakest] / covariance[weakest, weakest]
        covariance -= jnp.outer(change, covariance[weakest])
        return slopes - change * slopes[weakest], covariance, is_in & (places != weakest)

    covariance = linalg.inverse(moments)
    start = covariance @ products, covariance, jnp.ones(len(products), bool)
    is_in = jax.lax.while_loop(lambda x: scores(x).min() <= _LEAST_SCORE, drop, start)[2]
    # Solved anew, for the eliminations lose digits.
    left = jnp.where(is_in & is_in[:, None], moments, identity)
    return jnp.nan_to_num(linalg.inverse(left) @ (products * is_in) * is_in / unit)
