"""The exceptions with which a run ends."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

KEPT = (
    "What the run had finished is in this exception's `result` (in a notebook, "
    "sys.last_value.result), which resume= takes."
)


class RunError(RuntimeError):
    """A run that could not go on. `result` is what it had finished, or None."""

    def __init__(self, message: str, result: Any = None):
        super().__init__(message)
        self.result = result


class OutOfTime(RunError):
    def __init__(self) -> None:
        super().__init__("The time ran out before the run began. Raise max_seconds.")


@contextlib.contextmanager
def keeping(finished: Callable[[], Any]) -> Iterator[None]:
    """Any exception in this context carries the work that is finished, if there is some."""
    try:
        yield
    except BaseException as error:
        if getattr(error, "result", None) is None and (work := finished()) is not None:
            error.result = work  # type: ignore[attr-defined]
            error.add_note(KEPT)
        raise


def with_cause(message: str, first_failure: str | None) -> str:
    return f"{message} The first cause of failure: {first_failure}" if first_failure else message
