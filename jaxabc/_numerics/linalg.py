"""Factorisations that survive singular matrices. Inputs are expected to be standardised."""

from contextlib import AbstractContextManager
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import weighted
from jaxabc._numerics.unthreaded import unthreaded

_FEW = 4
_MOST_OPERATIONS, _MOST_TRANSFORMED = 199_999, 32_767  # In a batch that XLA leaves on one thread.

# Use these four in place of JAX's own.
plain_cholesky = unthreaded(jnp.linalg.cholesky, 2, lambda a: 3 * _MOST_OPERATIONS // a[0] ** 3)
eigh = unthreaded(jnp.linalg.eigh, 2, lambda a: _MOST_OPERATIONS // (10 * a[0] ** 3))
solve_lower = unthreaded(
    partial(jax.scipy.linalg.solve_triangular, lower=True),
    2,
    lambda a, b: _MOST_OPERATIONS // (a[0] ** 2 * b[1]),
)
rfft = unthreaded(jnp.fft.rfft, 1, lambda x: _MOST_TRANSFORMED // x[0])


def exact_matmul() -> AbstractContextManager[None]:
    """A context for full-precision matrix products: GPUs and TPUs default to less."""
    return jax.default_matmul_precision("highest")


def squared_norm(x: Array) -> Array:
    """Over the last axis but one. A few terms are written out, to fuse with what is around them."""
    if x.shape[-2] > _FEW:
        return jnp.sum(x**2, axis=-2)
    return sum((x[..., i, :] ** 2 for i in range(1, x.shape[-2])), x[..., 0, :] ** 2)


def column_means(x: Array) -> Array:
    """Over the last axis but one. As a product it is many times faster on a CPU."""
    return jnp.full(x.shape[-2], 1 / x.shape[-2], x.dtype) @ x


def gram(left: Array, right: Array) -> Array:
    """`left @ right.mT`. For a few long rows, a CPU is quicker without its matrix routines."""
    if left.shape[-2] > _FEW:
        return left @ right.mT
    return jnp.sum(left[..., :, None, :] * right[..., None, :, :], axis=-1)


def cholesky(matrix: Array) -> Array:
    """The Cholesky factor, after the least inflation of the diagonal that makes one exist."""
    eps = jnp.finfo(matrix.dtype).eps
    diagonal = jnp.diag(jnp.diag(matrix) + eps)
    jitters = jnp.array([4 * eps, 1e3 * eps, 1e-2])
    factors = plain_cholesky(matrix + jitters[:, None, None] * diagonal)
    return factors[jnp.argmax(jnp.isfinite(factors).all(axis=(1, 2)))]


def inverse_factor(factor: Array) -> Array:
    return solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype))


def inverse(matrix: Array) -> Array:
    whitener = inverse_factor(cholesky(matrix))
    return whitener.T @ whitener


def log_determinant(factor: Array) -> Array:
    return jnp.sum(jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)), axis=-1)


def regression(x: Array, y: Array, weights: Array, ridge: Array | float = 0.0) -> Array:
    """The slopes B of the weighted least-squares fit y ≈ a + x B."""
    x, y = x - weights @ x, y - weights @ y
    # The constant keeps rounding noise in a constant or duplicated column from getting a slope.
    penalty = ridge + 4 * jnp.finfo(x.dtype).eps
    moment = weighted.second_moment(x, weights) + penalty * jnp.eye(x.shape[1])
    factor, cross = cholesky(moment), (weights[:, None] * x).T @ y
    halfway = solve_lower(factor, cross.reshape(len(cross), -1))
    # In reverse order, the transposed factor is a lower one too.
    return solve_lower(factor.T[::-1, ::-1], halfway[::-1])[::-1].reshape(cross.shape)
