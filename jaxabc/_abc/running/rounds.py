"""The rounds of a run, queued on the device so that it need not wait for the host between them."""

from collections.abc import Iterator
from typing import NamedTuple

from jax import Array

from jaxabc._abc.engine.round import Plan, Tally
from jaxabc._abc.engine.settings import Settings
from jaxabc._abc.engine.state import Info, State
from jaxabc._abc.running import pieces
from jaxabc._abc.running.fused_route import FusedRoute, Stretch
from jaxabc._abc.running.host_route import HostRoute
from jaxabc._abc.running.pieces import Buffers, rows_of, with_rows
from jaxabc._compiling.cache import compile_together
from jaxabc._driver.driver import Driver


class _Queued(NamedTuple):
    """A round with one stretch of simulations, and its outcome if those prove enough."""

    plan: Plan
    stretch: Stretch
    after: State
    info: Info


class Rounds:
    def __init__(
        self, settings: Settings, key_data: Array, route: FusedRoute | HostRoute, driver: Driver
    ):
        self._driver = driver
        self._settings, self._key_data, self._route = settings, key_data, route
        self._spares: list[Buffers] = []

    def after(
        self, state: State, begun: tuple[Plan, Tally] | None = None
    ) -> Iterator[tuple[State, Info | None]]:
        """Each round's state, with a description if it has a new population, until one is done.

        A state's archive is overwritten once the next state has been yielded. The first round
        may have `begun` already.
        """
        self._prepare(state)
        ahead = begun and self._started(state, *begun)
        iteration, is_done = int(state.num_iterations), bool(state.stop_reason)
        while not is_done:
            self._driver.check_time()
            plan, stretch, after, info = ahead or self._queue(state)
            # Unless this round leaves the run going, the one ahead finds it done and does nothing.
            ahead = self._queue(after) if self._route.can_run_ahead else None
            tally = self._route.complete(plan, stretch)
            if tally is not stretch.tally:
                self._spares += [rows_of(ahead.after)] if ahead else []
                ahead = None
                after, info = self._finish(state, plan, tally)

            is_complete, is_done = int(after.num_iterations) > iteration, bool(after.stop_reason)
            if is_done and not is_complete:
                after = with_rows(after, rows_of(state))
            yield after, info if is_complete else None
            self._spares.append(rows_of(state))
            state, iteration = after, iteration + is_complete

    def shapes(self, state: State) -> tuple[Plan, Tally]:
        return pieces.begin.call(
            self._settings, self._key_data, state, rows_of(state)
        ).output_shapes()

    def _prepare(self, state: State) -> None:
        begin = pieces.begin.call(self._settings, self._key_data, state, rows_of(state))
        plan, tally = begin.output_shapes()
        finish = pieces.finish.call(self._settings, with_rows(state), plan, with_rows(tally))
        compile_together([begin, self._route.prepare(plan, tally), finish])
        self._begin_piece, self._finish_piece = begin.function, finish.function

    def _queue(self, state: State) -> _Queued:
        if not self._spares:
            self._spares.append(pieces.copy(rows_of(state)))
        plan, tally = self._begin_piece(self._settings, self._key_data, state, self._spares.pop())
        return self._started(state, plan, tally)

    def _started(self, state: State, plan: Plan, tally: Tally) -> _Queued:
        stretch = self._route.start(plan, tally)
        return _Queued(plan, stretch, *self._finish(state, plan, stretch.tally))

    def _finish(self, state: State, plan: Plan, tally: Tally) -> tuple[State, Info]:
        after, info = self._finish_piece(self._settings, with_rows(state), plan, with_rows(tally))
        return with_rows(after, rows_of(tally)), info
