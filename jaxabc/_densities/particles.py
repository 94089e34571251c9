"""Mixtures with one Gaussian per particle: the proposals of SMC-ABC."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._densities.elliptical import LOG_2PI
from jaxabc._numerics import batching, hardware, linalg, random
from jaxabc._numerics.layout import static

Blocks = tuple[tuple[int, ...], ...]


def _log_mixture(log_terms: Callable[[Array], Array], x: Array, num_components: int) -> Array:
    block = max(hardware.in_use().block // num_components, 8)
    return batching.in_blocks(lambda rows: jax.nn.logsumexp(log_terms(rows), axis=1), x, block)


class SharedKernels(NamedTuple):
    """Σ_j w_j N(c_j, S)."""

    log_weights: Array  # (N,)
    centres: Array  # (N, d)
    factor: Array  # (d, d), the Cholesky factor of S

    def sample(self, key: Array, n: int) -> Array:
        choice, noise = random.split(key)
        centres = self.centres[random.categorical(choice, self.log_weights, n)]
        return centres + random.correlated_normal(noise, self.factor, n)

    def log_prob(self, x: Array) -> Array:
        d = x.shape[1]
        whitener = linalg.inverse_factor(self.factor)
        centres = whitener @ self.centres.T

        def log_terms(x: Array) -> Array:
            if d <= 8:  # Differences fuse into one pass, and lose no digits.
                squared = sum((x[:, i, None] - centres[i]) ** 2 for i in range(d))
            else:
                squared = (x**2).sum(1)[:, None] - 2 * x @ centres + (centres**2).sum(0)
            return self.log_weights - 0.5 * squared

        normaliser = d / 2 * LOG_2PI + linalg.log_determinant(self.factor)
        return _log_mixture(log_terms, x @ whitener.T, len(self.centres)) - normaliser


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LocalKernels:
    """Σ_j w_j Π_b N(c_j, C + (m - c_j)(m - c_j)'), each factor restricted to its block b."""

    log_weights: Array  # (N,)
    centres: Array  # (N, d)
    mean: Array  # (d,), m
    factor: Array  # (d, d), the Cholesky factor of C, which is zero between blocks
    blocks: Blocks = static()

    def sample(self, key: Array, n: int) -> Array:
        choice, noise, along = random.split(key, 3)
        centres = self.centres[random.categorical(choice, self.log_weights, n)]
        # The rank-one term is one more normal per block, along the line to the mean.
        steps = random.correlated_normal(
            along, jnp.eye(len(self.blocks))[block_index(self.blocks)], n
        )
        spread = random.correlated_normal(noise, self.factor, n)
        return centres + spread + steps * (self.mean - centres)

    def log_prob(self, x: Array) -> Array:
        # Whitened by C and centred on m, with u = m - c_j, the quadratic form of a block is
        # |x|² + 1 - (1 - x·u)² / (1 + |u|²), and its determinant is 1 + |u|².
        whitener = linalg.inverse_factor(self.factor)
        x, u = (x - self.mean) @ whitener.T, (self.mean - self.centres) @ whitener.T
        columns = [np.array(block) for block in self.blocks]
        stretches = [1 + jnp.sum(u[:, block] ** 2, axis=1) for block in columns]
        offsets = self.log_weights - 0.5 * sum(map(jnp.log, stretches))

        def log_terms(x: Array) -> Array:
            return offsets + sum(
                (1 - x[:, block] @ u[:, block].T) ** 2 * (0.5 / stretch)
                for block, stretch in zip(columns, stretches, strict=True)
            )

        normaliser = x.shape[1] / 2 * LOG_2PI + linalg.log_determinant(self.factor)
        shared = -0.5 * (jnp.sum(x**2, axis=1) + len(self.blocks)) - normaliser
        return shared + _log_mixture(log_terms, x, len(self.centres))


def block_index(blocks: Blocks) -> np.ndarray:
    """The block of each coordinate."""
    owners = {coordinate: b for b, block in enumerate(blocks) for coordinate in block}
    return np.array([owners[coordinate] for coordinate in range(len(owners))])


def within_blocks(matrix: Array, blocks: Blocks) -> Array:
    index = block_index(blocks)
    return jnp.where(index[:, None] == index, matrix, 0)
