"""The steps of `infer` between its simulations, as pure functions of its state.

    state, points = start(...)                 # a first round, from the prior
    estimate = learn(state, table)             # summaries, their likelihood, the posterior
    state, points = propose(state, estimate)   # the next round

All arrays stay on the device. A step reads back only the few numbers that choose its next part.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxabc._densities.likelihood import Likelihood, OneOf
from jaxabc._densities.region import MOST_MODES, Region
from jaxabc._model.drawing import prior_points, require_support
from jaxabc._model.space import Space
from jaxabc._neural import checks, learning, proposing, weighing
from jaxabc._neural.schedule import Round, Schedule
from jaxabc._neural.selecting import Selection, Sizes, select
from jaxabc._numerics import random
from jaxabc._simulating.table import Table
from jaxabc._summaries.protocol import Fitted, Learner, Stage

SIMULATING, _PROPOSING, _LEARNING, _CHECKING, _STARTING = range(5)  # Streams of keys.
_ROWS_FOR_A_MODE = 20  # In a round, for each parameter and one more.


class Problem(NamedTuple):
    """What is fixed for a run."""

    key: Array
    space: Space
    observed: Array
    sizes: Sizes
    schedule: Schedule

    def stream(self, purpose: int, number: int = 0) -> Array:
        return random.fold(random.fold(self.key, purpose), number)


class State(NamedTuple):
    round: Round
    cloud: Any  # Draws from the latest proposal,
    region: Region  # and the region around them, in which the next lesson is learned.
    learners: tuple[Learner, ...]


class Estimate(NamedTuple):
    """What a round has found."""

    fitted: Fitted
    likelihood: Likelihood | OneOf
    posterior: weighing.Weighed
    coverage: checks.Coverage | None  # Only the last round checks it.
    learners: tuple[Learner, ...]  # With what they keep for the next round.


def start(problem: Problem, learners: tuple[Learner, ...], given: int) -> tuple[State, np.ndarray]:
    """With points from the prior for the whole table. Later rounds write over them."""
    rows = problem.sizes.table + proposing.CLOUD
    drawn = prior_points(problem.stream(_STARTING), problem.space, np.int32(rows), rows=rows)
    points, has_found = jax.device_get(drawn)
    require_support(has_found)
    state = State(problem.schedule.first(given), *around(points[-proposing.CLOUD :]), learners)
    return state, points[: problem.sizes.table]


def around(points: np.ndarray) -> tuple[Any, Region]:
    """A cloud of these points, and its region."""
    cloud = jax.device_put(np.resize(points, (proposing.CLOUD, points.shape[1])))
    return cloud, proposing.region_of(cloud, np.zeros(len(cloud), np.int32))


def learn(
    problem: Problem, state: State, table: Table, count: int, is_last: bool = False
) -> tuple[Estimate, Selection] | None:
    """From the first `count` rows. None if almost all of those in the region have failed."""
    key, (_, space, observed, sizes, schedule) = problem.stream(_LEARNING, count), problem
    ends = np.array([min(count, schedule.total - schedule.checked), count], np.int32)
    selection = select(
        key, space, table, observed, state.region, ends, np.bool_(is_last), sizes=sizes
    )
    if not jax.device_get(selection.is_enough):
        return None
    # A table's first rounds are all far from the posterior, though they have all of its rows.
    is_late = count - schedule.given >= (schedule.total - schedule.given) / 4 > 0
    stage = Stage.LAST if is_last else Stage.LATE if is_late else Stage.EARLY
    learners, lesson = learning.learn(key, state.learners, selection, state.region, stage)
    likelihood, coverage = lesson.likelihood, None
    if is_last:
        trial = space, lesson.own, lesson.summaries, selection, state.cloud
        coverage = checks.coverage(problem.stream(_CHECKING), *trial)
        likelihood = likelihood._replace(power=coverage.power)
    posterior = weighing.weigh(
        problem.stream(_CHECKING, count), space, likelihood, state.cloud, is_last
    )
    return Estimate(lesson.fitted, likelihood, posterior, coverage, learners), selection


def propose(
    problem: Problem, state: State, estimate: Estimate, selection: Selection, points: Any
) -> tuple[State, Array]:
    """With the table's `points`, of which those of the next round are new."""
    space, schedule, last = problem.space, problem.schedule, state.round
    widening, drawing = (problem.stream(_PROPOSING, 2 * last.due + i) for i in (0, 1))
    widened = weighing.widen(widening, space, estimate.likelihood, state.cloud, estimate.posterior)
    most = np.clip(schedule.length // (_ROWS_FOR_A_MODE * (space.size + 1)), 1, MOST_MODES)
    seen = selection, estimate.fitted.distances, (points, np.int32(last.planned)), np.int32(most)
    proposal, change = proposing.next_proposal(estimate.posterior, widened, state.region, *seen)
    following = schedule.after(last, jax.device_get(change))
    rows = np.array([last.planned, following.planned], np.int32)
    points, cloud, modes, has_found = proposing.draw_round(drawing, space, proposal, points, rows)
    require_support(jax.device_get(has_found))
    return State(following, cloud, proposing.region_of(cloud, modes), estimate.learners), points
