"""A program as a simulator. Workers get this module by value, so it imports nothing of jaxabc."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

_PLACEHOLDER = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_MOST_SHOWN = 2000  # Bytes of stderr.
# It leads the process group, and ends it once its input closes: so even if the worker is killed.
_GUARD = "/bin/sh", "-c", "read _; kill -s KILL 0"


class Command:
    """A function `(rng, theta) -> data`, for a `HostSimulator`."""

    def __init__(self, arguments: Sequence[Any] | Callable[..., Any], read: Callable[[Path], Any]):
        if not callable(read):
            raise TypeError("read must be a function from the simulation's folder to its data.")
        if not (callable(arguments) or (isinstance(arguments, list | tuple) and arguments)):
            raise TypeError(
                "Give the command as a list with an item for each argument, such as "
                '["./model", "--seed", "{seed}", "--rate", "{rate}"]. No shell splits it.'
            )
        self.arguments, self.read, self.home = arguments, read, Path.cwd()
        if not callable(arguments):
            self._program(arguments[0])

    def __call__(self, rng: np.random.Generator, theta: Any, *args: Any) -> Any:
        seed = int(rng.integers(1, 2**31))  # Some programs refuse 0, or more than 31 bits.
        if callable(self.arguments):
            program, *rest = map(_text, self.arguments(seed, theta, *args))
        else:
            program, *rest = _filled(self.arguments, seed, theta)
        with tempfile.TemporaryDirectory(prefix="jaxabc-", ignore_cleanup_errors=True) as name:
            folder, command = Path(name), [self._program(program), *rest]
            status = _run(command, folder)
            try:
                if status:
                    how = "was ended by signal" if status < 0 else "exited with"
                    raise ChildProcessError(f"The program {how} {abs(status)}: {_stderr(folder)}")
                return self.read(folder)
            except Exception as error:
                error.add_note(f"The command was: {shlex.join(command)}")
                if not status:
                    error.add_note(f"Its stderr was: {_stderr(folder)}")
                raise

    def _program(self, given: Any) -> str:
        """A relative path starts from where the user was, and not from the simulation's folder."""
        name = os.path.expanduser(given)
        if not (found := shutil.which(self.home / name if os.path.dirname(name) else name)):
            raise FileNotFoundError(
                f"There is no program {name!r} that may be run. Give its path, as in './model', "
                "and put each of its arguments in an item of its own."
            )
        return os.fspath(found)


def _filled(arguments: Sequence[Any], seed: int, theta: Any) -> list[str]:
    """An array in braces by itself becomes an argument for each entry. A `Path` stays as it is."""
    named = theta._asdict() if hasattr(theta, "_asdict") else theta
    values = dict(named) if isinstance(named, Mapping) else {"theta": theta}
    if values.setdefault("seed", seed) is not seed:
        raise ValueError("A parameter is called seed, like the command's own. Rename it.")

    def entries(name: str) -> list[str]:
        if name not in values:
            raise KeyError(
                f"The command has {{{name}}}, and can have only {list(values)}. Double a brace "
                "that is meant as text."
            )
        return [_text(x) for x in np.ravel(values[name])]

    def replaced(match: re.Match[str]) -> str:
        return match[0][0] if match[1] is None else ",".join(entries(match[1]))

    filled = []
    for argument in arguments:
        if not isinstance(argument, str):
            filled.append(_text(argument))
        elif (whole := _PLACEHOLDER.fullmatch(argument)) and whole[1] is not None:
            filled += entries(whole[1])
        else:
            filled.append(_PLACEHOLDER.sub(replaced, argument))
    return filled


def _text(value: Any) -> str:
    """A number keeps all its digits. It has no exponent, since -1e-05 would look like a flag."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    number: Any = np.asarray(value).reshape(())[()]
    is_float = number.dtype.kind == "f"
    return np.format_float_positional(number, trim="-") if is_float else str(int(number))


def _run(command: list[str], folder: Path) -> int:
    """Its exit status. However this ends, the program's whole process group ends with it."""
    with (
        open(folder / "stdout", "wb") as stdout,
        open(folder / "stderr", "wb") as stderr,
        subprocess.Popen(_GUARD, stdin=subprocess.PIPE, process_group=0) as guard,
    ):
        streams: Any = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
        process = subprocess.Popen(command, cwd=folder, process_group=guard.pid, **streams)
        ended = threading.Event()

        def wait() -> None:
            process.wait()
            ended.set()

        threading.Thread(target=wait, daemon=True).start()
        while not ended.wait(0.05):  # On a thread, a timeout can strike only between two waits.
            pass
    return process.returncode


def _stderr(folder: Path) -> str:
    text = (folder / "stderr").read_bytes()[-_MOST_SHOWN:].decode(errors="replace").strip()
    return text or "(nothing on stderr)"
