"""What one round learns: a summary of the data, and the likelihood of that summary."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.likelihood import Likelihood, OneOf, fit_likelihood, one_of, standardised
from jaxabc._densities.region import Region
from jaxabc._neural import checks
from jaxabc._neural.selecting import Selection, Sizes
from jaxabc._numerics import random
from jaxabc._summaries.embedding import Encoder
from jaxabc._summaries.entries import EntryLearner
from jaxabc._summaries.features import Feature
from jaxabc._summaries.protocol import Fitted, Learner, Stage
from jaxabc._summaries.regression import RegressionLearner, Trial
from jaxabc._summaries.structure import View

# The rows for each step of training, and the fewest and the most steps.
_STEPS_TO_GUIDE, _STEPS_AT_LAST = (7, 500, 1200), (5, 1500, 10_000)
_STEPS_AGAIN = 5, 700, 1500
_STEPS_TO_CHOOSE = 2000
_MOST_ENTRIES = 24  # That a likelihood is learned for directly.


class SummaryOptions(NamedTuple):
    """What the user has said about the summaries."""

    encoder: Encoder | None = None
    kinds: Sequence[str] = ()  # The structure of each of the data's arrays, if it was stated.
    without: Sequence[Feature] = ()

    @property
    def ignored(self) -> tuple[str, ...]:
        return tuple(feature.name for feature in self.without)


class Lesson(NamedTuple):
    fitted: Fitted  # The best summary.
    own: Likelihood  # Its likelihood,
    likelihood: Likelihood | OneOf  # and the same, in a shape that does not show which was best.
    summaries: Array  # The examples', as the likelihood takes them.
    again: Callable[[Array, int, int], Likelihood | OneOf]  # From a key, and a `_part`.


def learners_for(
    observed: np.ndarray,
    views: list[View],
    d: int,
    sizes: Sizes,
    encoder: Encoder | None,
    trial: Trial,
) -> tuple[Learner, ...]:
    """The summaries worth trying for `d` parameters: entries of the data, and predictions."""
    size = len(observed)
    if size == 1 or (size <= d + 4 and not encoder):
        return (EntryLearner(size, d),)
    width = min(2 * d + 2, d + 4, max(12, d + 2))
    rows = sizes.near + sizes.outside
    regression = RegressionLearner.of(observed, views, encoder, width, d, rows, trial)
    if size > _MOST_ENTRIES < width:
        return (regression,)
    return EntryLearner(size if size <= _MOST_ENTRIES else width, d), regression


def learn(
    key: Array, learners: tuple[Learner, ...], selection: Selection, region: Region, stage: Stage
) -> tuple[tuple[Learner, ...], Lesson]:
    """Each learner's summary gets a likelihood. The one that tells most of the parameters wins."""
    fits = [learner.fit(key, selection.examples, stage) for learner in learners]
    count, used = jax.device_get((selection.size, [fitted.used for _, fitted, _ in fits]))
    _, found, refits = zip(*(x for x, width in zip(fits, used, strict=True) if width), strict=True)
    steps = _steps(count, _STEPS_AT_LAST if stage == Stage.LAST else _STEPS_TO_GUIDE)

    def fit(
        key: Array, fitted: Fitted, part: Selection, start: int, steps: int
    ) -> tuple[Likelihood, Array]:
        every, x, y, exists = _rows(key, fitted.values, part, np.array([start, count], np.int32))
        rows = x, y, exists, part.size
        return fit_likelihood(key, region, *rows, fitted.used, np.int32(steps)), every

    trial_steps, best = steps if len(found) == 1 else min(steps, _STEPS_TO_CHOOSE), 0
    trials = [fit(key, fitted, selection, 0, trial_steps) for fitted in found]
    if len(found) > 1:
        pairs = zip(trials, found, strict=True)
        scores = [checks.information(*trial, selection, x.drops_entries) for trial, x in pairs]
        best = int(np.argmax(np.nan_to_num(jax.device_get(scores), nan=-np.inf)))
    if steps > trial_steps:
        trials[best] = fit(key, found[best], selection, 0, steps)
    options = [trial[0] for trial in trials]

    def again(key: Array, start: int, size: int) -> Likelihood | OneOf:
        part = _part(selection, start, size)
        own = fit(key, refits[best](part.examples), part, start, _steps(size, _STEPS_AGAIN))[0]
        return one_of([*options[:best], own, *options[best + 1 :]], best)

    lesson = Lesson(found[best], options[best], one_of(options, best), trials[best][1], again)
    return tuple(learner for learner, _, _ in fits), lesson


def _steps(rows: int, rule: tuple[int, int, int]) -> int:
    return int(np.clip(rows // rule[0], *rule[1:]))


def _part(selection: Selection, start: int, size: int) -> Selection:
    """With `size` of the near examples for training, from `start` on and round to the first."""
    examples, count = selection.examples, int(selection.size)
    places = np.arange(examples.data.shape[0])
    is_own = (places < count) & ((places - start) % count < size)
    is_training = jax.device_get(examples.is_training) & is_own
    examples = examples._replace(
        is_training=is_training, is_wanted=is_training | (places == places[-1])
    )
    return selection._replace(
        examples=examples, size=jnp.asarray(np.array(size, selection.size.dtype))
    )


@compiled(effort=0)
def _rows(key: Array, values: Array, selection: Selection, ends: Array) -> tuple[Array, ...]:
    """All the standardised summaries; and the near examples, turned to begin at `ends[0]`."""
    examples, places = selection.examples, jnp.arange(len(selection.whitened))
    y = standardised(random.fold(key, 2**20), values, values[-1], examples.is_training)
    y = jnp.where(examples.is_wanted[:, None], y, 0)
    order = jnp.where(places < ends[1], (places + ends[0]) % ends[1], places)
    return y, selection.whitened[order], y[order], examples.is_training[order]
