"""The steps of `infer` between its simulations, as pure functions of its state.

    state, points = start(...)                 # a first round, from the prior
    estimate = learn(state, table)             # summaries, their likelihood, the posterior
    state, points = propose(state, estimate)   # the next round

All arrays stay on the device. A step reads back only the few numbers that choose its next part.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.likelihood import Likelihood, OneOf
from jaxabc._densities.region import MOST_MODES, Region
from jaxabc._model.drawing import prior_points, require_support
from jaxabc._model.space import Space, evaluate
from jaxabc._neural import checks, learning, proposing
from jaxabc._neural.schedule import Round, Schedule
from jaxabc._neural.selecting import Selection, Sizes, select
from jaxabc._numerics import random
from jaxabc._results import weighing
from jaxabc._results.errors import Replicates
from jaxabc._simulating.table import Table
from jaxabc._summaries import features
from jaxabc._summaries.entries import Entries
from jaxabc._summaries.features import Feature
from jaxabc._summaries.protocol import Fitted, Learner, Stage

SIMULATING, _PROPOSING, _LEARNING, _CHECKING, _STARTING, _REPLICATING = range(6)  # Streams of keys.
_ROWS_FOR_A_MODE = 20  # In a round, for each parameter and one more.
_REPLICATES = 4
_LEAST_SHARE = 0.25  # Of a part's squared error: a network gains less from more rows than a mean.
# The share of the information that learned summaries lacked in the benchmarks; and how many times
# more it was with a trained summary, or with data unlike the simulations.
_LOSS, _MORE_LOSS = 0.015, 3
_LEAST_LOSS = 0.003  # For an error that all the replicates share with the whole.


class Problem(NamedTuple):
    """What is fixed for a run."""

    key: Array
    space: Space
    observed: Array
    sizes: Sizes
    schedule: Schedule
    without: tuple[Feature, ...] = ()  # They are erased from the observed data and the table's.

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
    again: Any  # The last round's `Lesson.again`.
    replicates: Replicates | None = None
    is_full: bool = False  # Whether it could not have learned from more simulations.


def start(problem: Problem, learners: tuple[Learner, ...], given: int) -> tuple[State, np.ndarray]:
    """With points from the prior for the whole table. Later rounds write over them."""
    rows = problem.sizes.table + proposing.CLOUD
    drawn = prior_points(problem.stream(_STARTING), problem.space, np.int32(rows), rows=rows)
    points, has_found = jax.device_get(drawn)
    require_support(has_found)
    state = State(problem.schedule.first(given), *around(points[-proposing.CLOUD :]), learners)
    return state, points[: problem.sizes.table]


def guided(problem: Problem, state: State, guide: Any, points: Any) -> tuple[State, np.ndarray]:
    """With a first round near these draws, in place of that from the prior."""
    proposal = proposing.around_draws(guide, _most_modes(problem))
    key = random.fold(problem.stream(_STARTING), 2**31 - 1)
    points, cloud, region = _drawn(key, problem.space, proposal, points, (0, state.round.planned))
    return State(state.round, cloud, region, state.learners), np.asarray(points)


def _most_modes(problem: Problem) -> np.int32:
    rows_for_one = _ROWS_FOR_A_MODE * (problem.space.size + 1)
    return np.int32(np.clip(problem.schedule.length // rows_for_one, 1, MOST_MODES))


def _drawn(
    key: Array, space: Space, proposal: Any, points: Any, rows: Any
) -> tuple[Any, Any, Region]:
    """The points with these rows from the proposal; a cloud of its draws; and their region."""
    drawn = proposing.draw_round(key, space, proposal, points, np.array(rows, np.int32))
    points, cloud, modes, has_found = drawn
    require_support(jax.device_get(has_found))
    return points, cloud, proposing.region_of(cloud, modes)


def around(points: np.ndarray) -> tuple[Any, Region]:
    """A cloud of these points, and its region."""
    cloud = jax.device_put(np.resize(points, (proposing.CLOUD, points.shape[1])))
    return cloud, proposing.region_of(cloud, np.zeros(len(cloud), np.int32))


def learn(
    problem: Problem, state: State, table: Table, count: int, is_last: bool = False
) -> tuple[Estimate, Selection] | None:
    """From the first `count` rows. None if almost all of those in the region have failed."""
    key, (_, space, observed, sizes, schedule, without) = problem.stream(_LEARNING, count), problem
    if without:
        table = table._replace(data=_erased(without, table.data))
        observed = _erased(without, observed[None])[0]
    ends = np.array([min(count, schedule.total - schedule.checked), count], np.int32)
    selection = select(
        key, space, table, observed, state.region, ends, np.bool_(is_last), sizes=sizes
    )
    if not jax.device_get(selection.is_enough):
        return None
    is_late = count - schedule.given >= (schedule.total - schedule.given) / 4 > 0
    stage = Stage.LAST if is_last else Stage.LATE if is_late else Stage.EARLY
    learners, lesson = learning.learn(key, state.learners, selection, state.region, stage)
    likelihood, coverage, again = lesson.likelihood, None, None
    if is_last:
        trial = space, lesson.own, lesson.summaries, selection, state.cloud
        coverage, again = checks.coverage(problem.stream(_CHECKING), *trial), lesson.again
        likelihood = likelihood._replace(power=coverage.power)
    posterior = weighing.weigh(
        problem.stream(_CHECKING, count), space, likelihood, state.cloud, is_last
    )
    return Estimate(lesson.fitted, likelihood, posterior, coverage, learners, again), selection


@compiled(effort=1)
def _erased(without: tuple[Feature, ...], data: Array) -> Array:
    return features.without(without, data, jnp)


def replicate(problem: Problem, state: State, estimate: Estimate, selection: Selection) -> Estimate:
    """Learns the last round's posterior again from parts of its simulations, to know its error.

    A part's distance from the whole shows the whole's own error (Politis and Romano 1994).
    """
    assert estimate.again is not None
    space, count, draws = problem.space, int(selection.size), []
    size = min(count // 4 * 2, problem.sizes.guiding)
    for number in range(_REPLICATES):
        key = problem.stream(_REPLICATING, number)
        likelihood = estimate.again(key, number * count // _REPLICATES // 2 * 2, size)
        likelihood = likelihood._replace(power=estimate.likelihood.power)
        points = weighing.weigh(key, space, likelihood, state.cloud, False).draws
        leaves = jax.device_get(evaluate(space, points)[0])
        draws.append(np.hstack([x.reshape(len(x), -1) for x in leaves]))
    factor = max(size / (count - size), _LEAST_SHARE) ** 0.5
    found = Replicates(np.stack(draws), np.float64(factor), np.float64(_loss(estimate.fitted)))
    return estimate._replace(again=None, replicates=found, is_full=count >= problem.sizes.most)


def _loss(fitted: Fitted) -> float:
    if isinstance(fitted.summary, Entries):
        return _LOSS if fitted.drops_entries else _LEAST_LOSS
    return _LOSS * (_MORE_LOSS if fitted.summary.score or fitted.is_misfit else 1)


def propose(
    problem: Problem, state: State, estimate: Estimate, selection: Selection, points: Any
) -> tuple[State, Array]:
    """With the table's `points`, of which those of the next round are new."""
    space, schedule, last = problem.space, problem.schedule, state.round
    widening, drawing = (problem.stream(_PROPOSING, 2 * last.due + i) for i in (0, 1))
    widened = weighing.widen(widening, space, estimate.likelihood, state.cloud, estimate.posterior)
    tried = points, np.int32(last.planned)
    seen = selection, estimate.fitted.distances, tried, _most_modes(problem)
    proposal, change = proposing.next_proposal(estimate.posterior, widened, state.region, *seen)
    following = schedule.after(last, jax.device_get(change))
    points, cloud, region = _drawn(
        drawing, space, proposal, points, (last.planned, following.planned)
    )
    return State(following, cloud, region, estimate.learners), points


def onto_rows(
    state: State, proposed: State, points: Any, count: int, least: int = 0
) -> tuple[State, int]:
    """Moves to a proposal's region with no new simulation, and counts the rows that are in it.

    The region grows until it holds enough of the first `count` points to learn from.
    """
    least = max(least, min(count, 1000 + 100 * points.shape[1]))
    wanted = np.array([count, least], np.int32)
    region, cloud, found = proposing.rows_around(proposed.region, points, *wanted)
    return state._replace(cloud=cloud, region=region, learners=proposed.learners), int(found)
