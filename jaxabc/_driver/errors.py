"""The exceptions with which a run ends."""

from typing import Any


class RunError(RuntimeError):
    """A run that could not go on. `result` is what it had finished, or None."""

    def __init__(self, message: str, result: Any = None):
        super().__init__(message)
        self.result = result


class OutOfTime(RunError):
    def __init__(self) -> None:
        super().__init__("The time ran out before the run began. Raise max_seconds.")


def with_cause(message: str, first_failure: str | None) -> str:
    return f"{message} The first cause of failure: {first_failure}" if first_failure else message
