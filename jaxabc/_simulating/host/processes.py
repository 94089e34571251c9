"""A process pool that outlives its workers.

One death breaks a `ProcessPoolExecutor` for good, loky's too, and fails every call in it. So each
process here is a pool of its own, which is replaced alone.
"""

import collections
import contextlib
import inspect
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any

from jaxabc._model.host import HostSimulator
from jaxabc._simulating.host import worker

_GRACE = 1  # Seconds for a call to notice its timeout, before its process is killed.
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
_environment = threading.RLock()


@contextlib.contextmanager
def off_the_accelerator() -> Iterator[None]:
    """A process that starts now keeps its JAX on the CPU. Else each would claim most of a GPU."""
    with _environment:
        before, os.environ["JAX_PLATFORMS"] = os.environ.get("JAX_PLATFORMS"), "cpu"
        try:
            yield
        finally:
            del os.environ["JAX_PLATFORMS"]
            os.environ.update({} if before is None else {"JAX_PLATFORMS": before})


def is_process_pool(executor: Any) -> bool:
    return _pool_class(executor) is not None


def _pool_class(executor: Any) -> Any:
    """Python's, loky's, or that of the copy of loky in joblib."""
    kinds = reversed(type(executor).__mro__)
    return next((cls for cls in kinds if cls.__name__ == "ProcessPoolExecutor"), None)


class SeparateProcesses:
    """As many as the simulator's own pool has, and started in the same way."""

    def __init__(self, simulator: HostSimulator):
        cls, held = _pool_class(simulator.executor), vars(simulator.executor)
        # No pool says in public how it was made, but each keeps its arguments under their names.
        options = {x: held[f"_{x}"] for x in inspect.signature(cls).parameters if f"_{x}" in held}
        self._simulator, self._threads = simulator, ThreadPoolExecutor(options.pop("max_workers"))
        self._most_calls = options.pop("max_tasks_per_child", None)  # A call here is two tasks.
        self._new = partial(cls, 1, **options)
        self._pools: dict[int, Any] = {}  # By the thread that waits for each.
        self._calls: collections.Counter[int] = collections.Counter()
        self._lock, self._is_closed = threading.Lock(), False

    def submit(self, *task: Any) -> Future[Any]:
        """`worker.serve`, and its arguments."""
        return self._threads.submit(self._run, *task)

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        with self._lock:
            self._is_closed = True
        for thread in list(self._pools):
            self._kill(thread)

    def _run(self, serve: Callable[..., Any], job: Any, summary: Any, *rest: Any) -> Any:
        (*call, how), thread, timeout = rest, threading.get_ident(), self._simulator.timeout
        if self._calls[thread] == self._most_calls:
            self._kill(thread)
        with self._lock:
            if self._is_closed:
                raise BrokenExecutor
            if thread not in self._pools:
                self._pools[thread], self._calls[thread] = self._new(), 0
            self._calls[thread] += 1
            submit = partial(self._pools[thread].submit, serve, job, summary, *call)
        with off_the_accelerator():
            started = submit({"repeats": 0})
        started.result()  # Starting and importing are no part of a call's time.
        future = submit(how)
        limit = timeout and timeout * how.get("repeats", 1) + how.get("pause", 0) + _GRACE
        try:
            error = future.exception(limit)
        except TimeoutError:
            self._kill(thread)
            return [worker.timed_out(timeout)]
        if isinstance(error, BrokenExecutor):
            self._kill(thread)
            if self._simulator.on_error == "reject":
                return [worker.DIED]
        return future.result()

    def _kill(self, thread: int) -> None:
        if (pool := self._pools.pop(thread, None)) is not None:
            for pid in list(pool._processes):
                with contextlib.suppress(OSError):  # It has died already.
                    os.kill(pid, _KILL)
            pool.shutdown()
