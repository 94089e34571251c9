"""What one round learns: a summary of the data, and the likelihood of that summary."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._inference.reach import Reach, bounded
from jaxabc._inference.tiles import cross_likelihoods
from jaxabc._learning import embedding
from jaxabc._learning.blocks import in_blocks
from jaxabc._learning.candidates import candidates
from jaxabc._learning.embedding import Encoder
from jaxabc._learning.likelihood import Likelihood, fit_likelihood
from jaxabc._learning.pooling import Pooling
from jaxabc._learning.region import Region
from jaxabc._learning.regression import Candidate, Rows, pooled
from jaxabc._model.space import Space
from jaxabc._numerics import linalg, random
from jaxabc._numerics.layout import Layout
from jaxabc._numerics.scales import middle, tame

_ROWS_TO_GUIDE, _MOST_ROWS = 8192, 65_536
_NUMBERS_TO_GUIDE, _MOST_NUMBERS, _ROWS_OUTSIDE = 2**24, 2**27, 2048
_STEPS_TO_GUIDE, _STEPS_AT_LAST = (500, 800), (1500, 10_000)  # The fewest and the most.
_STEPS_TO_CHOOSE = 2000
_RIVALS = 256
_LEAST_CAPACITY = 4096  # Small budgets then share their compiled code.


class Guide(NamedTuple):
    candidate: Candidate
    likelihood: Likelihood
    reach: Reach

    def standardised(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Further summaries, as the likelihood takes them."""
        both = np.vstack([self.candidate.values, values])
        return _standardised(both, self.candidate, rng)[-len(values) :]


