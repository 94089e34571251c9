"""What one round learns: a summary of the data, and the likelihood of that summary."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.likelihood import Likelihood, OneOf, fit_likelihood, one_of, standardised
from jaxabc._densities.region import Region
from jaxabc._model.observed import Observed
from jaxabc._neural import checks
from jaxabc._neural.selecting import Selection, Sizes
from jaxabc._numerics import random
from jaxabc._summaries.embedding import Encoder
from jaxabc._summaries.entries import EntryLearner
from jaxabc._summaries.protocol import Fitted, Learner, Stage
from jaxabc._summaries.regression import RegressionLearner, Trial
from jaxabc._summaries.structure import View

# The rows for each step of training, and the fewest and the most steps.
_STEPS_TO_GUIDE, _STEPS_AT_LAST = (7, 500, 1200), (5, 1500, 10_000)
_STEPS_TO_CHOOSE = 2000
_MOST_ENTRIES = 24  # That a likelihood is learned for directly.


class Lesson(NamedTuple):
    fitted: Fitted  # The best summary.
    own: Likelihood  # Its likelihood,
    likelihood: Likelihood | OneOf  # and the same, in a shape that does not show which was best.
    summaries: Array  # The examples', as the likelihood takes them.


def learners_for(
    observed: Observed,
    views: list[View],
    d: int,
    sizes: Sizes,
    encoder: Encoder | None,
    trial: Trial,
) -> tuple[Learner, ...]:
    """The summaries worth trying for `d` parameters: entries of the data, and predictions."""
    size = observed.size
    if size == 1 or (size <= d + 4 and not encoder):
        return (EntryLearner(size, d),)
    width = min(2 * d + 2, d + 4, max(12, d + 2))
    own, rows = np.asarray(observed.summaries), sizes.near + sizes.outside
    regression = RegressionLearner.of(own, views, encoder, width, d, rows, trial)
    if size > _MOST_ENTRIES < width:
        return (regression,)
    return EntryLearner(size if size <= _MOST_ENTRIES else width, d), regression


def learn(
    key: Array, learners: tuple[Learner, ...], selection: Selection, region: Region, stage: Stage
) -> tuple[tuple[Learner, ...], Lesson]:
    """Each learner's summary gets a likelihood. The one that tells most of the parameters wins."""
    learners, found = zip(*(x.fit(key, selection.examples, stage) for x in learners), strict=True)
    count, used = jax.device_get((selection.size, [fitted.used for fitted in found]))
    found = tuple(fitted for fitted, width in zip(found, used, strict=True) if width)
    rows_a_step, *bounds = _STEPS_AT_LAST if stage == Stage.LAST else _STEPS_TO_GUIDE
    steps = int(np.clip(count // rows_a_step, *bounds))

    def fit(fitted: Fitted, steps: int) -> tuple[Likelihood, Array]:
        examples = selection.examples
        y = _standardised(key, fitted.values, examples.is_training, examples.is_wanted)
        rows = selection.whitened, y, examples.is_training, selection.size
        return fit_likelihood(key, region, *rows, fitted.used, np.int32(steps)), y

    trial_steps, best = steps if len(found) == 1 else min(steps, _STEPS_TO_CHOOSE), 0
    trials = [fit(fitted, trial_steps) for fitted in found]
    if len(found) > 1:
        pairs = zip(trials, found, strict=True)
        scores = [checks.information(*trial, selection, x.drops_entries) for trial, x in pairs]
        best = int(np.argmax(np.nan_to_num(jax.device_get(scores), nan=-np.inf)))
    if steps > trial_steps:
        trials[best] = fit(found[best], steps)
    likelihood = one_of([trial[0] for trial in trials], best)
    return learners, Lesson(found[best], trials[best][0], likelihood, trials[best][1])


@compiled(effort=0)
def _standardised(key: Array, values: Array, is_training: Array, is_wanted: Array) -> Array:
    y = standardised(random.fold(key, 2**20), values, values[-1], is_training)
    return jnp.where(is_wanted[:, None], y, 0)
