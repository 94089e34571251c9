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
from jaxabc._learning.blocks import in_blocks
from jaxabc._learning.ridge import Ridge
from jaxabc._numerics import linalg, random
from jaxabc._numerics.layout import Layout, PyTree, combine, partition, ravel
from jaxabc._numerics.scales import tame

_BATCH, _STEPS, _STEPS_AT_ONCE = 64, 600, 50


class Encoder(NamedTuple):
    """From flat data to a vector."""

    program: Program  # It takes the weights and the data.
    weights: list[Any]

    @classmethod
    def of(cls, module: Callable[[PyTree], PyTree], layout: Layout) -> "Encoder":
        """The weights are the module's arrays of floats, if it is a pytree."""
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
            return cls(trace(encode, weights, jnp.zeros(layout.size))[0], weights)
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


def train(key: Array, encoder: Encoder, data: np.ndarray, targets: np.ndarray) -> Embedding:
    """Goes on from the encoder's weights, and keeps those that did best on held-out rows."""
    targets = np.hstack([targets, np.abs(targets)])
    targets, held = targets - targets.mean(axis=0), min(len(data) // 8 + 1, 512)
    if not encoder.weights:
        return _with_head(encoder, data, targets)
    best = embedding = _with_head(encoder, data[held:], targets[held:])
    least, state, rng = np.inf, None, random.generator(key)
    for done in range(0, _STEPS + 1, _STEPS_AT_ONCE):
        if (loss := np.var(in_blocks(embedding, data[:held]) - targets[:held], 0).mean()) < least:
            best, least = embedding, loss
        if done < _STEPS:
            rows = rng.integers(held, len(data), (_STEPS_AT_ONCE, _BATCH))
            rate = np.float32(1 - done / _STEPS)
            embedding, state = _descend(embedding, state, rate, data[rows], targets[rows])
    return _with_head(best.encoder, data, targets)


def _with_head(encoder: Encoder, data: np.ndarray, targets: np.ndarray) -> Embedding:
    outputs = np.nan_to_num(in_blocks(encoder, data[:4096])).astype(float)
    low, centre, high = np.quantile(outputs, [0.02, 0.5, 0.98], axis=0)
    unit = np.where(high > low, (high - low) / 4, 1)
    x = tame((outputs - centre) / unit, np)
    slopes = Ridge(x - x.mean(axis=0)).fit(targets[:4096].astype(float)).slopes
    parts = centre + unit * x.mean(axis=0), unit, slopes
    return Embedding(encoder, *(part.astype(data.dtype) for part in parts))


@compiled()
def _descend(
    embedding: Embedding, state: Any, rate: Array, data: Array, targets: Array
) -> tuple[Embedding, Any]:
    import optax  # It takes as long to import as the rest of the library.

    optimiser = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.adam(2e-3))

    def rebuilt(weights: list[Array]) -> Embedding:
        encoder = embedding.encoder._replace(weights=weights[1:])
        return dataclasses.replace(embedding, encoder=encoder, slopes=weights[0])

    def loss(weights: list[Array], data: Array, targets: Array) -> Array:
        predictions = jax.vmap(rebuilt(weights))(data)
        # Centring stands for an intercept that keeps up with the weights.
        return jnp.var(predictions - targets, axis=0).mean()

    def step(carry: tuple[Any, Any], batch: tuple[Array, Array]) -> tuple[Any, None]:
        updates, state = optimiser.update(jax.grad(loss)(carry[0], *batch), carry[1])
        return (jax.tree.map(lambda w, u: w + rate * u, carry[0], updates), state), None

    weights = [embedding.slopes, *embedding.encoder.weights]
    start = weights, optimiser.init(weights) if state is None else state
    with linalg.exact_matmul():
        weights, state = jax.lax.scan(step, start, (data, targets))[0]
    return rebuilt(weights), state
