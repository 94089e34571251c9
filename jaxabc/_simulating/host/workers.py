"""Calls of a host simulator: on its executor, or in turn on this thread."""

import collections
import contextlib
import math
import pickle
import queue
import time
import weakref
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc._driver.driver import Driver
from jaxabc._driver.errors import OutOfTime
from jaxabc._model.model import Model
from jaxabc._simulating.host import worker
from jaxabc._simulating.host.dask_calls import DaskCalls, is_dask
from jaxabc._simulating.host.payloads import Code, Deferred, Payload, pickled
from jaxabc._simulating.host.processes import (
    SeparateProcesses,
    is_process_pool,
    off_the_accelerator,
)

_PATIENCE = 0.05  # Seconds between looks at the clock.
_SIGNAL_DELAY = 0.25  # Seconds for which a signal may wait to be handled.
_SERVE = Code(worker.serve)

Deliver = Callable[[list[worker.Outcome]], None]  # It is called on the driver's thread.


class Call(NamedTuple):
    seed: np.ndarray
    theta: Any
    summarises: bool = False
    how: dict[str, Any] = {}  # noqa: RUF012

    def __str__(self) -> str:
        with np.printoptions(threshold=20, floatmode="unique"):
            theta = jax.tree.map(lambda x: x.tolist() if x.size <= 20 else x, self.theta)
            return f"theta={theta!r} and rng=numpy.random.default_rng({self.seed.tolist()})"


class Workers:
    """They serve one model, until the driver is closed.

    Attributes:
        first_failure: the cause of the first call that timed out or was rejected.
        failed_row: its place among the simulations.
    """

    def __init__(self, model: Model, driver: Driver):
        self._simulator, self._driver = model.simulator, driver
        simulator, args = model.simulator, () if model.args is None else (model.args,)
        options = simulator.timeout, simulator.on_error == "reject"

        def pack() -> bytes:
            user = pickled((simulator.function, args), simulator.executor)
            return pickle.dumps(Deferred(Code(worker.unpacked), Code(worker.run), user, *options))

        self._job = Payload(partial(worker.run, simulator.function, args, *options), pack)
        self._summary: Payload | None = None
        self._executor: Any = simulator.executor
        driver.callback(self._job.discard)
        if is_process_pool(self._executor) and any(options):
            self._executor = SeparateProcesses(simulator)
            driver.callback(self._executor.close)
        if is_dask(self._executor):
            self._executor = DaskCalls(simulator)
        driver.callback(self.cancel)
        driver.before_stopping.append(self.cancel)
        self._waiting: collections.deque[tuple[Call, Deliver]] = collections.deque()
        self._running: dict[Future[Any], tuple[Call, Deliver]] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._finished_at: weakref.WeakKeyDictionary[Any, float] = weakref.WeakKeyDictionary()
        self.first_failure: str | None = None
        self.failed_row = math.inf

    def summarise_with(self, summary: Callable[[Any], Any]) -> None:
        def pack() -> bytes:
            try:
                return pickled(summary, self._simulator.executor)
            except Exception:  # No worker can open this, so they return their data.
                return b"?"

        self._summary = Payload(summary, pack)
        self._driver.callback(self._summary.discard)

    def submit(self, call: Call, deliver: Deliver, carried: Any = None) -> None:
        if self._executor is None:
            self._waiting.append((call, deliver))
            return
        # A pool starts its processes as calls are submitted. But a thread that starts a program
        # fails if the environment changes at that moment.
        has_threads = isinstance(self._executor, ThreadPoolExecutor | DaskCalls)
        with contextlib.nullcontext() if has_threads else off_the_accelerator():
            future = self._executor.submit(_SERVE, *self._task(call, carried))
        self._running[future] = call, deliver
        future.add_done_callback(self._note_finished)

    def _note_finished(self, future: Future[Any]) -> None:
        self._finished_at[future] = time.monotonic()
        self._finished.put(future)

    def wait(self) -> None:
        """Delivers what finishes within a moment."""
        self._check_signals()
        self._driver.check_time()
        if isinstance(self._executor, DaskCalls):
            self._executor.check_connection()
        if self._executor is None:
            if not worker.within(self._driver.seconds_left, self._work):
                raise OutOfTime
            return
        with contextlib.suppress(queue.Empty):
            self._receive(self._finished.get(timeout=_PATIENCE))
        while not self._finished.empty():
            self._receive(self._finished.get())

    def cancel(self) -> None:
        """Delivers what has finished, and waits for nothing else."""
        running, self._running = self._running, {}
        self._waiting.clear()
        for future, (_, deliver) in reversed(running.items()):  # The queued ones first.
            with contextlib.suppress(Exception):
                if not future.cancel() and future.done() and self._is_sound(future):
                    deliver(future.result())

    def _is_sound(self, future: Future[Any]) -> bool:
        """A signal also reaches a simulator's subprocess, which then fails or leaves too little."""
        if future.exception():
            return False
        if (signals := self._driver.signals).error is None:
            return True
        is_earlier = self._finished_at.get(future, math.inf) < signals.time - _SIGNAL_DELAY
        return is_earlier and future.result()[-1][0] != worker.FAILURE

    def _check_signals(self) -> None:
        """The simulator may have caught what one raised."""
        if self._driver.signals.error is not None:
            raise self._driver.signals.error

    def _task(self, call: Call, carried: Any) -> tuple[Any, ...]:
        summary = self._summary if call.summarises else None
        return self._job, summary, carried, call.seed, call.theta, call.how

    def _work(self) -> bool:
        until = time.monotonic() + _PATIENCE
        while self._waiting and time.monotonic() < until:
            call, deliver = self._waiting.popleft()
            try:
                outcomes = worker.serve(*self._task(call, None))
            except Exception as error:
                error.add_note(self._advice(call, error))
                raise
            self._check_signals()
            deliver(outcomes or [])
        return True

    def _receive(self, future: Future[Any]) -> None:
        if future not in self._running:
            return
        call, deliver = self._running.pop(future)
        try:
            outcomes = future.result()
        except Exception as error:
            error.add_note(self._advice(call, error))
            raise
        if outcomes is None:
            self.submit(call, deliver, self._payloads())
        else:
            deliver(outcomes)

    def _payloads(self) -> Any:
        """Their contents, for a worker that cannot see the driver's files."""
        contents = tuple(x for each in (self._job, self._summary) if each for x in each.contents)
        return self._executor.share(contents) if isinstance(self._executor, DaskCalls) else contents

    def _advice(self, call: Call, error: Exception) -> str:
        if isinstance(error, BrokenExecutor):
            return (
                f"A worker died, perhaps at {call}. If the simulator crashes now and then, give "
                'HostSimulator on_error="reject" and a new process pool or a Dask cluster. '
                "If no worker can start, put the script's work under "
                '`if __name__ == "__main__":`, and make a new pool.'
            )
        return (
            f"The simulation had {call}. Mend the simulator, or count such calls as failed with "
            'HostSimulator(..., on_error="reject").'
        )
