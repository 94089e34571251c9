"""Calls on the client behind a Dask executor.

The executor's own futures never finish if a result is lost with a worker as it is being fetched.
And a task costs the scheduler milliseconds, so quick calls share one.
"""

import asyncio
import contextlib
from concurrent.futures import CancelledError, Future, InvalidStateError
from typing import Any, NamedTuple

from jaxabc._model.host import HostSimulator
from jaxabc._simulating.host import worker
from jaxabc._simulating.host.payloads import Code

_MOST_ATTEMPTS = 5
_LONGEST_BUNDLE, _TASK = 1.0, 0.005  # Seconds.
_IN_TURN = Code(worker.in_turn)


class _Call(NamedTuple):
    future: Future[Any]
    task: tuple[Any, ...]  # A function and its arguments.


def is_dask(executor: Any) -> bool:
    return type(executor).__module__ == "distributed.cfexecutor"


class DaskCalls:
    """Its private methods run on the client's event loop."""

    def __init__(self, simulator: HostSimulator):
        executor: Any = simulator.executor
        self._client, self._options = executor._client, executor._kwargs | {"pure": False}
        self._loop = self._client.loop.asyncio_loop
        self._rejects = simulator.on_error == "reject"
        self._shared: dict[Any, Any] = {}
        self._waiting: list[_Call] = []
        self._sent: dict[asyncio.Task[None], list[_Call]] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._seconds: float | None = None  # A moving mean of the calls'.

    def submit(self, *task: Any) -> Future[Any]:
        call = _Call(Future(), task)
        call.future.add_done_callback(lambda _: self.wake())
        self.wake(call)
        return call.future

    def wake(self, *calls: _Call) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed with its client.
            self._loop.call_soon_threadsafe(self._wake, *calls)

    def check_connection(self) -> None:
        """Without it, no call would ever finish."""
        if self._client.status != "running":
            raise ConnectionError(
                f"The Dask client has lost its scheduler, and is {self._client.status}. Start the "
                "cluster again, and give HostSimulator the new client's executor."
            )

    def share(self, contents: tuple[tuple[str, bytes], ...]) -> Any:
        """What stands for the payloads' contents in a task, and reaches each worker once."""
        if (digests := tuple(dict(contents))) not in self._shared:
            [self._shared[digests]] = self._client.scatter([contents], broadcast=True, hash=False)
        return self._shared[digests]

    def _wake(self, *calls: _Call) -> None:
        self._waiting += calls
        self._timer = self._timer or self._loop.call_later(_TASK, self._send)

    def _send(self) -> None:
        """In bundles that balance the cost of the tasks against the wait for the last."""
        self._timer, self._waiting = None, _wanted(self._waiting)
        for task, bundle in list(self._sent.items()):
            if not _wanted(bundle):
                task.cancel()
                del self._sent[task]
        unfinished = len(self._waiting) + sum(map(len, self._sent.values()))
        seconds = self._seconds or _LONGEST_BUNDLE
        best = (unfinished * _TASK / seconds) ** 0.5
        size = max(int(min(best, _LONGEST_BUNDLE / seconds, unfinished)), 1)
        while len(self._waiting) >= size:
            self._start(self._waiting[:size])
            del self._waiting[:size]

    def _start(self, bundle: list[_Call], attempt: int = 1) -> None:
        self._sent[self._loop.create_task(self._run(bundle, attempt))] = bundle

    async def _run(self, bundle: list[_Call], attempt: int) -> None:
        try:
            tasks = [list(call.task) for call in bundle]
            timed = await self._client.submit(_IN_TURN, tasks, **self._options)
        except (Exception, SystemExit) as error:
            if len(bundle) == 1:
                return self._recover(bundle[0], error, attempt)
            timed = []
        for call, (outcomes, seconds) in zip(bundle, timed, strict=False):
            self._seconds = 0.9 * (self._seconds or seconds) + 0.1 * seconds
            _settle(call, outcomes)
        for call in _wanted(bundle[len(timed) :]):  # Alone, so that only the guilty one fails.
            self._start([call])

    def _recover(self, call: _Call, error: BaseException, attempt: int) -> None:
        from distributed import KilledWorker

        if isinstance(error, KilledWorker) and self._rejects:
            _settle(call, [worker.DIED])  # Dask has tried it on several, and replaced them.
        elif not isinstance(error, CancelledError):
            _settle(call, error)
        elif attempt == _MOST_ATTEMPTS:
            _settle(call, RuntimeError("Dask keeps cancelling a call. Is the cluster up?"))
        elif call.task[3] is not None:  # The shared contents may be lost too, so it asks anew.
            self._shared.clear()
            _settle(call, None)
        else:
            self._start([call], attempt + 1)


def _wanted(calls: list[_Call]) -> list[_Call]:
    return [call for call in calls if not call.future.done()]


def _settle(call: _Call, outcome: Any) -> None:
    has_failed = isinstance(outcome, BaseException)
    with contextlib.suppress(InvalidStateError):  # The driver has cancelled it.
        (call.future.set_exception if has_failed else call.future.set_result)(outcome)
