"""A network that gives the density of each row of a data set, from the parameters and earlier rows.

Every row is an example, so it learns from far fewer simulations than a network for whole data sets
would. The past enters through a row's neighbours, and through a recurrence whose gates depend on
its input alone (Feng et al. 2024). Each channel is given those before it. A value is one of a few
atoms, such as zero or a category, or else comes from a mixture of normals.

Arrays have the shape (features, rows, data sets), which a CPU vectorises best.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._densities.elliptical import LOG_2PI

ATOMS = 5
_NORMALS, _WIDTH, _MEMORY = 3, 24, 12
_LEAST_LOG_SCALE = -4
_DAMPING = 0.3  # Of the parameters, which move a row far less than its past does.


class Weights(NamedTuple):
    context: Array  # From earlier channels, the parameters and the past to the hidden units,
    gains: Array  # which the parameters also scale.
    output: Array
    bias: Array
    reading: Array  # From a row to what the recurrence takes of it.
    recurrence: Array
    autoregression: Array  # From the neighbours straight to the means.


class Rows(NamedTuple):
    values: Array  # (channels, rows, data sets), of order one
    atoms: Array  # (channels, ATOMS, rows, data sets): 1 where a value is that atom


def initial(channels: int, lags: tuple[int, ...], d: int, dtype: np.dtype) -> Weights:
    """For `d` parameters. A set has no `lags`, and no recurrence."""
    rng, row, neighbours = np.random.default_rng(0), channels * (1 + ATOMS), len(lags) * channels
    memory, outputs = _MEMORY * bool(lags), ATOMS + 3 * _NORMALS

    def drawn(size: float, *shape: int) -> Any:
        return (size * rng.normal(size=shape) / max(shape[-1], 1) ** 0.5).astype(dtype)

    return Weights(
        context=drawn(1, channels * _WIDTH, row - 1 - ATOMS + d + 1 + neighbours + memory),
        gains=drawn(0.1, channels * _WIDTH, d + 1),
        output=drawn(0.1, channels, outputs, _WIDTH),
        bias=drawn(0, channels, outputs, 1),
        reading=drawn(2, _WIDTH * bool(lags), row + d + 1),
        recurrence=drawn(1, 2 * memory, _WIDTH),
        autoregression=drawn(0, channels, neighbours),
    )


def log_likelihood(weights: Weights, rows: Rows, points: Array, lags: tuple[int, ...]) -> Array:
    """Of each data set. `points` has a column of order one for each."""
    channels, length, n = rows.values.shape
    # Repeated for each row, they join the products below. Their gradient is then far quicker.
    given = jnp.vstack([_DAMPING * points, jnp.ones_like(points[:1])])
    given = jnp.repeat(given[:, None], length, axis=1)
    row = jnp.concatenate([rows.values[:, None], rows.atoms], axis=1).reshape(-1, length, n)
    inputs, means = [row[: -1 - ATOMS], given], jnp.zeros(())
    if lags:
        neighbours = jnp.concatenate([_delayed(rows.values, lag) for lag in lags])
        reading = _activation(_times(weights.reading, jnp.concatenate([row, given])))
        inputs += [neighbours, _remembered(_times(weights.recurrence, reading))]
        means = _times(weights.autoregression, neighbours)[:, None]
    is_seen = np.ones(weights.context.shape, "f")
    earlier = np.tri(channels, channels - 1, -1)
    is_seen[:, : len(inputs[0])] = np.kron(earlier, np.ones((_WIDTH, 1 + ATOMS)))
    hidden = _activation(_times(weights.context * is_seen, jnp.concatenate(inputs)))
    hidden *= 1 + _times(weights.gains, given)
    outputs = weights.output @ hidden.reshape(channels, _WIDTH, -1) + weights.bias
    return _log_density(rows, outputs.reshape(channels, -1, length, n), means).sum(axis=(0, 1))


def _log_density(rows: Rows, outputs: Array, means: Array) -> Array:
    logits, offsets, log_scales = jnp.split(outputs, [ATOMS + _NORMALS, ATOMS + 2 * _NORMALS], 1)
    odds = jnp.exp(jnp.clip(logits, -20, 20))
    means += offsets + np.linspace(-0.7, 0.7, _NORMALS, dtype="f")[:, None, None]
    precisions = jnp.exp(-jnp.clip(log_scales - 0.3, _LEAST_LOG_SCALE, 4))
    errors = (rows.values[:, None] - means) * precisions
    normals = precisions * jnp.exp(-(errors**2 + LOG_2PI) / 2)
    terms = jnp.concatenate([rows.atoms, normals * (1 - _total(rows.atoms))[:, None]], axis=1)
    return jnp.log(_total(odds * terms) / _total(odds) + 1e-6)


def _remembered(inputs: Array) -> Array:
    """The state before each row. The gates begin with memories of 2 to 50 rows."""

    def step(state: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return state + row[0] * (row[1] - state), state

    gates = jax.nn.sigmoid(inputs[:_MEMORY] - np.linspace(0, 4, _MEMORY, dtype="f")[:, None, None])
    rows = gates.swapaxes(0, 1), 3 * inputs[_MEMORY:].swapaxes(0, 1)
    return jax.lax.scan(step, jnp.zeros_like(rows[0][0]), rows)[1].swapaxes(0, 1)


def _activation(x: Array) -> Array:
    """A smooth ramp that is cheaper than `softplus`."""
    return (x + jnp.sqrt(x * x + 1) - 1) / 2


def _times(matrix: Array, x: Array) -> Array:
    return (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])


def _total(x: Array) -> Array:
    """Over the second axis. Written out, the sum fuses with what is around it."""
    return sum((x[:, i] for i in range(1, x.shape[1])), x[:, 0])


def _delayed(x: Array, lag: int) -> Array:
    return jnp.pad(x[:, :-lag], [(0, 0), (lag, 0), (0, 0)])
