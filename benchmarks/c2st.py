"""The classifier two-sample test of Lueckmann et al. (2021).

The classifier is scikit-learn's `MLPClassifier` with its defaults, written in JAX for speed.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

_FOLDS, _BATCH, _PENALTY = 5, 200, 1e-4
_TOLERANCE, _PATIENCE, _MOST_EPOCHS = 1e-4, 10, 10_000
_ADAM = optax.adam(1e-3)

Layers = list[tuple[Array, Array]]


def c2st(reference: np.ndarray, draws: np.ndarray) -> float:
    """Held-out accuracy in telling the two apart: 0.5 is perfect, and 1 is useless."""
    rng = np.random.default_rng(1)
    x = ((np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)).astype("f")
    labels = np.repeat([0, 1], [len(reference), len(draws)]).astype("f")
    folds, scores = rng.permutation(len(x)) % _FOLDS, []
    for fold in range(_FOLDS):
        layers = _train(rng, x[folds != fold], labels[folds != fold])
        scores.append(np.mean((_logits(layers, x[folds == fold]) > 0) == labels[folds == fold]))
    return float(np.mean(scores))


def _logits(layers: Layers, x: Array) -> Array:
    for weights, biases in layers[:-1]:
        x = jax.nn.relu(x @ weights + biases)
    return (x @ layers[-1][0] + layers[-1][1])[:, 0]


def _train(rng: np.random.Generator, x: np.ndarray, labels: np.ndarray) -> Layers:
    """Until the training loss has stopped falling."""
    d = x.shape[1]
    layers = [
        tuple(rng.uniform(-1, 1, shape).astype("f") * (6 / (m + n)) ** 0.5 for shape in [(m, n), n])
        for m, n in itertools.pairwise([d, 10 * d, 10 * d, 1])
    ]
    state, least, stalled = (layers, _ADAM.init(layers)), np.inf, 0
    for _ in range(_MOST_EPOCHS):
        rows = rng.permutation(len(x))[: len(x) // _BATCH * _BATCH].reshape(-1, _BATCH)
        state, losses = _epoch(state, x[rows], labels[rows])
        loss = np.asarray(losses).mean()
        stalled, least = (stalled + 1 if loss > least - _TOLERANCE else 0), min(loss, least)
        if stalled > _PATIENCE:
            break
    return state[0]


@jax.jit
def _epoch(state: tuple, x: Array, labels: Array) -> tuple[tuple, Array]:
    def loss(layers: Layers, x: Array, labels: Array) -> Array:
        penalty = _PENALTY / (2 * _BATCH) * sum(jnp.sum(weights**2) for weights, _ in layers)
        return optax.sigmoid_binary_cross_entropy(_logits(layers, x), labels).mean() + penalty

    def step(state: tuple, batch: tuple[Array, Array]) -> tuple[tuple, Array]:
        value, gradient = jax.value_and_grad(loss)(state[0], *batch)
        updates, moments = _ADAM.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), moments), value

    return jax.lax.scan(step, state, (x, labels))
