"""One run of `infer`: rounds of simulating, learning and proposing."""

import jax
import numpy as np
from jax import Array

from jaxabc._compiling import memory
from jaxabc._driver.driver import Counts
from jaxabc._driver.errors import RunError, with_cause
from jaxabc._driver.reasons import StopReason
from jaxabc._driver.signals import uninterrupted
from jaxabc._findings import finding
from jaxabc._neural import diagnosing, misfit, steps
from jaxabc._neural.learning import SummaryOptions, learners_for
from jaxabc._neural.record import Checkpoint, InferRecord
from jaxabc._neural.schedule import Round, Schedule
from jaxabc._neural.selecting import Selection, Sizes
from jaxabc._results.posterior import Posterior
from jaxabc._results.prior_limits import prior_findings
from jaxabc._results.records import Origin, Outcome
from jaxabc._results.roles import Roles
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.stored import UsersTable
from jaxabc._simulating.table import Filler, Table
from jaxabc._summaries import features, structure
from jaxabc._summaries.protocol import Learner
from jaxabc._summaries.regression import Trial

_NARROWING = 8  # A region of a table keeps at least one in so many of the last one's rows.
_MOST_MOVES = 5


class InferRun:
    def __init__(
        self,
        key: Array,
        backend: Backend,
        budget: int,
        earlier: UsersTable | Checkpoint | None = None,
        options: SummaryOptions | None = None,
        guide: np.ndarray | None = None,
    ):
        model, observed = backend.model, backend.observed
        assert observed is not None
        self._model, self._observed, self._driver = model, observed, backend.driver
        self._has_budget, probe = budget > 0, None
        self._findings = [*model.findings, *observed.findings]
        self._findings += earlier.findings if isinstance(earlier, UsersTable) else []
        space, real, entries = model.prior.space, observed.summaries.dtype, observed.size
        table = (
            earlier.table
            if earlier
            else Table.of(np.zeros((0, space.size), real), np.zeros((0, entries), real))
        )
        self._given = earlier.num_given if isinstance(earlier, Checkpoint) else table.count
        self._finds_absences = not isinstance(earlier, Checkpoint) or earlier.finds_absences
        if isinstance(earlier, Checkpoint):
            probe = earlier.recognise(backend, budget)

        rows = self._given + budget
        memory.require_rows(
            rows,
            # Choosing a round's rows takes some copies of every point.
            (entries + 12 * space.size + 12) * real.itemsize,
            f"{rows:,} simulations of {entries:,} numbers",
            "Lower max_simulations, or give the model a summary.",
            on_host=model.simulator is None,
        )
        schedule = Schedule.of(backend, budget, self._given, table.count)
        sizes = Sizes.of(rows, space.size, entries)
        self._problem = problem = steps.Problem(key, space, observed.summaries, sizes, schedule)
        self._options = options or SummaryOptions()
        self._is_changed, self._trial = False, Trial()
        self._state, points = steps.start(problem, (), self._given)
        if guide is not None and earlier is None:
            self._state, points = steps.guided(problem, self._state, guide, points)
        if isinstance(earlier, Checkpoint):
            next_round = schedule.resumed(earlier.round, table.count)
            self._state = steps.State(next_round, earlier.cloud, earlier.region, ())
            self._is_changed = earlier.without != self._options.ignored
            self._trial = Trial() if self._is_changed else earlier.trial
        simulating, batch = problem.stream(steps.SIMULATING), schedule.batch
        self._filler = Filler(backend, simulating, table, points, batch, self._given, probe)
        self._estimate: steps.Estimate | None = None
        self._departure: diagnosing.Departure | None = None
        self._stopped: StopReason | None = None

    def advance(self) -> None:
        filler, total = self._filler, self._problem.schedule.total
        if filler.count == self._given > 0:
            self._from_table()
        while self._has_budget:
            due, planned, _ = self._state.round
            filler.ask(due)
            filler.ask(planned)
            filler.wait(due, total)
            self._driver.save()
            if due == total:
                break
            self._next_round()
        if self._is_changed:
            self._follow_posterior(total)
        if (learned := self._learn(total, is_last=True)) is None:
            message = (
                f"Almost all of {total:,} simulations failed, or they are too few. Call the "
                "simulator on a draw from the prior to see why."
            )
            self._estimate = None
            raise RunError(with_cause(message, self._model.first_failure))
        with self._driver.timing_training():
            self._estimate = steps.replicate(self._problem, self._state, *learned)
            self._departure = self._look_for_misfit(learned[1])
        self._report()

    def _follow_posterior(self, count: int) -> None:
        """Without a feature, the posterior may lie beyond the region that was chosen with it."""
        points = self._filler.table.points
        for _ in range(_MOST_MOVES):
            if not (learned := self._learn(count)) or not learned[0].posterior.is_uncovered:
                return
            after = steps.propose(self._problem, self._state, *learned, points)[0]
            self._state = steps.onto_rows(self._state, after, points, count)[0]

    def _look_for_misfit(self, selection: Selection) -> diagnosing.Departure | None:
        """If the model cannot produce some features, the last round is learned without them."""
        options, seen = self._options, misfit.near_and_observed(selection.examples)
        found = misfit.misfits(seen, self._observed, self._problem.space.size)
        if not (found := [x for x in found if x.feature.name not in options.ignored]):
            return None
        assert self._estimate is not None
        more = options._replace(without=[*options.without, *(x.feature for x in found)])
        trial = Trial(has_failed=_trial_of(self._estimate.learners).has_failed)
        problem, learners = self._setting(more, trial)
        state, table = self._state._replace(learners=learners), self._filler.table
        learned = steps.learn(problem, state, table, problem.schedule.total, is_last=True)
        return diagnosing.Departure(found, learned and learned[0]._replace(again=None))

    def _next_round(self) -> None:
        problem, points, last = self._problem, self._filler.table.points, self._state.round
        if (learned := self._learn(last.due)) is None:
            self._from_prior(problem.schedule.after(last, None))
        else:
            self._take(*steps.propose(problem, self._state, *learned, points))
        self._report()

    def _learn(self, count: int, is_last: bool = False) -> tuple[steps.Estimate, Selection] | None:
        if not self._state.learners:
            self._problem, learners = self._setting(self._options, self._trial)
            self._state = self._state._replace(learners=learners)
        with self._driver.timing_training():
            found = steps.learn(self._problem, self._state, self._filler.table, count, is_last)
        if found is None:
            return None
        jax.block_until_ready(found)  # An estimate counts only once it is whole.
        self._estimate = found[0]
        return found

    def _setting(
        self, options: SummaryOptions, trial: Trial
    ) -> tuple[steps.Problem, tuple[Learner, ...]]:
        """The first round's simulations show the structure of the data."""
        problem, observed = self._problem, self._observed
        count = min(self._given or problem.schedule.first(0).due, 2 * structure.SIMULATIONS)
        first = jax.device_get(self._filler.table.data[:count])
        views = structure.find_views(first, observed.shapes, options.kinds)
        without = tuple(feature.among(views) for feature in options.without)
        own = features.without(without, np.asarray(observed.summaries)[None])[0]
        parts = problem.space.size, problem.sizes, options.encoder, trial
        return problem._replace(without=without), learners_for(own, views, *parts)

    def _from_prior(self, following: Round) -> None:
        """The rows to come are from the prior, unless a round has written over them."""
        state = steps.start(self._problem, self._state.learners, self._given)[0]
        self._state = state._replace(round=following)

    def _take(self, state: steps.State, points: Array) -> None:
        with uninterrupted():
            self._state = state
            self._filler.replan(points)

    def _from_table(self) -> None:
        """Rounds on ever fewer of the given rows. Then a round follows, if there is a budget."""
        problem, points, count = self._problem, self._filler.table.points, self._given
        inside = count
        cloud, region = steps.around(np.asarray(points)[:count])
        here = Round(count, count, problem.schedule.length)
        self._state = self._state._replace(round=here, cloud=cloud, region=region)
        while learned := self._learn(count):
            after = steps.propose(problem, self._state, *learned, points)
            self._report()
            self._driver.check_time()
            wanted = points, count, inside // _NARROWING
            self._state, found = steps.onto_rows(self._state, after[0], *wanted)
            if not found < 0.7 * inside:
                return self._take(*after) if self._has_budget else None
            inside = found
        return self._from_prior(problem.schedule.first(count)) if self._has_budget else None

    def _report(self) -> None:
        counts = Counts(self._filler.count, self._filler.num_failed)
        self._driver.report(counts, lambda: f"learned from {counts.num_simulations:,} simulations")

    def stop(self, reason: StopReason) -> None:
        self._stopped = reason

    def why_no_result(self) -> str | None:
        if self._estimate is not None:
            return None
        count = self._filler.count
        return f"The first round is incomplete after {count:,} simulations. Raise max_seconds."

    def checkpoint(self) -> Checkpoint | None:
        if not self._filler.count:
            return None
        state, model = self._state, self._model
        table = self._filler.so_far(max(state.round.planned, self._filler.count))
        return Checkpoint(
            table=table,
            observed=self._observed.summaries,
            absences=self._observed.absences,
            finds_absences=self._finds_absences,
            probe=self._filler.probe(table),
            key_kind=model.key_kind,
            round=state.round,
            cloud=np.asarray(state.cloud),
            region=jax.device_get(state.region),
            trial=_trial_of(state.learners) if state.learners else self._trial,
            without=self._options.ignored,
            num_given=self._given,
            num_failed_trials=model.num_failed_trials,
            first_failure=model.first_failure,
        )

    def result(self) -> Posterior:
        estimate, checkpoint, observed = self._estimate, self.checkpoint(), self._observed
        assert estimate is not None and checkpoint is not None
        found = self._findings + diagnosing.findings(
            estimate, self._departure, checkpoint, observed, self._model.prior, self._has_budget
        )
        found += prior_findings(self._model.prior, *estimate.posterior.pool[:2])
        if self._stopped is not None:
            rough = "The posterior is rough and unchecked."
            found.insert(0, finding("stopped_early", rough, self._stopped.message))
        summary, used = jax.device_get((estimate.fitted.summary, estimate.fitted.used))
        record = InferRecord(
            checkpoint,
            found,
            summary.first(used),
            self._model.source.summary,
            observed,
            estimate.replicates,
            self._problem.without,
            observed.layout,
        )
        pool, reason = estimate.posterior.pool, self._stopped or StopReason.MAX_SIMULATIONS
        finished = int(checkpoint.table.is_done.sum())  # With those that came out of turn.
        counts = finished + self._model.num_trials, checkpoint.num_failed
        outcome = Outcome.of(counts, reason, found, record, pool.points)
        origin = Origin("infer", observed.names, roles=Roles.of(self._model.prior.atlas))
        rest = observed.shown(observed.summaries), outcome, origin, record
        return Posterior.of(self._model.prior, pool, estimate.likelihood, *rest)


def _trial_of(learners: tuple[Learner, ...]) -> Trial:
    return getattr(learners[-1], "trial", Trial())
