"""Values that reach each worker once, however many tasks name them.

They are pickled only if the executor pickles its tasks, so threads share the values themselves.
"""

import functools
import hashlib
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from jaxabc._model import command
from jaxabc._simulating.host import worker


class Deferred:
    """It unpickles as `function(*arguments)`."""

    def __init__(self, function: Any, *arguments: Any):
        self._reduced = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


class Code:
    """A function of `worker`, which any pickler sends by value."""

    def __init__(self, function: Callable[..., Any]):
        self._function, self.__name__ = function, "jaxabc"

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_code(self._function),)


class Payload:
    """Calling it gives the value. It travels as the name of a file, and that file's digest."""

    def __init__(self, value: Any, pack: Callable[[], bytes]):
        self._value, self._pack, self._lock = value, pack, threading.Lock()
        self._path: str | None = None
        self.contents: list[tuple[str, bytes]] = []  # With their digest, once they are packed.

    def __call__(self, *_: Any) -> Any:
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            if not self.contents:
                content = self._pack()
                handle, self._path = tempfile.mkstemp(prefix="jaxabc-")
                with open(handle, "wb") as file:
                    file.write(content)
                self.contents.append((hashlib.sha256(content).hexdigest(), content))
        return functools.partial, (Code(worker.fetch), self._path, self.contents[0][0])

    def discard(self) -> None:
        if self._path is not None and os.path.exists(self._path):
            os.unlink(self._path)


def pickled(value: Any, executor: Any) -> bytes:
    """With functions and classes by value, if a worker could not import them."""
    import cloudpickle

    cloudpickle.register_pickle_by_value(command)
    try:
        plain = pickle.dumps(value)
    except (pickle.PicklingError, AttributeError):
        return cloudpickle.dumps(value)
    if command.__name__.encode() in plain:
        return cloudpickle.dumps(value)
    if b"__main__" not in plain:
        return plain
    has_script = hasattr(sys.modules["__main__"], "__file__")
    if not (has_script and isinstance(executor, ProcessPoolExecutor)):
        return cloudpickle.dumps(value)
    # The worker imports the script, but not what it defines under `if __name__ == "__main__":`.
    try:
        return pickle.dumps(Deferred(Code(worker.either), plain, cloudpickle.dumps(value)))
    except (pickle.PicklingError, TypeError):
        return plain


@functools.cache
def _code(function: Callable[..., Any]) -> bytes:
    import cloudpickle

    cloudpickle.register_pickle_by_value(worker)
    return cloudpickle.dumps(function)
