"""Which entries of the data depend on the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics import linalg, rows


class Ranking(NamedTuple):
    """The entries, from the one that depends most on the parameters."""

    places: Array
    num_relevant: Array  # Beyond what chance gives in one run in 50,
    num_likely: Array  # and in one in 5.


def rank(
    scaled: Callable[[Array], Array], entries: int, targets: Array, mask: Array, d: int
) -> Ranking:
    """By the largest correlation of an entry's value or size with a target's, on the rows in use.

    `scaled` gives the entries of some rows, from their numbers.
    """

    def moments(places: Array, basis: Array, weights: Array) -> list[tuple[Array, Array, Array]]:
        z = jnp.clip(scaled(places), -3, 3)
        return [(basis.T @ x, weights @ x, weights @ x**2) for x in (z, jnp.sqrt(jnp.abs(z)))]

    weights, size = mask / mask.sum(), rows.block_size(len(mask), entries, 16)
    with linalg.exact_matmul():
        basis = jnp.hstack([targets, jnp.abs(targets)])
        basis = jnp.where(mask[:, None], basis - basis[mask.argmax()], 0)
        basis -= weights @ basis
        basis *= weights[:, None] / (jnp.sqrt(weights @ basis**2) + 1e-20)
        found = rows.sum_rows(moments, mask, size, jnp.arange(len(mask)), basis, weights)
    best = [
        abs(cross).max(0) / jnp.sqrt(abs(square - mean**2) + 1e-6) for cross, mean, square in found
    ]
    scores = jnp.maximum(*best) * jnp.sqrt(mask.sum())
    counts = (jnp.sum(scores > np.sqrt(2 * np.log(n * entries * d)).item()) for n in (40, 4))
    return Ranking(jnp.argsort(-scores).astype(jnp.int32), *counts)
