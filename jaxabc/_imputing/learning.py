"""Fitting an `Imputer` to simulations, which have a row for each entry."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.row_likelihood import Perceptron
from jaxabc._imputing.context import Context, owners
from jaxabc._imputing.drawing import Imputer, Imputers
from jaxabc._imputing.estimates import Estimates
from jaxabc._imputing.network import Inputs, Network
from jaxabc._imputing.ranks import Ranks, scores_of
from jaxabc._imputing.relations import Linear, Rules, enough_of
from jaxabc._imputing.variables import anchors_of, turns_of
from jaxabc._numerics import linalg, random, training

_RECIPE = training.Recipe(batch=512, rate=1e-2, most_held=2**13, checks=20, is_deep=True)
_DECAY, _GATE_DECAY, _MOST_STEPS = 0.02, 0.1, 3000
_MOST_INPUTS = 96
_CASES_IN_A_RUN = 2000  # Neighbouring entries are treated alike until they have so many cases.
_BLOCK, _BLOCKS_AT_ONCE, _MOST_CASES = 32, 256, 2**18  # A block is of one entry's simulations.
_SIMULATIONS_TO_ALIGN = 2000


class Cases(NamedTuple):
    """Each is one entry of one simulation. Scores are in errors from the linear guess."""

    features: Any
    runs: Any
    low: Any  # Its value's interval of scores.
    width: Any


def learn(
    key: Array, values: np.ndarray, variables: Sequence[np.ndarray], is_missing: np.ndarray
) -> Imputers:
    """Two, whose networks learn from different halves. Their disagreement shows their error."""
    ranks, size = Ranks.of(values, variables), len(values)
    estimates = Estimates.fit(ranks, values, variables, is_missing)
    values = estimates.added_to(values)
    added = list(np.arange(size, len(values)).reshape(-1, 1, 1))
    ranks = Ranks(np.vstack([ranks.quantiles, Ranks.of(values, added).quantiles]))
    parts = ranks, values, [*variables, *added], np.pad(is_missing, (0, len(added)))
    return Imputers(estimates, _halves(key, *parts, size))


def _halves(
    key: Array,
    ranks: Ranks,
    values: np.ndarray,
    variables: Sequence[np.ndarray],
    is_missing: np.ndarray,
    size: int,
) -> list[Imputer]:
    """The first `size` entries are the simulator's own, and a rule may lean only on those."""
    rng = random.generator(key)
    scores = np.asarray(scores_of(ranks, owners(variables), values))
    some = enough_of(values)
    anchors = anchors_of(variables, scores[:, :_SIMULATIONS_TO_ALIGN])
    turns = turns_of(variables, anchors, is_missing)
    linear = Linear.fit(scores[:, some], turns, np.flatnonzero(is_missing))
    rules = Rules.find(values[:, some], np.where(np.arange(len(turns)) < size, turns, len(turns)))
    context = jax.device_put(Context.of(ranks, variables, anchors, turns, linear))
    drawn = [x[is_missing[x] & ~rules.is_sum[x]] for x in variables]
    # Every entry needs a network, though an exact sum makes no use of it.
    drawn = [x for x in drawn if len(x)] or [np.flatnonzero(is_missing)]
    runs, which = np.zeros((2, len(values)), np.int32)
    for place, entries in enumerate(drawn):
        cases_for_each = min(values.shape[1] / 2, _MOST_CASES / len(entries))
        runs[entries] = np.arange(len(entries)) * min(cases_for_each / _CASES_IN_A_RUN, 1)
        which[entries] = place
    imputers, ranges = [], np.stack([values.min(axis=1), values.max(axis=1)], axis=1)
    for half in np.array_split(np.arange(values.shape[1]), 2):
        table = jax.device_put((values[:, half], scores[:, half]))
        fitted = [_fit(key, rng, context, table, x, runs, len(drawn)) for x in drawn]
        stacked = jax.tree.map(lambda *xs: np.stack(xs), *fitted)
        imputers.append(Imputer(context, rules, ranges, runs, which, *stacked))
    return imputers


