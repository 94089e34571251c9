"""A user's own network for the data, trained to predict the parameters and their sizes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import Program, trace
from jaxabc._model.simulation import map_draws
from jaxabc._numerics import linalg
from jaxabc._numerics.layout import Layout, PyTree, combine, partition, ravel
from jaxabc._numerics.rows import cycled, quantiles
from jaxabc._numerics.scales import tame
from jaxabc._numerics.training import Recipe, train
from jaxabc._summaries.protocol import Examples

_STEPS, _RECIPE = 600, Recipe(batch=64, rate=2e-3, most_held=256, checks=12)


class Encoder(NamedTuple):
    """From flat data to a vector."""

    program: Program  # It takes the weights and the data.
    weights: list[Any]

    @classmethod
    def of(cls, module: Callable[[PyTree], PyTree], layout: Layout, size: int) -> "Encoder":
        """The weights are the module's arrays of floats, if it is a pytree.

        Flat data have `size` entries, and the module gets the first ones in this `layout`.
        """
        if not callable(module):
            raise TypeError(
                f"embedding is a {type(module).__name__}. Give a function of one data set, or a "
                "pytree that can be called on one, such as an Equinox module."
            )
        weights, rest = partition(module, _is_weight)

        def encode(weights: list[Array], flat: Array) -> Array:
            return ravel(combine(weights, rest)(layout.unravel(flat)))

        weights = list(map(jnp.asarray, weights))
        try:
            return cls(trace(encode, weights, jnp.zeros(size))[0], weights)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The embedding failed on one data set, with arrays of shapes {layout.shapes}: "
                f"{error}\nWrite it in JAX, for data without a batch axis."
            ) from error

    def __call__(self, data: Array) -> Array:
        return self.program(self.weights, data)[0]


def _is_weight(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Embedding:
    """An encoder with a linear head."""

    encoder: Encoder
    centre: Any
    unit: Any
    slopes: Any

    def __call__(self, data: Array) -> Array:
        return tame((jnp.nan_to_num(self.encoder(data)) - self.centre) / self.unit) @ self.slopes


@compiled()
def fit(key: Array, encoders: Encoder, examples: Examples, limit: Array | None) -> Embedding:
    """One for each fold, along a leading axis. Each goes on from its own encoder's weights."""
    targets = jnp.hstack([examples.targets, jnp.abs(examples.targets)])

    def of_fold(encoder: Encoder, fold: Array) -> Embedding:
        own, count = cycled(fold, len(targets) // 2), fold.sum()
        held = jnp.minimum(count // 10, _RECIPE.most_held)

        def with_head(encoder: Encoder, skipped: Any) -> Embedding:
            rows = own[skipped + jnp.arange(min(len(own), 2048)) % (count - skipped)]
            outputs = map_draws(lambda row: encoder(examples.data[row]), rows)
            return _with_head(encoder, jnp.nan_to_num(outputs), targets[rows], count)

        def losses(weights: list[Array], rows: Array) -> Array:
            trained = dataclasses.replace(
                first, encoder=encoder._replace(weights=weights[1:]), slopes=weights[0]
            )
            errors = jax.vmap(trained)(examples.data[rows]) - targets[rows]
            # Centring stands for an intercept that keeps up with the weights.
            return jnp.mean((errors - errors.mean(axis=0)) ** 2, axis=1)

        if not encoder.weights:
            return with_head(encoder, 0)
        first = with_head(encoder, held)
        weights = [first.slopes, *encoder.weights]
        weights = train(key, losses, weights, own, count, _STEPS, _RECIPE, limit=limit)[0]
        return with_head(encoder._replace(weights=weights[1:]), 0)

    with linalg.exact_matmul():
        return jax.lax.map(
            lambda x: of_fold(*x), (encoders, jax.vmap(examples.fold)(jnp.arange(2)))
        )


def _with_head(encoder: Encoder, outputs: Array, targets: Array, count: Array) -> Embedding:
    low, centre, high = quantiles(outputs.T, jnp.ones(len(outputs), bool), [0.02, 0.5, 0.98]).T
    unit = jnp.where(high > low, (high - low) / 4, 1)
    x, even = tame((outputs - centre) / unit), jnp.full(len(outputs), 1 / len(outputs))
    slopes = linalg.regression(x, targets, even, 0.1 * x.shape[1] / count)
    return Embedding(encoder, centre + unit * x.mean(axis=0), unit, slopes)
