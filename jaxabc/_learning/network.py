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

from jaxabc._numerics import random

_MOST_SHEARED = 12  # With more outputs, a component's correlations do not depend on x.
_SHEAR_RATE = 0.05  # They are many, and overfit unless they learn slowly.
_DECAY = 1300
_WIDTH, _DEPTH, _BATCH, _CHECKS = 64, 3, 256, 25

Layers = list[tuple[Array, Array]]


class Examples(NamedTuple):
    x: Array  # (inputs, n)
    y: Array  # (outputs, n)
    exists: Array  # (n,)


class Network(NamedTuple):
    layers: Layers
    in_use: Array  # (outputs,): the first few count. So one compilation serves any number.


def _num_components(size: int) -> int:
    return 8 if size <= 4 else 4 if size <= _MOST_SHEARED else 2


def _outputs(size: int) -> list[slice]:
    """The last layer's odds, and the components' logits, means, scales, shears and tails."""
    k = _num_components(size)
    ends = np.cumsum([0, 1, k, k * size, k * size, k * size * size, k]).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def _initial(key: Array, x: Array, size: int) -> Layers:
    """Layers that give almost a standard normal everywhere."""
    *_, shears, tails = _outputs(size)
    shapes = list(itertools.pairwise([len(x), *[_WIDTH] * _DEPTH, tails.stop]))
    ends = np.cumsum([n * (m + 1) for m, n in shapes])
    draws = jnp.split(random.normal(key, (ends[-1],)), ends[:-1])
    # Inputs that are zero add nothing to a sum.
    terms: list[Any] = [jnp.maximum(jnp.count_nonzero(x[:, 0]), 1), *[_WIDTH] * _DEPTH]
    gains = [0.7, *[1.0] * (_DEPTH - 1), 0.003]
    *hidden, (weights, biases) = [
        (gain / count**0.5 * noise[n:].reshape(n, m), gain / 3 * noise[:n, None])
        for gain, count, noise, (m, n) in zip(gains, terms, draws, shapes, strict=True)
    ]
    return [*hidden, (weights[: shears.stop if size <= _MOST_SHEARED else shears.start], biases)]


def log_density(network: Network, examples: Examples) -> Array:
    """Of a mixture of t distributions, up to a constant."""
    hidden, (size, n) = examples.x, examples.y.shape
    for weights, biases in network.layers[:-1]:
        hidden = jax.nn.silu(weights @ hidden + biases)
    (weights, biases), k = network.layers[-1], _num_components(size)
    *varying, shears, tails = _outputs(size)
    odds, logits, means, log_scales = (weights[rows] @ hidden + biases[rows] for rows in varying)
    log_scales = jnp.clip(log_scales.reshape(k, size, n), -8, 8)
    residuals = examples.y - means.reshape(k, size, n)

    # Each coordinate is regressed on those before it, which gives a full covariance.
    earlier = np.tri(size, k=-1, dtype=np.float32)
    sheared = residuals + (biases[shears].reshape(k, size, size) * earlier) @ residuals
    if size <= _MOST_SHEARED:
        changes = (_SHEAR_RATE * weights[shears] @ hidden).reshape(k, size, size, n)
        sheared += jnp.sum(changes * earlier[:, :, None] * residuals[:, None], axis=2)
    in_use, d = network.in_use[:, None], network.in_use.sum()
    squared_radii = jnp.sum((sheared * jnp.exp(-log_scales)) ** 2 * in_use, axis=1)

    df = 2 + 30 * jnp.exp(jnp.clip(3 * biases[tails], -4, 3))
    log_peaks = gammaln((df + d) / 2) - gammaln(df / 2) - d / 2 * jnp.log(df / 2)
    log_peaks += jax.nn.log_softmax(logits, axis=0) - jnp.sum(log_scales * in_use, axis=1)
    log_terms = log_peaks - (df + d) / 2 * jnp.log1p(squared_radii / df)
    log_odds = odds[0] + 5
    log_existing = jax.nn.log_sigmoid(log_odds) + jax.nn.logsumexp(log_terms, axis=0)
    return jnp.where(examples.exists, log_existing, jax.nn.log_sigmoid(-log_odds))


def train(
    key: Array, examples: Examples, in_use: Array, count: Array, steps: Any
) -> tuple[Network, Array]:
    """Fits the first `count` examples, which must be in random order.

    Returns the network that did best on held-out examples, and its log densities of those.
    """
    import optax  # It takes as long to import as the rest of the library.

    most_held = min(len(examples.exists) // 10 + 1, 2048)
    held = jnp.clip(count // 10, 1, most_held)
    validation = jax.tree.map(lambda x: x[..., jnp.arange(most_held) % held], examples)
    # The barrier keeps an example's numbers side by side, where a batch gathers them quickly.
    rows = jax.lax.optimization_barrier(jax.tree.map(jnp.transpose, examples))
    per_check = jnp.maximum(steps // _CHECKS, 1)

    def schedule(step: Any) -> Array:
        """Up during the first stretch, and then down along a cosine."""
        stretches = step / per_check
        falling = jnp.clip((stretches - 1) / (_CHECKS - 1), 0, 1)
        return 1e-5 + 6e-3 * jnp.minimum(stretches, 1) * (1 + jnp.cos(jnp.pi * falling))

    # The decay stands for a prior on the weights, which more examples outweigh.
    decay, decays = _DECAY / jnp.maximum(count, 500), [(True, False)] * (_DEPTH + 1)
    adam = optax.adamw(schedule, b2=0.99, weight_decay=decay, mask=decays)
    optimiser = optax.chain(optax.clip_by_global_norm(2.0), adam)

    def loss(layers: Layers, batch: Examples) -> Array:
        return -log_density(Network(layers, in_use), batch).mean()

    def step(carry: tuple, key: Array) -> tuple:
        layers, average, state = carry
        chosen = held + (random.uniform(key, (_BATCH,)) * (count - held)).astype(int)
        gradient = jax.grad(loss)(layers, jax.tree.map(lambda x: x[chosen].T, rows))
        updates, state = optimiser.update(gradient, state, layers)
        layers = optax.apply_updates(layers, updates)
        average = optax.incremental_update(layers, average, jnp.minimum(3 / per_check, 1))
        return layers, average, state

    def stretch(carry: tuple, key: Array) -> tuple[tuple, None]:
        training, best, least = carry
        score = loss(training[1], validation)
        best = jax.tree.map(lambda a, b: jnp.where(score < least, a, b), training[1], best)
        training = jax.lax.fori_loop(
            0, per_check, lambda i, x: step(x, random.fold(key, i)), training
        )
        return (training, best, jnp.fmin(score, least)), None

    start, keys = random.split(key)
    layers = _initial(start, examples.x, len(examples.y))
    carry = (layers, layers, optimiser.init(layers)), layers, jnp.asarray(jnp.inf, float)
    # Each stretch scores before it trains, so the untrained network competes too.
    best = Network(jax.lax.scan(stretch, carry, random.split(keys, _CHECKS + 1))[0][1], in_use)
    return best, jnp.where(validation.exists, log_density(best, validation), jnp.nan)
