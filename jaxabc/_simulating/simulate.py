"""`simulate`: a table of draws from the prior, with their data."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling import memory
from jaxabc._driver.arguments import whole_number
from jaxabc._driver.checkpoints import Resume, open_checkpoint, own_run, require
from jaxabc._driver.driver import Driver, Progress
from jaxabc._driver.reasons import StopReason
from jaxabc._driver.signals import uninterrupted
from jaxabc._findings import ABCWarning
from jaxabc._model.arrays import as_array, with_containers
from jaxabc._model.drawing import from_prior
from jaxabc._model.identity import agree
from jaxabc._model.labels import fields, is_pandas, is_xarray
from jaxabc._model.model import Model
from jaxabc._model.probe import HOST_PROBE_SIZE, PROBE_SIZE
from jaxabc._model.space import evaluate
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.settings import usual_settings
from jaxabc._results.printing import columns
from jaxabc._results.simulations import Simulations, draws_of, part, stacked
from jaxabc._simulating.backend import Backend, row_keys
from jaxabc._simulating.host.stream import Chunks, as_rows
from jaxabc._simulating.host.trials import Trials
from jaxabc._simulating.observing import with_workers
from jaxabc._simulating.resuming import is_other_simulator, spread

_LEAST_OBJECT = 100  # Bytes.
_ON_HOST = 1024  # Draws that a vectorised simulator's `num_calls` calls share.


@usual_settings()
def simulate(
    key: Array,
    model: Model,
    n: int,
    *,
    progress: Progress = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Resume = None,
) -> Simulations:
    """`n` draws from the prior, each with what the simulator returns for it, before any summary.

    The options are those of `sample`; a `progress` function gets the number finished. After Ctrl-C
    or `max_seconds` the table holds the draws before the first that is unfinished. Resuming needs
    the same key and model, and may ask for more draws.
    """
    key, n = random.as_key(key), whole_number("n", n)
    traced = TracedModel(model, random.key_kind(key), unconstrained=False, may_be_fixed=True)
    require_room(traced, n)
    path, found = open_checkpoint(checkpoint, resume)
    stored = own_run(found, "simulate", Simulations._read, Simulations)
    with Driver(max_seconds, progress, path, key=key) as driver:
        backend, space = Backend.of(prepared(key, traced, driver), None, driver), traced.prior.space
        leaves = evaluate(space, from_prior(random.fold(key, 1), space, n))[0]
        table, stopped = tabulate(key, backend, leaves, n, stored)
    if stopped:
        message = f"The table has {len(table):,} of {n:,} simulations. {stopped.message}"
        warnings.warn(message, ABCWarning, stacklevel=3)
    return table


def tabulate(
    key: Array, backend: Backend, leaves: list[Any], n: int, stored: Simulations | None
) -> tuple[Simulations, StopReason | None]:
    """Simulations at these `n` rows of parameters, and the reason if they were cut short."""
    run = _Run(key, backend, leaves, n)
    if stored is not None:
        run.resume(stored)
    table = backend.driver.drive(run)
    backend.driver.save(table)
    return table, run.stopped


def require_room(model: TracedModel, n: int, size: float | None = None) -> None:
    """For so many data sets of `size` bytes. A host simulator's are not known before it runs."""
    real = jnp.result_type(float).itemsize
    size = size or (real * model.data.size if model.simulator else _LEAST_OBJECT)
    each = 2 * size + real * (4 * model.prior.layout.size + 8)  # The pieces are joined in a copy.
    memory.require_rows(n, each, f"{n:,} simulations", "Lower n.", on_host=True)


def prepared(key: Array, model: TracedModel, driver: Driver) -> TracedModel:
    """Ready for `outputs`."""
    if model.simulator is None:
        model = with_workers(model, driver)
        if (trials := Trials(key, model)).may_copy:
            trials.first()
    return model


def outputs(
    backend: Backend, key_data: Any, leaves: list[Any], start: int = 0, ahead: Chunks | None = None
) -> Iterator[Any]:
    """The data, as they come: arrays of a host simulator's objects, or lists of stacked leaves."""
    (key_data, leaves), count = jax.device_get((key_data, leaves)), len(key_data)
    on_host = backend.model.simulator is None
    size = min(_ON_HOST, count) if on_host else backend.batch_size(count)

    def draw(first: int) -> tuple[Any, list[Any]]:
        rows = np.minimum(first + np.arange(size), count - 1)
        return key_data[rows], [x[rows] for x in leaves]

    if on_host:
        yield from backend.start(draw, range(start, count), size, {} if ahead is None else ahead)
        return
    batches = backend.start(draw, range(start, count), size, {})
    for first, batch in zip(range(start, count, size), batches, strict=True):
        yield [np.asarray(x)[: count - first] for x in batch]


def as_data(model: TracedModel, pieces: list[Any]) -> Any:
    """A compiled simulator's `outputs`, along one leading axis."""
    return model.data.unflatten(map(np.concatenate, zip(*pieces, strict=True)))


