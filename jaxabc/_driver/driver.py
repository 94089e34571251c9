"""The driver of every method: its clock, its progress bar, Ctrl-C and its checkpoint."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxabc._driver.clock import Clock
from jaxabc._driver.errors import KEPT, OutOfTime, RunError, keeping
from jaxabc._driver.reasons import StopReason
from jaxabc._driver.signals import Signals, uninterrupted
from jaxabc._numerics import hardware, training

Progress = bool | Callable[[Any], Any] | None
_SECONDS_BETWEEN_SAVES = 5, 30  # The fewest and the most. Within these, saving takes 5%.


class Counts(NamedTuple):
    """What a `progress` function is told."""

    num_simulations: int
    num_failed: int


class Run(Protocol):
    """One call of a method, as the driver sees it."""

    def advance(self) -> None:
        """Takes steps until it is done. It calls the driver's `check_time` between them."""

    def checkpoint(self) -> Any:
        """What `resume=` could go on from, with a `save` method; None if there is nothing."""

    def stop(self, reason: StopReason) -> None:
        """Tells it why it was cut short."""

    def why_no_result(self) -> str | None:
        """None if it has one."""

    def result(self) -> Any: ...


class Driver(contextlib.ExitStack):
    """A context that lasts for one call.

    Args:
        devices: those of the user's mesh, if there is one.
        key: without a mesh, the call runs on this key's device if the user has put it on one.
    """

    def __init__(
        self,
        max_seconds: float | None = None,
        progress: Progress = False,
        checkpoint: Path | None = None,
        devices: tuple[Any, ...] = (),
        key: Any = None,
    ):
        super().__init__()
        if max_seconds is not None and not max_seconds > 0:
            raise ValueError(f"max_seconds is {max_seconds}. Give a positive number.")
        self.devices, self._max_seconds, self._path = devices, max_seconds, checkpoint
        is_placed = key is not None and not isinstance(key, jax.core.Tracer) and key.committed
        self.enter_context(hardware.using(devices or (list(key.devices()) if is_placed else ())))
        self._is_shared = len({device.process_index for device in devices}) > 1
        self._is_leader = not self._is_shared or jax.process_index() == 0
        if progress is None:
            is_terminal = sys.stderr is not None and sys.stderr.isatty()
            progress = is_terminal or "ipykernel" in sys.modules
        self._report = progress if callable(progress) else None
        self._bar = _progress_bar() if progress and not self._report and self._is_leader else None
        if self._bar is not None:
            self.callback(self._bar.close)
        self._clock = self.enter_context(Clock())
        self.signals = Signals()
        self.enter_context(self.signals.watching(can_save=checkpoint is not None))
        self.before_stopping: list[Callable[[], None]] = []  # They hand in finished calls.
        self._run: Run | None = None
        self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES[0]

    def drive(self, run: Run) -> Any:
        """The run's result, also after Ctrl-C or `max_seconds`. Any exception keeps its work."""
        self._run = run
        with keeping(run.checkpoint):
            try:
                run.advance()
            except BaseException as error:
                self._cut_short(run, error)
            if (message := run.why_no_result()) is not None:
                raise RunError(message)
        return run.result()

    def _cut_short(self, run: Run, error: BaseException) -> None:
        for hand_in in self.before_stopping:
            hand_in()
        self.save(run.checkpoint())
        if isinstance(error, OutOfTime):
            return run.stop(StopReason.MAX_SECONDS)
        if run.why_no_result() or not isinstance(error, Exception | KeyboardInterrupt):
            raise error
        if isinstance(error, KeyboardInterrupt):
            return run.stop(StopReason.INTERRUPTED)
        run.stop(StopReason.ERROR)
        notes = "".join(f"{note} " for note in getattr(error, "__notes__", []))
        raise RunError(f"The run failed with {error!r}. {notes}{KEPT}", run.result()) from error

    def save(self, work: Any = None) -> None:
        """Writes the checkpoint, if there is one: this work, or else the run's so far."""
        if self._path is None:
            return
        if work is None and self._run is not None:
            work = self._run.checkpoint()  # On every host, since all must make the same calls.
        if work is not None and self._is_leader:
            with uninterrupted():
                work.save(self._path)

    @property
    def seconds_left(self) -> float | None:
        return self._max_seconds and max(self._max_seconds - self._clock.seconds, 0)

    def agreed(self, value: Any) -> Any:
        """The first process's value. Hosts that went by their own clocks would fall out of step."""
        return multihost_utils.broadcast_one_to_all(np.asarray(value)) if self._is_shared else value

    def check_time(self) -> None:
        """Stops the run if its time is up, and now and then saves it."""
        if self._max_seconds and self.agreed(self._clock.seconds > self._max_seconds):
            raise OutOfTime
        if self._path and self.agreed((started := time.monotonic()) > self._next_save):
            self.save()
            pause = np.clip(20 * (time.monotonic() - started), *_SECONDS_BETWEEN_SAVES)
            self._next_save = time.monotonic() + pause

    @contextlib.contextmanager
    def timing_training(self) -> Iterator[None]:
        """A context in which the time limit also ends training, unless hosts must agree on it."""
        is_timed = self._max_seconds and not self._is_shared
        try:
            with training.until((lambda: not self.seconds_left) if is_timed else None):
                yield
        except TimeoutError:
            raise OutOfTime from None

    def show(self, done: int, total: int) -> None:
        if self._bar is not None and done:
            self._bar.total = total
            self._bar.update(done - self._bar.n)

    def report(self, info: Any, description: Callable[[], str]) -> None:
        """After an iteration or a round. The description is made only if it is shown."""
        if self._report is not None:
            self._report(info)
        self.describe(description)

    def describe(self, description: Callable[[], str]) -> None:
        if self._bar is not None:
            self._bar.set_description_str(description())


def _progress_bar() -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and draws a text bar that works in notebooks too.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    layout = "{desc} |{bar}| {n_fmt}/{total_fmt} [{elapsed}]"
    return tqdm(desc="starting", total=1, miniters=0, bar_format=layout, dynamic_ncols=True)
