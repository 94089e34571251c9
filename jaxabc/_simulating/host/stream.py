"""Numbered simulations of a host simulator, which are submitted in order and finish in any."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxabc._model import host_simulation
from jaxabc._model.observed import Observed
from jaxabc._model.probe import HOST_PROBE_SIZE
from jaxabc._model.traced import TracedModel
from jaxabc._simulating.host import worker
from jaxabc._simulating.host.workers import Call

Chunks = dict[int, np.ndarray]  # Finished rows, by the number of the first.


class Stream:
    """No call depends on the executor or on timing, so no outcome does.

    Args:
        observed: gives the order of the flat summaries. Without it, rows are the data as objects.
        draw: from a block's number to the key data and the leaves of the parameters of its `size`
            rows; or to None, which ends the stream.
        finished: rows that need no call. Finished calls are added, and the caller removes them.
        span: from a row, how many `num_calls` vectorised calls are to cover. By default a block.
    """

    def __init__(
        self,
        model: TracedModel,
        observed: Observed | None,
        draw: Callable[[int], tuple[Any, list[Any]] | None],
        size: int,
        rows: range,
        finished: Chunks,
        span: Callable[[int], float] | None = None,
    ):
        self._model, self._observed, self._draw, self._size = model, observed, draw, size
        self._simulator, self._workers = model.source.simulator, model.workers
        self.submitted, self.end, self.finished = rows.start, rows.stop, finished
        self._known = set(finished)
        self._span = span or (lambda _: size)
        self._block: Any = (-1,)
        self._may_fail_first = not self._workers.first_failure

    def submit(self, needed: int, allowed: int = 0) -> None:
        """The calls that have a row below `needed`, or no row from `allowed` on."""
        while (start := self.submitted) < self.end:
            stop = min(self._end_of_call(start), self.end)
            if start >= needed and stop > allowed:
                return
            if (block := start // self._size) != self._block[0]:
                if (drawn := self._draw(block)) is None:
                    self.end = start
                    return
                self._block = block, np.asarray(drawn[0]), self._model.prior.host_leaves(drawn[1])
            self._call(start, stop)
            self.submitted = stop

    def _end_of_call(self, start: int) -> int:
        if not self._simulator.vectorised:
            return start + 1
        # A block begins with a short call, which a resumed run can repeat.
        each, lane = math.ceil(self._span(start) / self._simulator.num_calls), start % self._size
        end = HOST_PROBE_SIZE if lane < HOST_PROBE_SIZE else lane + each
        return start - lane + min(end, self._size)

    def _call(self, start: int, stop: int) -> None:
        if self._known and (known := self._known.intersection(range(start, stop))):
            if len(known) == stop - start:
                return
            for row in known:  # The calls were split in another way then.
                del self.finished[row]
        (_, seeds, leaves), lane = self._block, start % self._size
        rows = slice(lane, lane + stop - start) if self._simulator.vectorised else lane
        theta = self._model.prior.layout.unflatten([x[rows] for x in leaves])
        call = Call(seeds[lane], theta, summarises=self._observed is not None)
        self._workers.submit(call, partial(self._deliver, call, start, stop))

    def _deliver(self, call: Call, start: int, stop: int, outcomes: list[worker.Outcome]) -> None:
        [(kind, value)], count, observed = outcomes, stop - start, self._observed
        source, form = self._model.source, self._model.form
        rows: Any
        if kind == worker.FAILURE:
            if self._may_fail_first and start < self._workers.failed_row:
                self._workers.failed_row, self._workers.first_failure = start, f"{value}, at {call}"
            rows = np.full((count, observed.size), np.nan) if observed else [None] * count
        elif observed is None:
            rows = host_simulation.rows_of(value, count, form) if form.is_batched else [value]
        elif kind == worker.DATA:
            rows = host_simulation.flat_data(source.summary, observed, form, value, count)
        else:
            rows = host_simulation.flat_summaries(observed, form, value, count)
        self.finished[start] = rows if observed else np.fromiter(rows, object, count)


def as_rows(chunks: Chunks) -> Chunks:
    """With one row in each."""
    return {start + i: x[i : i + 1] for start, x in chunks.items() for i in range(len(x))}
