"""Fitting the likelihood of one row to simulated rows."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.columns import CATEGORIES, MOST_CATEGORIES, Column, Warp
from jaxabc._densities.row_likelihood import Inputs, Perceptron, RowLikelihood
from jaxabc._numerics import linalg, random, training
from jaxabc._rows.rows import Rows

_RECIPE = training.Recipe(batch=1024, rate=1e-2, most_held=2**15, checks=10, is_deep=True)
_ROWS_FOR_A_STEP, _STEPS, _DECAY = 100, (1500, 40_000), 0.01
_WIDTH, _ROWS_TO_SURVEY = 32, 2**17
# How often an outcome is hidden from those after it: if the data have gaps in it, and if not.
_HIDDEN = 0.25, 0.02


class Examples(NamedTuple):
    """Simulated rows."""

    parameters: Any  # Those that the simulator reads.
    covariates: Any
    outcomes: Any

    def take(self, rows: Any) -> "Examples":
        return Examples._make(x[rows] for x in self)


def inputs_for(parameters: np.ndarray, is_positive: np.ndarray, rows: Rows) -> Inputs:
    """For a round that simulates these parameters."""
    warp = Warp.of(parameters[:_ROWS_TO_SURVEY], is_positive)
    warped = warp(parameters[:_ROWS_TO_SURVEY]).astype(float)
    covariance = warped.T @ warped / len(warped) + 1e-8 * np.eye(warped.shape[1])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).astype(parameters.dtype)
    white = whitener @ warp(parameters).T
    columns, is_logarithmic, levels = list[int](), list[bool](), list[tuple[int, int]]()
    for place, name in enumerate(rows.names.covariates):
        seen = np.unique(rows.covariates[:, place])
        is_text, is_few = name in rows.categories, len(seen) <= MOST_CATEGORIES
        if len(seen) > 2 and (is_text or (is_few and np.all(seen % 1 == 0))):
            levels += [(place, int(x)) for x in seen]
        kinds = [False, True][: 1 + (len(seen) > 2 and seen[0] >= 0 and not is_text)]
        columns, is_logarithmic = columns + [place] * len(kinds), is_logarithmic + kinds
    covariates = Warp.of(rows.covariates[:, columns], np.array(is_logarithmic, bool))
    limits = np.stack([white.min(axis=1), white.max(axis=1)])
    return Inputs(warp, whitener, limits, covariates, tuple(columns), tuple(levels))


def learn(
    key: Array, inputs: Inputs, examples: Examples, rows: Rows, room: int, num_replicates: int
) -> list[RowLikelihood]:
    """The likelihood, and then others that are each from a share of the examples.

    With replicates it also tries other densities. A normal that does as well as a mixture is kept,
    since its tails are exact, and real data reach further into them than simulations do.

    Args:
        room: the most examples that a round of this run can have.
    """
    rng, count = random.generator(key), len(examples.outcomes)
    examples, gaps = examples.take(rng.permutation(count)), np.isnan(rows.outcomes).mean(axis=0)
    makes_nan = (gaps > 0) & (np.mean(~np.isfinite(examples.outcomes), axis=0) > gaps / 10)
    chances = np.where(makes_nan, 0, np.where(gaps > 0, *_HIDDEN))
    arrays = *examples, rng.random(examples.outcomes.shape, np.float32) < chances
    table = jax.device_put([np.pad(x, [(0, room - count), (0, 0)]) for x in arrays])
    steps = int(np.clip(count // _ROWS_FOR_A_STEP, *_STEPS))
    survey = examples.take(slice(_ROWS_TO_SURVEY))
    columns: list[Column] = []
    networks: list[list[Perceptron]] = []

    def fit(column: Column, steps: int, first: int = 0, count: int = count) -> tuple[Any, Any]:
        start = _untrained(rng, inputs, columns, column)
        numbers = np.array([first, count, steps, rng.integers(2**31)], np.int32)
        parts = key, inputs, [*columns, column], start, table, numbers
        return jax.device_get(training.in_time(_trained, *parts))

    for values, observed in zip(survey.outcomes.T, rows.outcomes.T, strict=True):
        column, *others = Column.options(values, np.hstack(survey[:2]), observed)
        network, losses = fit(column, steps)
        for other in others if num_replicates else ():
            found, own = fit(other, steps if other.components > 1 else steps // 2)
            error = np.std(losses - own) / math.sqrt(min(count // 10, len(own)))
            if own.mean() < losses.mean() + 2 * error * (other.components < column.components):
                column, network, losses = other, found, own
        share, fewer = count // max(num_replicates, 1), max(steps // 3, _STEPS[0])
        again = [fit(column, fewer, k * share, share)[0] for k in range(num_replicates)]
        columns.append(column)
        networks.append([network, *again])
    tilt = np.zeros(len(inputs.whitener), inputs.whitener.dtype)
    return [
        RowLikelihood(inputs, columns, list(x), makes_nan, tilt)
        for x in zip(*networks, strict=True)
    ]


def _untrained(
    rng: np.random.Generator, inputs: Inputs, earlier: list[Column], column: Column
) -> Perceptron:
    size = len(inputs.whitener) + len(inputs.columns) + len(inputs.levels)
    size += sum(2 + x.num_atoms for x in earlier)
    width = _WIDTH * min(1 + size // 16, 4)
    sizes, bias = [size] + [width] * (2 if column.kind == CATEGORIES else 3), column.first_outputs()
    hidden = [(rng.normal(size=(width, x)) / math.sqrt(x), np.zeros(width)) for x in sizes[:-1]]
    network = Perceptron(hidden, (np.zeros((len(bias), width)), bias), np.zeros((len(bias), size)))
    return jax.tree.map(lambda x: x.astype(inputs.whitener.dtype), network)


@compiled(keep=12)
def _trained(
    key: Array,
    inputs: Inputs,
    columns: list[Column],
    network: Perceptron,
    table: list[Array],
    numbers: Array,
    limit: Array | None,
) -> tuple[Perceptron, Array]:
    """The network of the last column, and its losses on the held-out rows."""
    (*earlier, column), (first, count, steps, seed) = columns, numbers

    def losses(network: Perceptron, places: Array) -> Array:
        parameters, covariates, outcomes, is_hidden = (x[first + places] for x in table)
        given = jnp.hstack([parameters, covariates]).T
        features = [
            x.features(outcomes[:, j], given, is_hidden[:, j]) for j, x in enumerate(earlier)
        ]
        features = [inputs.white(parameters), inputs.features(covariates), *features]
        density = column.density(network(jnp.vstack(features)))
        return -column.log_prob(density, outcomes[:, len(earlier)], given)

    decay = Perceptron([(_DECAY, 0)] * len(network.hidden), (_DECAY, 0), 0)
    places, key = jnp.arange(len(table[0])), random.fold(key, seed)
    with linalg.exact_matmul():
        return training.train(key, losses, network, places, count, steps, _RECIPE, decay, limit)
