"""The summary for raw data: statistics, a trained score if it pays, and regressions on both."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg, rows
from jaxabc._numerics.training import in_time
from jaxabc._summaries import embedding, scores
from jaxabc._summaries.cache import Cache
from jaxabc._summaries.pooling import Pooling
from jaxabc._summaries.predicting import predict
from jaxabc._summaries.protocol import Examples, Fitted, Refit, Stage
from jaxabc._summaries.residuals import neighbours
from jaxabc._summaries.row_network import Weights
from jaxabc._summaries.scores import Score
from jaxabc._summaries.statistics import columns, fit_statistics
from jaxabc._summaries.structure import View

_MOST_SCORED = 10  # Parameters. More are seldom shared by all rows.
_SCORE_STEPS = {Stage.LATE: 500, Stage.LAST: 1000}


class Trial(NamedTuple):
    """What is known of a trained summary."""

    weights: Weights | None = None  # Once it has paid.
    has_failed: bool = False


@dataclasses.dataclass(frozen=True)
class RegressionLearner:
    """It keeps each simulation's pooled statistics, and the weights of trained summaries."""

    pooling: Pooling
    cache: Cache
    encoders: embedding.Encoder | None  # One for each fold.
    score: Score | None  # Untrained, for the largest view.
    trial: Trial
    width: int
    num_parameters: int

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        views: list[View],
        encoder: embedding.Encoder | None,
        width: int,
        d: int,
        rows: int,
        trial: Trial,
    ) -> "RegressionLearner":
        """For `d` parameters, and a table of which about so many `rows` are in use at a time."""
        pooling = Pooling.around(observed, views)
        encoders = jax.tree.map(lambda x: np.stack([x, x]), encoder)
        cache = Cache.empty(rows, sum(pooling.widths))
        score = Score.untrained(views[0], observed, d) if views and d <= _MOST_SCORED else None
        if trial.weights and not (score and _shapes(trial.weights) == _shapes(score.weights)):
            trial = Trial()  # The structure has changed since.
        return cls(jax.device_put(pooling), cache, encoders, score, trial, width, d)

    def fit(
        self, key: Array, examples: Examples, stage: Stage
    ) -> tuple["RegressionLearner", Fitted, Refit]:
        d, encoders = self.num_parameters, self.encoders
        cache, pooled = _pooled(self.cache, self.pooling, examples)
        statistics = fit_statistics(examples, self.pooling, d=d, lags=neighbours(self.pooling))
        if encoders is not None:
            trained = in_time(embedding.fit, key, encoders, examples)
            statistics = statistics._replace(embedding=trained)
            encoders = statistics.embedding.encoder  # type: ignore[union-attr]
        learner = dataclasses.replace(self, cache=cache, encoders=encoders)
        groups = columns(statistics, examples, pooled)
        regress = partial(predict, statistics, groups, d=d, width=self.width)
        if self.trial.weights is None:
            # With zeros in the score's place, the regressions are compiled once.
            zeros = [np.zeros((len(pooled), n), pooled.dtype) for n in (d + 1, d) if self.score]
            fitted = (unscored := partial(regress, zeros))(examples)
            if self.score is None or self.trial.has_failed or stage == Stage.EARLY:
                return learner, fitted, unscored
        assert self.score is not None
        score = dataclasses.replace(self.score, weights=self.trial.weights or self.score.weights)
        steps = np.int32(_SCORE_STEPS[max(stage, Stage.LATE)])
        score = in_time(scores.fit, key, score, examples, steps)
        if self.trial.weights is None and not scores.pays(score, examples, fitted.values):
            return dataclasses.replace(learner, trial=Trial(has_failed=True)), fitted, unscored
        scored = partial(regress, scores.columns(score, examples, np.int32(len(pooled))))
        fitted = (found := scored(examples))._replace(summary=found.summary._replace(score=score))
        return dataclasses.replace(learner, trial=Trial(score.weights)), fitted, scored


def _shapes(weights: Weights) -> list[tuple[int, ...]]:
    return [x.shape for x in weights]


@compiled(effort=1)
def _pooled(cache: Cache, pooling: Pooling, examples: Examples) -> tuple[Cache, Array]:
    def of(places: Array) -> Array:
        return jnp.nan_to_num(jax.vmap(pooling.__call__)(examples.data[places]))

    # The statistics take about 16 numbers for each entry.
    size = rows.block_size(examples.data.shape[0], 16 * examples.data.shape[1])
    with linalg.exact_matmul():
        return cache.look_up(examples.data.ids, examples.is_wanted, of, size)
