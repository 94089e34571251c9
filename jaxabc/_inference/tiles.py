"""Likelihoods of simulated summaries, in square tiles: any number of rows compiles once."""

import math

import jax
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._learning.likelihood import Likelihood
from jaxabc._numerics import linalg

_SIDE = 128


def cross_likelihoods(likelihood: Likelihood, points: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The log likelihood of each row of summaries, a row each, at every point."""
    tiles = [[_tile(likelihood, some, rows) for some in _pieces(points)] for rows in _pieces(y)]
    return np.block(jax.device_get(tiles))[: len(y), : len(points)]


def own_likelihoods(likelihood: Likelihood, points: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The log likelihood of each row of summaries at its own point."""
    tiles = [_tile(likelihood, *pair) for pair in zip(_pieces(points), _pieces(y), strict=True)]
    return np.concatenate([np.diag(tile) for tile in jax.device_get(tiles)])[: len(y)]


def _pieces(x: np.ndarray) -> np.ndarray:
    return np.resize(x, (math.ceil(len(x) / _SIDE), _SIDE, x.shape[1]))


@compiled(quickly=True)
def _tile(likelihood: Likelihood, points: Array, y: Array) -> Array:
    with linalg.exact_matmul():
        return jax.lax.map(lambda row: likelihood.log_density(points, row), y, batch_size=4)