class Learner:
    """It keeps what later rounds can use again: pooled statistics, and an embedding's weights."""

    def __init__(
        self,
        space: Space,
        observed: np.ndarray,
        layout: Layout,
        budget: int,
        encoder: Encoder | None,
    ):
        self._space, self._observed = space, observed
        self._pooling = Pooling.around(observed, layout.shapes)
        self._encoders = [encoder, encoder] if encoder else []
        self._most_rows = min(budget, _MOST_ROWS, _MOST_NUMBERS // len(observed))
        self.rows_to_guide = min(_ROWS_TO_GUIDE, _NUMBERS_TO_GUIDE // len(observed))
        width = pooled(self._pooling, observed[None]).shape[1]
        self._pooled = np.empty((budget, width), observed.dtype)
        self._is_pooled = np.zeros(budget, bool)

    def learn(
        self, key: Array, points: np.ndarray, data: np.ndarray, region: Region, is_last: bool
    ) -> Guide:
        """From the latest simulations in the region.

        The model is of summaries given parameters, so it does not matter which round proposed them.
        """
        is_inside = region.depth(points, np) <= 1
        most = self._most_rows if is_last else self.rows_to_guide
        inside = random.generator(key).permutation(np.flatnonzero(is_inside)[-most:])
        reach = Reach.of(self._observed, near := data[inside], is_last)
        good = inside[exists := reach.holds(near)]
        near = bounded(near if exists.all() else near[exists])
        if (is_new := ~self._is_pooled[good]).any():
            self._pooled[good[is_new]] = pooled(self._pooling, near, np.flatnonzero(is_new))
            self._is_pooled[good] = True
        leaves = in_blocks(self._space, points[good], method="parameters")
        natural = bounded(np.hstack([x.reshape(len(x), -1) for x in leaves], dtype=points.dtype))
        rows = Rows(near, self._pooled[good], region.whiten(points[good], np), natural, good % 2)
        outside = np.flatnonzero(~is_inside)
        far = data[outside[:: len(outside) // min(_ROWS_OUTSIDE, most // 2) + 1]]
        far = far[np.isfinite(far).all(axis=1)]
        found = candidates(
            self._pooling, self._observed, rows, far, points.shape[1], self._embed(key, rows)
        )
        steps = int(np.clip(len(inside) // 5, *(_STEPS_AT_LAST if is_last else _STEPS_TO_GUIDE)))
        capacity = max(self._most_rows, _LEAST_CAPACITY)
        return _best(key, found, reach, region, points[inside], exists, capacity, steps)

    def _embed(self, key: Array, rows: Rows) -> list[Any]:
        """One for each fold, which never sees a row of the other."""
        trained = [
            embedding.train(key, encoder, rows.data[own], rows.targets[own])
            for fold, encoder in enumerate(self._encoders)
            for own in [rows.folds == fold]
        ]
        self._encoders = [each.encoder for each in trained]
        return trained or [None, None]


def _best(
    key: Array,
    found: list[Candidate],
    reach: Reach,
    region: Region,
    points: np.ndarray,
    exists: np.ndarray,
    capacity: int,
    steps: int,
) -> Guide:
    """The candidate that tells most of the parameters, with its likelihood."""
    rng, whitened = random.generator(key), region.whiten(points, np)

    def padded(x: np.ndarray) -> np.ndarray:
        """To the same number of rows in every round, which then compiles nothing."""
        return np.concatenate([x, np.zeros((capacity - len(x), *x.shape[1:]), x.dtype)])

    def fit(candidate: Candidate, steps: int) -> tuple[Guide, np.ndarray]:
        y = np.zeros((len(points), candidate.room), points.dtype)
        y[exists] = _standardised(candidate.values, candidate, rng)
        examples = map(padded, (whitened, y, exists))
        sizes = np.array([len(points), len(candidate.origin), steps], np.int32)
        return Guide(candidate, _fit(key, region, *examples, *sizes), reach), y

    if len(found) == 1:
        return fit(found[0], steps)[0]
    # The network trains on none of the first tenth.
    held_out = np.flatnonzero(exists[: len(points) // 10])[:_RIVALS]
    trials = [fit(candidate, min(steps, _STEPS_TO_CHOOSE)) for candidate in found]
    scores = [_information(g.likelihood, points[held_out], y[held_out]) for g, y in trials]
    if len(found[0].origin) < len(reach.observed):
        scores[0] -= 2 / np.sqrt(len(held_out) or 1)  # Leaving entries out must clearly pay.
    best = trials[int(np.argmax(np.nan_to_num(scores, nan=-np.inf)))][0]
    return best if steps <= _STEPS_TO_CHOOSE else fit(best.candidate, steps)[0]


def _standardised(values: np.ndarray, candidate: Candidate, rng: np.random.Generator) -> np.ndarray:
    """Differences from the observed summaries, of order one, with a density in every direction."""
    width = middle(candidate.values)[1]
    unit = np.where(width > 0, width, candidate.values.std(axis=0, dtype=float))
    y = (values.astype(float) - candidate.origin) / np.where(unit > 0, unit, 1)
    for column in y.T:
        levels, level_of = np.unique(column, return_inverse=True)
        if len(levels) == 1:
            column[:] = rng.normal(size=len(column))
        elif len(levels) < 0.9 * len(column):
            # Each of a few values is spread halfway to its neighbours.
            ends = np.r_[2 * levels[0] - levels[1], levels, 2 * levels[-1] - levels[-2]]
            borders = (ends[1:] + ends[:-1]) / 2
            column[:] = rng.uniform(borders[level_of], borders[level_of + 1])
    unused = rng.normal(size=(len(y), candidate.room - len(candidate.origin)))
    y = np.hstack([tame(y + 1e-3 * rng.normal(size=y.shape), np), unused])
    return y.astype(values.dtype)


def _information(likelihood: Likelihood, points: np.ndarray, y: np.ndarray) -> float:
    """How well held-out summaries pick out their own parameters (van den Oord et al. 2018)."""
    if not (count := len(y)):
        return np.nan
    table = cross_likelihoods(likelihood, points, y).astype(float)
    log_chances = np.diag(table) - np.logaddexp.reduce(table, axis=1)
    return np.maximum(log_chances + np.log(count), -5).mean()


@compiled(quickly=True)
def _fit(key: Array, region: Region, *rest: Any) -> Likelihood:
    with linalg.exact_matmul():
        return fit_likelihood(random.fold(key, 0), region, *rest)
