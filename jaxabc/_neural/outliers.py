"""Which simulations are near enough to the observed data to learn a summary from.

The others count as failures, whose chance the likelihood learns. That loses nothing, for the
observed data are no outlier, and it keeps explosions and extinctions from deciding the fits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._summaries.protocol import ChosenRows

_LEAST_ROWS, _ROWS_TO_KEEP = 20, 100
_ENTRIES = 64  # That are looked at.
_TIMES_FURTHER = 1000  # Than the nearest simulations.
_MORE_AT_LOWEST = 0.5  # Of the entries, than in the observed data: it has died out.


def inliers(data: ChosenRows, is_usual: Array, is_last: Array) -> tuple[Array, Array]:
    """Which rows are no outliers beside the usual ones, and whether enough of those are left."""
    observed, is_finite = data.observed, data.is_finite
    places = np.linspace(0, len(observed) - 1, min(len(observed), _ENTRIES)).astype(int)
    own, x = observed[places], data.columns(places)[:]
    largest = jnp.abs(observed).max() + 1e-30
    floor = largest * jnp.std(observed / largest) + 1e-3 * jnp.abs(own) + 1e-30
    distances = jnp.log(jnp.abs(x - own) + floor).mean(axis=1)

    # Where all overflow, those that do so latest still show the way.
    is_partly = is_usual & (distances < jnp.max(distances, where=is_usual, initial=-jnp.inf))
    enough = jnp.minimum(_ROWS_TO_KEEP // 2, is_partly.sum())
    needs_finite = is_last | (jnp.sum(is_finite & is_usual) >= enough)
    is_usable = jnp.where(needs_finite, is_finite & is_usual, is_partly)
    ordered, count = jnp.sort(jnp.where(is_usable, distances, jnp.inf)), is_usable.sum()
    limit = ordered[count // 50] + np.log(_TIMES_FURTHER).item() * needs_finite
    limit = jnp.maximum(limit, ordered[jnp.minimum(count, _ROWS_TO_KEEP) - 1])
    is_near = (distances <= limit) & (is_finite | ~needs_finite)

    lowest = jnp.min(x, axis=0, where=is_usual[:, None], initial=jnp.inf)
    is_alive = is_near & (jnp.mean(x <= lowest, 1) <= jnp.mean(own <= lowest) + _MORE_AT_LOWEST)
    found = jnp.where(jnp.sum(is_alive & is_usual) >= _ROWS_TO_KEEP, is_alive, is_near)
    return found, count >= _LEAST_ROWS
