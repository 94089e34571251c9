"""A trained summary: the score of a learned likelihood of the data's rows.

The score is the gradient of the log likelihood in the parameters. Near the point where it is taken,
it holds all that the data tell of them. Small errors of the network add up over the rows, which
would spoil a likelihood, and only shift a summary.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg, rows, weighted
from jaxabc._numerics.layout import static
from jaxabc._numerics.scales import tame
from jaxabc._numerics.training import Recipe, train
from jaxabc._summaries import row_network
from jaxabc._summaries.protocol import Examples
from jaxabc._summaries.row_network import ATOMS, Rows, Weights
from jaxabc._summaries.scaling import Scaling
from jaxabc._summaries.structure import View

_MOST_CHANNELS, _LEAST_SHARE = 12, 0.03  # Of a channel's values, for an atom.
_WINDOW, _WINDOWS = 256, 16  # Rows that training takes at a time, from so many places.
_ENTRIES_IN_A_BATCH, _RATE = 3000, 0.02
_ROWS_TO_JUDGE, _LEAST_GAIN, _FEW_PARAMETERS = 1024, 0.03, 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Score:
    """From flat data to the score at two points, one sd to either side of the examples' centre.

    Their difference shows how much a data set tells, which varies by chance.
    """

    places: Any  # (channels, rows)
    atoms: Any  # (channels, ATOMS), with NaN for those that a channel lacks
    scaling: Scaling  # Of the channels.
    weights: Weights
    lags: tuple[int, ...] = static()
    num_parameters: int = static()

    @classmethod
    def untrained(cls, view: View, observed: np.ndarray, d: int) -> "Score":
        places = view.places[:_MOST_CHANNELS]
        atoms = np.full((len(places), ATOMS), np.nan, observed.dtype)
        for own, column in zip(atoms, observed[places], strict=True):
            values, counts = np.unique(column, return_counts=True)
            common = np.argsort(-counts)[: np.sum(counts >= max(_LEAST_SHARE * len(column), 2))]
            own[: len(common)] = values[common[:ATOMS]]
        ones = np.ones(len(places), observed.dtype)
        weights = row_network.initial(len(places), view.lags, d, observed.dtype)
        return cls(places, atoms, Scaling(-ones, ones, ones), weights, view.lags, d)

    def __call__(self, data: Array) -> Array:
        return self.of_many(data[None])[0]

    def of_many(self, data: Array) -> Array:
        """The change between the two points in the log likelihood and in the score; its mean."""
        n, d = len(data), self.num_parameters

        def at(coordinate: Array) -> tuple[Array, Array]:
            of_points = partial(self.log_likelihood, data[:, self.places])
            values, backwards = jax.vjp(of_points, jnp.full((n, d), coordinate))
            return values, backwards(jnp.ones(n))[0]

        values, scores = jax.lax.map(at, jnp.array([-1.0, 1.0]) / d**0.5)
        found = values[1] - values[0], scores[1] - scores[0], scores.mean(axis=0)
        return jnp.nan_to_num(jnp.column_stack(found))

    def log_likelihood(self, values: Array, points: Array) -> Array:
        """Of data sets of shape (channels, rows), each at its own whitened point."""
        scaled = 2 * jnp.arcsinh(self.scaling(values.mT) / 2).T
        are_atoms = values.transpose(1, 2, 0)[:, None] == self.atoms[:, :, None, None]
        given = Rows(scaled, are_atoms.astype(scaled.dtype))
        return row_network.log_likelihood(self.weights, given, points.T, self.lags)


@compiled(effort=1)
def fit(key: Array, score: Score, examples: Examples, steps: Array, limit: Array | None) -> Score:
    """To the examples of the heaviest mode, going on from the weights that it has."""
    (channels, length), near = score.places.shape, len(examples.targets)
    points = examples.targets[:, : score.num_parameters]
    is_used = examples.is_training[:near] & points.any(axis=1)
    chosen = rows.cycled(is_used, near)
    sample = examples.data[chosen[:64]][:, score.places[:, :: -(-length // 64)]]
    lowest = examples.data.observed[score.places].min(axis=1)
    score = dataclasses.replace(score, scaling=Scaling.of(sample.mT.reshape(-1, channels), lowest))

    window = min(length, max(_WINDOW, 8 * max(score.lags, default=0)))
    starts = np.linspace(0, length - window, min(-(-length // window), _WINDOWS)).astype(int)
    places = jnp.stack([score.places[:, start : start + window] for start in starts])

    def losses(weights: Weights, numbers: Array) -> Array:
        own, part = chosen[numbers // len(starts)], places[numbers % len(starts)]
        values = jax.vmap(lambda data, at: data[at])(examples.data[own], part)
        trial = dataclasses.replace(score, weights=weights)
        return -trial.log_likelihood(values, points[own]) / window

    batch = 8 * max(_ENTRIES_IN_A_BATCH // (8 * channels * window), 1)
    cases = jnp.arange(near * len(starts)), is_used.sum() * len(starts)
    recipe = Recipe(batch, _RATE, most_held=8 * batch, checks=8)
    with linalg.exact_matmul():
        weights, _ = train(key, losses, score.weights, *cases, steps, recipe, limit=limit)
    return dataclasses.replace(score, weights=weights)


@compiled(effort=1)
def columns(score: Score, examples: Examples, most: Array) -> list[Array]:
    """For the first so many examples: what shows the likelihood's shape, and the score."""
    places = jnp.arange(examples.data.shape[0])
    size = rows.block_size(len(places), 32 * score.places.size, 8)
    is_wanted = examples.is_wanted & (places < most)
    with linalg.exact_matmul():
        found = rows.map_rows(lambda x: score.of_many(examples.data[x]), is_wanted, size, places)
    return jnp.split(found, [score.num_parameters + 1], axis=1)


def pays(score: Score, examples: Examples, summaries: Array) -> bool:
    """Whether it predicts some parameter clearly better than the examples' `summaries` alone."""
    own = columns(score, examples, np.int32(_ROWS_TO_JUDGE))
    return bool(jax.device_get(_pays(own, examples, summaries)))


@compiled(effort=0)
def _pays(own: list[Array], examples: Examples, summaries: Array) -> Array:
    rows = slice(min(_ROWS_TO_JUDGE, len(examples.targets)))
    mask, targets = examples.is_training[rows], examples.targets[rows, : own[1].shape[1]]
    weights = mask / mask.sum()

    def errors(x: Array) -> Array:
        location, scale = weighted.location_and_scale(x, weights)
        x = tame((x - location) / scale)
        left = weighted.std(targets - x @ linalg.regression(x, targets, weights), weights) ** 2
        return left / (mask.sum() - x.any(axis=0).sum())

    with linalg.exact_matmul():
        gains = errors(summaries[rows]) / errors(jnp.hstack([summaries, *own])[rows])
    # The network has seen the examples, which flatters it by more the fewer they are.
    least = _LEAST_GAIN + 50 / examples.is_training.sum()
    # With many parameters the score also takes the room of other predictions in the summary.
    return gains.max() > 1 + least * max(targets.shape[1] / _FEW_PARAMETERS, 1) ** 2