def _fit(
    key: Array,
    rng: np.random.Generator,
    context: Context,
    table: tuple[Array, Array],
    entries: np.ndarray,
    runs: np.ndarray,
    num_networks: int,
) -> tuple[Inputs, Network]:
    """The network of one variable's missing entries."""
    starts = np.arange(0, table[0].shape[1] - _BLOCK + 1, _BLOCK)
    blocks = np.stack(np.meshgrid(entries, starts), axis=-1).reshape(-1, 2).astype(np.int32)
    blocks = rng.permutation(blocks)[: _MOST_CASES // _BLOCK]
    inputs, parts, count = None, [], len(blocks) * _BLOCK
    for first in range(0, len(blocks), _BLOCKS_AT_ONCE):
        chosen = np.resize(blocks[first : first + _BLOCKS_AT_ONCE], (_BLOCKS_AT_ONCE, 2))
        cases = _cases(context, *table, runs, chosen)
        inputs = inputs or _inputs_for(jax.device_get(cases))
        parts.append(cases._replace(features=_read(inputs, cases.features)))
    assert inputs is not None
    # One size for all variables, so that they compile once.
    most = min(_MOST_CASES, len(starts) * _BLOCK * int(np.sum(context.turns >= 0)))
    order = np.resize(rng.permutation(count), most)
    cases = jax.tree.map(lambda *xs: np.concatenate(xs)[order], *parts)
    network = Network.untrained(rng, len(inputs.chosen), len(context.turns))
    steps = min(6 * math.sqrt(count), _MOST_STEPS * min(1, math.sqrt(3 / num_networks)))
    numbers = np.array([count, steps, rng.integers(2**31)], np.int32)
    network = jax.tree.map(lambda x: x.astype(table[0].dtype), network)
    return inputs, jax.device_get(_trained(key, network, cases, numbers))


@compiled(effort=1)
def _cases(context: Context, values: Array, scores: Array, runs: Array, blocks: Array) -> Cases:
    def of(block: Array) -> Cases:
        entry, start = block
        own = [jax.lax.dynamic_slice_in_dim(x, start, _BLOCK, axis=1) for x in (values, scores)]
        guess, error = context.guess(entry, own[1])
        low, high = context.ranks.interval(context.variable[entry], own[0][entry])
        features, run = context.features(entry, *own).T, jnp.full(_BLOCK, runs[entry])
        return Cases(features, run, (low - guess) / error, (high - low) / error)

    with linalg.exact_matmul():
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(of, blocks))


@compiled(effort=1)
def _read(inputs: Inputs, features: Array) -> Array:
    return inputs(features.T).T


def _inputs_for(cases: Cases) -> Inputs:
    """The features that vary and are no copies; of too many, those that tell most."""
    features = cases.features.astype(float)
    mean, sd = features.mean(axis=0), features.std(axis=0)
    is_useful = np.zeros(len(sd), bool)
    is_useful[np.unique(features[::8], axis=1, return_index=True)[1]] = True
    is_useful &= sd > 1e-5 * (1 + np.abs(mean))
    unit = np.where(is_useful, sd, np.inf)
    left = np.tanh((cases.low + cases.width / 2) / 2)
    targets = np.stack([left, np.abs(left), features[:, 0]])  # The first feature is the guess.
    targets = (targets - targets.mean(axis=1)[:, None]) / (targets.std(axis=1)[:, None] + 1e-12)
    ties = np.abs(targets @ ((features - mean) / unit)) * np.array([[1], [1], [0.1]])
    chosen = np.sort(np.argsort(-ties.max(axis=0), kind="stable")[:_MOST_INPUTS])
    real = cases.features.dtype
    return Inputs(chosen.astype(np.int32), mean[chosen].astype(real), unit[chosen].astype(real))


@compiled()
def _trained(key: Array, network: Network, cases: Cases, numbers: Array) -> Network:
    def losses(network: Network, batch: Cases) -> Array:
        return -network(batch.features.T, batch.runs).log_mass(batch.low, batch.width)

    (count, steps, seed), hidden = numbers, [(_DECAY, 0)] * len(network.perceptron.hidden)
    decay = Network(_GATE_DECAY, _DECAY, Perceptron(hidden, (_DECAY, 0), _DECAY))
    with linalg.exact_matmul():
        parts = network, cases, count, steps, _RECIPE, decay
        return training.train(random.fold(key, seed), losses, *parts)[0]
