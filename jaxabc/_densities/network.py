"""A mixture density network: the density of y given x, and the chance that there is a y at all.

Arrays have their examples along the last axis, which a CPU vectorises best.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg, random
from jaxabc._numerics.training import Recipe, train

MOST_SHEARED = 12  # With more outputs, a component's correlations do not depend on x.
_SHEAR_RATE = 0.05  # They are many, and overfit unless they learn slowly.
_DECAY = 1300
_WIDTH, _DEPTH = 64, 3
_SHEAR_UNITS = 16
_FEW = 4  # Outputs.

Layers = list[tuple[Array, Array]]


class Examples(NamedTuple):
    x: Array  # (inputs, n)
    y: Array  # (outputs, n), less
    linear: Array  # what a linear fit predicts of them
    exists: Array  # (n,)


class Network(NamedTuple):
    layers: Layers  # The last has only biases for the shears and tails.
    shears: Array  # (shears, units): how they change with the first units of the last hidden layer
    in_use: Array  # (outputs,): the first few count. So one compilation serves any number.
    gains: Array | None = None  # (2, units): factors that all outputs share, if there are any.

    @classmethod
    def of_one_matrix(cls, layers: Layers, in_use: Array) -> "Network":
        """From a last layer whose weights include those of the shears, as in format version 2."""
        (weights, biases), size = layers[-1], len(in_use)
        first = _outputs(size, _num_components(size))[-2].start
        return cls([*layers[:-1], (weights[:first], biases)], weights[first:], in_use)


def _num_components(size: int) -> int:
    return 8 if size <= _FEW else 4 if size <= MOST_SHEARED else 2


def _outputs(size: int, k: int) -> list[slice]:
    """The last layer's odds, and `k` components' logits, means, scales, shears and tails."""
    ends = np.cumsum([0, 1, k, k * size, k * size, k * size * size, k]).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def initial(key: Array, x: Array, in_use: Array, d: int) -> Network:
    """For inputs like `x`, from `d` parameters. It gives almost a standard normal everywhere.

    With many parameters it stays one normal. A wide component or a heavy tail would let them all
    fall back to their prior at once, which gains more than it costs.
    """
    size = len(in_use)
    *_, shears, tails = _outputs(size, 1 if min(d, size) > MOST_SHEARED else _num_components(size))
    shapes = list(itertools.pairwise([len(x), *[_WIDTH] * _DEPTH, tails.stop]))
    ends = np.cumsum([n * (m + 1) for m, n in shapes])
    draws = jnp.split(random.normal(key, (ends[-1],)), ends[:-1])
    # Inputs that are zero add nothing to a sum.
    terms: list[Any] = [jnp.maximum(jnp.count_nonzero(x), 1), *[_WIDTH] * _DEPTH]
    gains = [0.7, *[1.0] * (_DEPTH - 1), 0.003]
    *hidden, (weights, biases) = [
        (gain / count**0.5 * noise[n:].reshape(n, m), gain / 3 * noise[:n, None])
        for gain, count, noise, (m, n) in zip(gains, terms, draws, shapes, strict=True)
    ]
    changes = weights[shears, :_SHEAR_UNITS] if size <= MOST_SHEARED else weights[:0]
    # A few outputs learn their own factors. Shared ones would keep a sharp output from narrowing.
    shared = 0 * weights[:2] if size > _FEW else None
    return Network([*hidden, (weights[: shears.start], biases)], changes, in_use, shared)


def log_density(network: Network, examples: Examples) -> Array:
    """Of a mixture of t distributions, up to a constant."""
    hidden, (size, n) = examples.x, examples.y.shape
    for weights, biases in network.layers[:-1]:
        hidden = jax.nn.silu(weights @ hidden + biases)
    weights, biases = network.layers[-1]
    k = (len(biases) - 1) // (_outputs(size, 1)[-1].stop - 1)
    *varying, shears, tails = _outputs(size, k)
    odds, logits, means, log_scales = (weights[rows] @ hidden + biases[rows] for rows in varying)
    residuals = examples.y - means.reshape(k, size, n)
    if network.gains is not None:
        # One parameter often multiplies many others, or sets the noise of all.
        of_means, of_scales = network.gains @ hidden
        residuals, log_scales = residuals - of_means * examples.linear, log_scales + of_scales
    log_scales = jnp.clip(log_scales.reshape(k, size, n), -8, 8)

    # Each coordinate is regressed on those before it, which gives a full covariance.
    earlier = np.tri(size, k=-1, dtype=np.float32)
    sheared = residuals + (biases[shears].reshape(k, size, size) * earlier) @ residuals
    if size <= MOST_SHEARED:
        rates = _SHEAR_RATE * np.tile(earlier.ravel(), k)[:, None] * network.shears
        changes = (rates @ hidden[: rates.shape[1]]).reshape(k, size, size, n)
        sheared += jnp.sum(changes * residuals[:, None], axis=2)
    # Each component's sum over the outputs in use. As a product it is far faster on a CPU.
    summing, d = jnp.kron(jnp.eye(k), network.in_use), network.in_use.sum()
    squared_radii = summing @ ((sheared * jnp.exp(-log_scales)) ** 2).reshape(-1, n)

    df = 2 + 30 * jnp.exp(jnp.clip(3 * biases[tails], -4 if k > 1 else 3, 3))
    log_peaks = gammaln((df + d) / 2) - gammaln(df / 2) - d / 2 * jnp.log(df / 2)
    log_peaks += jax.nn.log_softmax(logits, axis=0) - summing @ log_scales.reshape(-1, n)
    log_terms = log_peaks - (df + d) / 2 * jnp.log1p(squared_radii / df)
    log_odds = odds[0] + 5
    log_existing = jax.nn.log_sigmoid(log_odds) + jax.nn.logsumexp(log_terms, axis=0)
    return jnp.where(examples.exists, log_existing, jax.nn.log_sigmoid(-log_odds))


@compiled(effort=1)
def fit(
    key: Array, start: Network, rows: Examples, count: Array, steps: Any, limit: Array | None
) -> tuple[Network, Array]:
    """To the first `count` rows, which lie along the first axis here.

    With it comes its lowest log density of the rows that were held out.
    """

    def network(weights: Any) -> Network:
        return start._replace(layers=weights[0], shears=weights[1], gains=weights[2])

    def losses(weights: Any, rows: Examples) -> Array:
        return -log_density(network(weights), jax.tree.map(jnp.transpose, rows))

    recipe = Recipe(256, 0.012, min(len(rows.x) // 10, 1024))
    # The decay stands for a prior on the weights, which more examples outweigh.
    rate = _DECAY / jnp.maximum(count, 500)
    decay = [(rate, 0.0)] * (_DEPTH + 1), rate, None if start.gains is None else rate
    weights = start.layers, start.shears, start.gains
    with linalg.exact_matmul():
        weights, held_out = train(key, losses, weights, rows, count, steps, recipe, decay, limit)
    is_held = jnp.arange(len(held_out)) < jnp.maximum(count // 10, 1)
    lowest = jnp.nanmin(jnp.where(is_held & rows.exists[: len(held_out)], -held_out, jnp.nan))
    return network(weights), lowest