class _Run:
    def __init__(self, key: Array, backend: Backend, leaves: list[Any], n: int):
        self._backend, self._model, self._driver = backend, backend.model, backend.driver
        model = backend.model
        self._key_data = np.asarray(
            row_keys(random.fold(key, 0), np.arange(n), kind=model.key_kind)
        )
        self._leaves = jax.device_get(leaves)
        size = HOST_PROBE_SIZE if model.simulator is None else 2 * PROBE_SIZE
        self._keys: Any = model.key_kind, self._key_data[:size]  # For a resumed run to replay.
        self._pieces: list[Any] = []
        self._ahead: Chunks = {}
        self.done, self.stopped = 0, None

    def resume(self, stored: Simulations) -> None:
        require(len(stored) <= len(self._key_data), f"has {len(stored):,} simulations, more than n")
        model, on_host = self._model, self._model.simulator is None
        own = columns(model.prior.layout.unflatten(x[: len(stored)] for x in self._leaves))
        theirs = columns(stored.parameters) if len(stored) else own
        require(list(own) == list(theirs), f"has the parameters {list(theirs)[:12]}")
        others = [name for name, x in own.items() if not agree(theirs[name], x, spread(x[:, None]))]
        require(
            not others, f"has another key or prior, with other draws of {', '.join(others[:5])}"
        )
        require(not self._has_other_simulator(stored), "is of another simulator, or other args")
        self._pieces.append(draws_of(stored.data) if on_host else jax.tree.leaves(stored.data))
        self._keys = stored._keys if len(stored) else self._keys
        self._ahead = {row: np.fromiter([x], object) for row, x in stored._later.items()}
        self.done = len(stored)
        self._model.remember(stored.first_failure)

    def _has_other_simulator(self, stored: Simulations) -> bool:
        if stored._keys is None or not len(stored):  # A file of version 2 has no keys.
            return False
        keys = stored._keys[1][: len(stored)]

        def replay() -> np.ndarray:
            pieces = list(outputs(self._backend, keys, [x[: len(keys)] for x in self._leaves]))
            is_raw = self._model.simulator is None
            return _numbers(np.hstack(pieces) if is_raw else draws_of(as_data(self._model, pieces)))

        earlier = _numbers(draws_of(part(stored.data, slice(len(keys)))))
        return is_other_simulator(earlier, replay, spread(earlier), self._model.simulator is None)

    def advance(self) -> None:
        on_host = self._model.simulator is None
        for piece in outputs(self._backend, self._key_data, self._leaves, self.done, self._ahead):
            with uninterrupted():
                self._pieces.append(piece)
                self.done += len(piece if on_host else piece[0])
            if len(self._pieces) == 1 and on_host:
                # Data that are too large, or that no file can hold, are refused before they cost.
                require_room(self._model, len(self._key_data), _numbers(piece[:8])[0].size * 8)
                self._driver.save()
            self._driver.show(self.done, len(self._key_data))
            self._driver.report(self.done, lambda: "simulating")

    def checkpoint(self) -> Simulations | None:
        return self.result() if self.done or self._ahead else None

    def why_no_result(self) -> str | None:
        return None if self.done else "The first simulation is not finished. Raise max_seconds."

    def stop(self, reason: StopReason) -> None:
        self.stopped = reason  # type: ignore[assignment]

    def result(self) -> Simulations:
        if self._model.simulator is None:
            rows = [row for piece in self._pieces for row in piece]
            # Stacking would drop the labels that a summary may need.
            leaves = jax.tree.leaves(rows[:100])
            is_rich = any(is_pandas(x) or is_xarray(x) or hasattr(x, "columns") for x in leaves)
            data = rows if is_rich or any(isinstance(x, str) for x in leaves) else stacked(rows)
        else:
            data = as_data(self._model, self._pieces)
        leaves = self._model.prior.host_leaves([x[: self.done] for x in self._leaves])
        table = Simulations(self._model.prior.layout.unflatten(leaves), data)
        table.first_failure, table._keys = self._model.first_failure, self._keys
        table._later = {row: x[0] for row, x in as_rows(self._ahead).items()}
        return table


def _numbers(draws: Any) -> np.ndarray:
    """A row for each data set, with the numbers in it and then NaN."""

    def of(x: Any) -> np.ndarray:
        with contextlib.suppress(ValueError):
            return np.ravel(np.real(as_array(x))) if x is not None else np.zeros(0)
        parts = list(x) if isinstance(x, list | tuple) else (fields(x) or {}).values()
        return np.hstack([np.zeros(0), *map(of, parts)])

    rows = [np.hstack([np.zeros(0), *map(of, jax.tree.leaves(with_containers(x)))]) for x in draws]
    width = max(1, *map(len, rows))
    return np.array([np.pad(x, (0, width - len(x)), constant_values=np.nan) for x in rows])
