"""How `infer` spends its budget."""

import math
from typing import NamedTuple

from jaxabc._neural.proposing import Change
from jaxabc._numerics.batching import divisor_near, padded_size
from jaxabc._simulating.backend import Backend

_MOST_CHECKED = 1000
_LEAST_TO_SETTLE = 4000  # With fewer rows, a proposal may stay put for want of anything learned.


class Round(NamedTuple):
    """Rows of the table."""

    due: int  # The next lesson is from those before this.
    planned: int  # These have their points. Workers simulate the rest during that lesson.
    length: int  # That the last lesson added.


class Schedule(NamedTuple):
    batch: int
    length: int  # Of a round, until the proposal has settled.
    checked: int  # The last rows, which are held out.
    total: int  # Rows, with any that were given.
    looks_ahead: bool
    given: int = 0

    @classmethod
    def of(cls, backend: Backend, budget: int, given: int, done: int) -> "Schedule":
        """For a table that starts with `given` rows, and has `done` by now."""
        if not budget:
            return cls(1, 2048, min(given // 10, 10 * _MOST_CHECKED), given, False, given)
        rounds = divisor_near(budget, min(math.ceil(3.5 * math.log10(budget) - 4), 12))
        # Workers may be asked for half a round ahead.
        length, parts = budget // rounds, 2 if backend.model.simulator is None else 1
        batch, total = (
            backend.batch_size(length // parts),
            given + budget - backend.model.num_trials,
        )
        if parts == 1:  # A compiled simulator does whole batches only.
            total -= (total - done) % batch
        length = max(length // (parts * batch), 1) * parts * batch
        checked = min(budget // 10, _MOST_CHECKED)
        return cls(batch, length, checked, max(total, done), parts > 1, given)

    def first(self, start: int) -> Round:
        due = self._end(start + self.length, self.length)
        ahead = due + self.looks_ahead * self.length // 2
        return self._round(due, self._end(ahead, self.length), self.length)

    def after(self, last: Round, change: Change | None) -> Round:
        """A settled proposal serves twice as long. Workers run ahead unless it changes fast.

        Which rows a lesson sees thus depends on the simulations alone, and never on their timing.
        """
        has_settled = change and change.has_settled and last.due >= _LEAST_TO_SETTLE
        length = 2 * last.length if has_settled else self.length
        end = self._end(last.planned + length, length)
        if not (self.looks_ahead and change and change.is_slow):
            return self._round(end, end, length)
        if last.due < last.planned:
            return self._round(last.planned, end, length)
        return self._round(end, self._end(end + length, length), length)

    def resumed(self, stored: Round, done: int) -> Round:
        """The same, if the budget is."""
        whole = (done + padded_size(max(x - done, 0), self.batch) for x in stored[:2])
        due, planned = (min(x, self.total) for x in (stored[:2] if self.looks_ahead else whole))
        return self._round(due, planned, max(stored.length // self.length, 1) * self.length)

    def _end(self, row: int, length: int) -> int:
        """The last round is long enough to learn from, beside the rows that are held out."""
        return self.total if self.total - row < self.checked + length // 2 else row

    def _round(self, due: int, planned: int, length: int) -> Round:
        return Round(planned if planned == self.total else due, planned, length)
