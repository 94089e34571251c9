"""Simulators that JAX cannot trace."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any, Literal

from jaxabc._model.command import Command


@dataclasses.dataclass(frozen=True, eq=False)
class HostSimulator:
    """A simulator in NumPy, C or another program, which a run calls from Python.

    Attributes:
        function: `(rng, theta) -> data`, or `(rng, theta, args)` if the model has `args`. `rng`
            is a `numpy.random.Generator` seeded from the run's key, and `theta` holds NumPy arrays.
        vectorised: whether `function` takes many draws at once, along a leading axis.
        executor: any `concurrent.futures.Executor` on which to run the calls.
        num_calls: into how many calls a vectorised batch is split; at least one per worker.
        timeout: the seconds after which a call counts as failed.
        on_error: `"raise"` ends the run at an exception or a dead worker. `"reject"` counts the
            call as failed. A failed simulation is taken to be unlike the observed data.
    """

    function: Callable[..., Any]
    _: dataclasses.KW_ONLY
    vectorised: bool = False
    executor: Executor | None = None
    num_calls: int = 8
    timeout: float | None = None
    on_error: Literal["raise", "reject"] = "raise"

    @classmethod
    def from_command(
        cls,
        arguments: Sequence[Any] | Callable[..., Sequence[Any]],
        read: Callable[[Path], Any],
        **options: Any,
    ) -> "HostSimulator":
        """One that runs a program, each time in an empty folder of its own, and with no shell.

        A timeout ends the program and all that it started. An exit status other than 0 is an error,
        which shows the end of its stderr. It needs Linux or macOS.

        Args:
            arguments: the program and its arguments, in a list. In each text, `{seed}` stands for a
                whole number from 1 to 2³¹ - 1, and `{name}` for that parameter. A `Path` is passed
                as it is, and should be absolute. Or give a function `(seed, theta) -> list`, which
                also gets the model's `args` if it has any.
            read: from that folder, as a `Path`, to the data. The folder has the files that the
                program wrote, and what it printed in the file `stdout`. It is then deleted.
            options: `executor`, `timeout` and `on_error`.
        """
        if options.get("vectorised"):
            raise TypeError("A command runs one simulation at a time, so it cannot be vectorised.")
        return cls(Command(arguments, read), **options)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError("HostSimulator takes a function (rng, theta) -> data.")
        if self.num_calls < 1:
            raise ValueError(f"num_calls is {self.num_calls}. It must be at least 1.")
        is_number = isinstance(self.timeout, numbers.Real)
        if self.timeout is not None and not (is_number and 0 < self.timeout < math.inf):
            raise ValueError(f"timeout is {self.timeout!r}. Give a positive number of seconds.")
        if self.on_error not in ("raise", "reject"):
            raise ValueError(f'on_error is {self.on_error!r}. Give "raise" or "reject".')
        if self.executor is not None and not hasattr(self.executor, "map"):
            raise TypeError("executor must be a concurrent.futures.Executor.")
        if hasattr(self.executor, "get_executor"):
            raise TypeError("executor is a Dask client. Pass client.get_executor() instead.")
        if isinstance(self.executor, ProcessPoolExecutor):
            context = getattr(self.executor, "_mp_context", None)
            if context is not None and context.get_start_method() == "fork":
                raise ValueError(
                    "This process pool forks, which can deadlock once JAX has started. Make it "
                    'with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
                )
