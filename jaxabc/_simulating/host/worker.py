"""What runs on a worker. It is sent there by value, so it imports nothing of jaxabc or JAX."""

import contextlib
import copy
import ctypes
import hashlib
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

DATA, SUMMARIES, FAILURE = "data", "summaries", "failure"
Outcome = tuple[str, Any]  # One of those, and the value or the cause.
DIED = FAILURE, "the worker died"
_PAYLOADS_KEPT = 4


class Expired(BaseException):
    """It is no Exception, so that a simulator's own handlers let it through."""


def serve(
    job: Callable[..., Any], summary: Any, carried: Any, seed: Any, theta: Any, how: dict[str, Any]
) -> list[Outcome] | None:
    """Opens the payloads and does the job. None means that one was not to be found."""
    if (run := job(carried, how.get("is_fresh"))) is None:
        return None
    try:
        if summary is not None and (summary := summary(carried)) is None:
            return None
    except Exception:  # It needs a package that is not here, so the driver summarises.
        summary = None
    return run(summary, seed, theta, how.get("repeats", 1), how.get("pause", 0))


def in_turn(tasks: list[list[Any]]) -> list[tuple[Any, float]]:
    """Each one's outcomes and seconds, up to an exception. Only the first may raise it."""
    timed: list[tuple[Any, float]] = []
    for function, *arguments in tasks:
        started = time.perf_counter()
        try:
            timed.append((function(*arguments), time.perf_counter() - started))
        except Exception:
            if not timed:
                raise
            break
    return timed


def fetch(path: str, digest: str, carried: Any, is_fresh: bool = False) -> Any:
    """A payload's value: from this process's memory, the driver's file, or the task itself."""
    opened = vars(sys).setdefault("_jaxabc_payloads", {})  # This function is new in every task.
    if path in opened and not is_fresh:
        return opened[path]
    content = dict(carried or ()).get(digest, b"")
    with contextlib.suppress(OSError), open(path, "rb") as file:
        content = content or file.read()
    if hashlib.sha256(content).hexdigest() != digest:
        return None
    # In a worker that was already running, a JAX array in it would claim most of a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    opened[path] = value = pickle.loads(content)
    for old in list(opened)[:-_PAYLOADS_KEPT]:
        opened.pop(old, None)
    return value


def either(by_name: bytes, by_value: bytes) -> Any:
    try:
        return pickle.loads(by_name)
    except AttributeError:
        return pickle.loads(by_value)


def unpacked(code: Callable[..., Any], user: bytes, *options: Any) -> Callable[..., Any]:
    return partial(code, *pickle.loads(user), *options)


def run(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    timeout: float | None,
    rejects: bool,
    summary: Any,
    seed: Any,
    theta: Any,
    repeats: int,
    pause: float,
) -> list[Outcome]:
    """The same call so many times, or until it fails."""

    def once() -> Outcome:
        own = copy.deepcopy(theta) if repeats > 1 else theta  # A simulator may change it.
        data = function(np.random.default_rng(seed), own, *args)
        return (DATA, data) if summary is None else (SUMMARIES, summary(data))

    if pause:
        time.sleep(pause)
    outcomes: list[Outcome] = []
    for _ in range(repeats):
        try:
            outcomes.append(within(timeout, once) or timed_out(timeout))
        except (Exception, SystemExit) as error:
            if not rejects:
                raise
            outcomes.append((FAILURE, f"{type(error).__name__}: {error}"[:2500]))
        if outcomes[-1][0] == FAILURE:
            break
    return outcomes


def timed_out(timeout: Any) -> Outcome:
    return FAILURE, f"timeout: no result after {timeout:g} s"


def within(seconds: float | None, function: Callable[[], Any]) -> Any:
    """`function()`, or None if it takes longer."""
    if seconds is None:
        return function()
    if threading.current_thread() is threading.main_thread() and hasattr(signal, "SIGURG"):
        return _interrupting(seconds, function)
    return _abandoning(seconds, function)


def _interrupting(seconds: float, function: Callable[[], Any]) -> Any:
    """A signal also ends a sleep or `subprocess.run`. Simulators often use SIGALRM themselves."""
    expired, is_due, is_running = Expired(), threading.Event(), True

    def ring() -> None:
        is_due.set()
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGURG)

    def handle(*details: Any) -> None:
        if callable(outer):
            outer(*details)
        if is_due.is_set() and is_running:
            raise expired

    timer, outer = threading.Timer(seconds, ring), signal.getsignal(signal.SIGURG)
    signal.signal(signal.SIGURG, handle)
    try:
        try:
            timer.start()
            return function()
        finally:
            is_running = False
    except Expired as error:
        if error is not expired:
            raise
        return None
    finally:
        timer.cancel()
        signal.signal(signal.SIGURG, outer or signal.SIG_DFL)


def _abandoning(seconds: float, function: Callable[[], Any]) -> Any:
    """A thread that is left behind ends at its next line of Python."""
    ends: list[tuple[Any, BaseException | None]] = []

    def work() -> None:
        try:
            ends.append((function(), None))
        except BaseException as error:
            ends.append((None, error))

    (thread := threading.Thread(target=work, daemon=True)).start()
    thread.join(seconds)
    if not ends:
        which, what = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(Expired)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(which, what)
        return None
    if ends[0][1] is not None:
        raise ends[0][1]
    return ends[0][0]
