"""Ctrl-C, and the SIGTERM with which a cluster's scheduler ends a job."""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_STOPPING = signal.SIGINT, signal.SIGTERM


class Terminated(BaseException):
    """It is no SystemExit, which a simulator may raise as a failure of its own."""


class Signals:
    """It notes when a signal ends a run, since the same one may have spoiled the calls under way.

    Attributes:
        error: what the signal raised, if one has come.
        time: when, by `time.monotonic`.
    """

    error: BaseException | None = None
    time: float

    @contextlib.contextmanager
    def watching(self, can_save: bool) -> Iterator[None]:
        """If there is a file to save to, SIGTERM raises too. The program exits afterwards."""
        handlers = _handlers()
        if can_save and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            handlers[signal.SIGTERM] = _terminate

        def handle(number: int, frame: Any) -> None:
            try:
                handlers[number](number, frame)
            except BaseException as error:
                self.error, self.time = error, time.monotonic()
                raise

        try:
            with _handling(handlers, handle):
                yield
        except Terminated as error:
            ending = SystemExit(128 + signal.SIGTERM)
            vars(ending).update(vars(error))  # The finished work.
            raise ending from None


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Holds signals back for a moment, as while an array is donated and not yet replaced."""
    handlers, held = _handlers(), list[Any]()
    with _handling(handlers, lambda *details: held.append(details)):
        yield
    for number, frame in held:
        handlers[number](number, frame)


def _terminate(*details: Any) -> None:
    raise Terminated


def _handlers() -> dict[int, Any]:
    """Those that are written in Python."""
    return {x: handler for x in _STOPPING if callable(handler := signal.getsignal(x))}


@contextlib.contextmanager
def _handling(numbers: Any, handler: Callable[..., None]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            stack.callback(signal.signal, number, signal.signal(number, handler))
        yield
