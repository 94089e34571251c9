"""A normalising flow: the density of a point given a context, and draws that have gradients.

A network reads the context once. It then centres and whitens the point, and autoregressive layers
of distrax's splines (Durkan et al. 2019) take what is left to a standard normal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._densities.elliptical import LOG_2PI

_WIDTH, _DEPTH = 64, 3  # Of the network that reads the context.
_LAYERS, _BINS, _REACH = 2, 8, 3.0
_OUTPUTS = 2 + 3 * _BINS + 1  # For each coordinate: a shift, a scale and a spline.


class Dense(NamedTuple):
    matrix: Any
    bias: Any

    def __call__(self, x: Array) -> Array:
        return x @ self.matrix + self.bias


class Layer(NamedTuple):
    """It transforms each coordinate, given those before it (Germain et al. 2015)."""

    context: Dense
    first: Any  # From the point.
    second: Any
    last: Dense

    def outputs(self, context: Array, x: Array) -> Array:
        """Of shape (..., coordinates, outputs), from `self.context` of the hidden units."""
        d, units = self.first.shape
        seen = np.arange(units) % d  # How many coordinates each unit may see.
        hidden = jax.nn.silu(context[..., :units] + x @ (self.first * (np.c_[:d] < seen)))
        hidden += jax.nn.silu(context[..., units:] + hidden @ (self.second * (np.c_[seen] <= seen)))
        is_seen = np.repeat(np.c_[seen] <= np.arange(d), _OUTPUTS, axis=1)
        found = hidden @ (self.last.matrix * is_seen) + self.last.bias
        return found.reshape(*found.shape[:-1], d, _OUTPUTS)


class Flow(NamedTuple):
    gates: Any  # For each input. Training closes those that do not help.
    entry: Dense
    blocks: list[tuple[Dense, Dense]]
    affine: Dense  # To a location, log scales, and shears.
    layers: list[Layer]

    def given(self, context: Array) -> "Conditional":
        """The context begins with a guess at the point."""
        hidden, d = self.entry(self.gates * context), len(self.layers[0].first)
        for first, second in self.blocks:
            hidden += second(jax.nn.silu(first(hidden)))
        shift, log_scale, shears = jnp.split(self.affine(hidden), [d, 2 * d], axis=-1)
        shears = 0.3 * np.tri(d, k=-1, dtype="f") * shears.reshape(*shift.shape, d)
        contexts = [layer.context(hidden) for layer in self.layers]
        location = context[..., :d] + 0.3 * shift
        return Conditional(location, _soft(log_scale, 12), shears, contexts, self.layers)


class Conditional(NamedTuple):
    """The flow for one context; or for as many as there are points."""

    location: Array
    log_scale: Array
    shears: Array
    contexts: list[Array]
    layers: list[Layer]

    def whitened(self, x: Array) -> Array:
        x = (x - self.location) * jnp.exp(-self.log_scale)
        return x + jnp.sum(self.shears * x[..., None, :], axis=-1)

    def to_noise(self, x: Array) -> tuple[Array, Array]:
        """With the log determinant of the map."""
        x, log_determinants = self.whitened(x), -self.log_scale
        for layer, context in zip(self.layers, self.contexts, strict=True):
            shift, log_scale, spline = _transform(layer.outputs(context, _soft(x, 6)))
            x, log_slopes = spline.forward_and_log_det((x - shift) * jnp.exp(-log_scale))
            x, log_determinants = x[..., ::-1], log_determinants + log_slopes - log_scale
        return x, log_determinants.sum(axis=-1)

    def from_noise(self, noise: Array) -> Array:
        for layer, context in zip(self.layers[::-1], self.contexts[::-1], strict=True):
            noise = _inverse(layer, context, noise[..., ::-1])

        def unshear(i: Array, x: Array) -> Array:
            return x.at[..., i].add(-jnp.sum(self.shears[..., i, :] * x, axis=-1))

        x = jax.lax.fori_loop(0, noise.shape[-1], unshear, noise)
        return self.location + jnp.exp(self.log_scale) * x

    def log_prob(self, x: Array) -> Array:
        noise, log_determinant = self.to_noise(x)
        return log_determinant - jnp.sum(noise**2 + LOG_2PI, axis=-1) / 2


def _inverse(layer: Layer, context: Array, y: Array) -> Array:
    def solve(i: Array, x: Array) -> Array:
        shift, log_scale, spline = _transform(layer.outputs(context, _soft(x, 6))[..., i, :])
        return x.at[..., i].set(shift + jnp.exp(log_scale) * spline.inverse(y[..., i]))

    return jax.lax.fori_loop(0, y.shape[-1], solve, jnp.zeros_like(y))


def _transform(outputs: Array) -> tuple[Array, Array, Any]:
    import distrax  # It imports TFP, which takes seconds.

    options = {"boundary_slopes": "identity", "min_bin_size": 1e-2, "min_knot_slope": 1e-2}
    spline = distrax.RationalQuadraticSpline(outputs[..., 2:], -_REACH, _REACH, **options)
    return outputs[..., 0], _soft(outputs[..., 1], 5), spline


def _soft(x: Array, bound: float) -> Array:
    return x * jax.lax.rsqrt(1 + (x / bound) ** 2)


def initial(rng: np.random.Generator, inputs: int, d: int, dtype: np.dtype) -> Flow:
    """It gives a standard normal about the context's guess."""

    def dense(rows: int, columns: int, gain: float = 1) -> Dense:
        matrix = gain / rows**0.5 * rng.normal(size=(rows, columns))
        return Dense(matrix.astype(dtype), np.zeros(columns, dtype))

    def layer() -> Layer:
        first, second = dense(d, units).matrix, dense(units, units).matrix
        return Layer(dense(width, 2 * units), first, second, dense(units, d * _OUTPUTS, 0))

    width = max(_WIDTH, 4 * d)
    units = max(width // 2, 3 * d)
    blocks = [(dense(width, width), dense(width, width, 0.3)) for _ in range(_DEPTH)]
    affine, layers = dense(width, d * (d + 2), 0), [layer() for _ in range(_LAYERS)]
    return Flow(np.ones(inputs, dtype), dense(inputs, width, 0.5), blocks, affine, layers)
