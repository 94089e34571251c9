"""The table of a run's simulations, and filling it."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._driver.signals import uninterrupted
from jaxabc._model.probe import HOST_PROBE_SIZE, PROBE_SIZE, Probe
from jaxabc._model.space import Space
from jaxabc._numerics import hardware, random
from jaxabc._numerics.batching import padded_size
from jaxabc._simulating.backend import Backend, row_keys
from jaxabc._simulating.host.stream import as_rows


class Table(NamedTuple):
    """It has a fixed number of rows. A row's point is written before it is simulated."""

    points: Any  # (rows, parameters), in the flat space
    data: Any  # (rows, entries), after the model's own summary
    is_done: Any  # (rows,)

    @classmethod
    def of(cls, points: np.ndarray, data: np.ndarray) -> "Table":
        """Of rows that are all done."""
        return cls(points, data, np.ones(len(points), bool))

    @classmethod
    def read(cls, group: dict[str, Any]) -> "Table":
        return cls(group["points"], group["data"], group["is_done"])

    def stored(self) -> dict[str, Any]:
        return {"points": self.points, "data": self.data, "is_done": self.is_done}

    @property
    def count(self) -> int:  # type: ignore[override]
        """The rows before the first that is not done."""
        return int(np.argmin(np.append(self.is_done, False)))

    def padded(self, rows: int) -> "Table":
        """A copy with so many rows."""
        return Table._make(_padded(x[:rows], rows, np) for x in self)


def count_failed(data: np.ndarray, is_done: Any = True) -> int:
    # With no copy of a table that may fill the memory.
    ends = data.min(axis=1, initial=0), data.max(axis=1, initial=0)
    return int(np.sum(~np.isfinite(ends).all(axis=0) & is_done))


class Filler:
    """Simulates the points of a table, in order.

    A compiled simulator's table stays on the device, and a host simulator's on the host.

    Args:
        table: the rows so far.
        points: for all the rows to come, and in place of those so far.
        first: the rows before it came from elsewhere. The others' keys count from it.
        probe: that of the run which simulated the rows so far.
    """

    def __init__(
        self,
        backend: Backend,
        key: Array,
        table: Table,
        points: np.ndarray,
        batch: int,
        first: int = 0,
        probe: Probe | None = None,
    ):
        self._backend, self._key, self._batch, self._first = backend, key, batch, first
        self._model, self._on_host = backend.model, backend.model.simulator is None
        self.count = self._asked = table.count
        self._halves = probe.halves if probe and self.count - first >= HOST_PROBE_SIZE else []
        self._batch_starts: list[int] = []  # Of this run's, as its keys count them.
        later = self.count + np.flatnonzero(table.is_done[self.count :])
        self._finished = {int(row) - first: table.data[row, None] for row in later}
        self._started: collections.deque[Iterator[Any]] = collections.deque()
        self._failed: Any = np.int32(count_failed(table.data[: self.count]))
        points = np.concatenate([table.points, points[len(table.points) :]])[: len(points)]
        if self._on_host:
            self.table = table.padded(len(points))._replace(points=points)
        else:
            so_far = self._on_device([x[: len(points)] for x in table[1:]])
            self.table = Table(self._on_device(points), *_with_room(so_far, rows=len(points)))

    @property
    def num_failed(self) -> int:
        return int(jax.device_get(self._failed))

    def _on_device(self, arrays: Any) -> Any:
        return jax.device_put(arrays, hardware.device() if self._backend.driver.devices else None)

    def replan(self, points: Array) -> None:
        """Takes the points of the rows to come."""
        new = np.array(points) if self._on_host else self._on_device(points)
        self.table = self.table._replace(points=new)

    def ask(self, stop: int) -> None:
        """For the rows up to this one. Workers begin at once."""
        if stop > self._asked:
            rows = range(self._asked - self._first, stop - self._first)
            self._started.append(self._backend.start(self._draw, rows, self._batch, self._finished))
            self._asked = stop
            start = padded_size(rows.start, self._batch) if self._on_host else rows.start
            self._batch_starts += range(start, rows.stop - HOST_PROBE_SIZE + 1, self._batch)

    def wait(self, stop: int, total: int, before: int = 0) -> None:
        """Until the rows up to this one are done. The progress bar counts on from `before`."""
        self._backend.driver.check_time()
        while self.count < stop:
            if (data := next(self._started[0], None)) is None:
                self._started.popleft()
                continue
            with uninterrupted():
                self._write(data)
            self._backend.driver.show(before + self.count - self._first, total - self._first)

    def _draw(self, row: int) -> tuple[Any, list[Any]]:
        space, rows = self._model.prior.space, np.array([row, self._first], np.int32)
        options = {"size": self._batch, "kind": self._model.key_kind}
        return _batch(self._key, space, self.table.points, rows, **options)

    def _write(self, data: Any) -> None:
        if self._on_host:
            rows = slice(self.count, self.count + len(data))
            with np.errstate(over="ignore"):
                self.table.data[rows], self.table.is_done[rows] = data, True
            self._failed += count_failed(self.table.data[rows])
        else:
            *written, self._failed = _written(
                *self.table[1:], self._failed, data, np.int32(self.count)
            )
            self.table = Table(self.table.points, *written)
        self.count += len(data)

    def so_far(self, rows: int) -> Table:
        """The first rows, on the host. Those that finished out of turn are done in it too."""
        for row, data in as_rows(self._finished).items():
            with np.errstate(over="ignore"):
                self.table.data[self._first + row] = data[0]
            self.table.is_done[self._first + row] = True
        return Table._make(np.asarray(x)[:rows] for x in self.table)

    def probe(self, table: Table) -> Probe:
        """Of the first and the latest batch simulated; failing those, of the first rows."""

        def half(start: int) -> Probe:
            rows = _to_half(np.arange(start, min(start + self._batch, self.count)))
            keys = row_keys(self._key, rows - self._first, kind=self._model.key_kind)
            return Probe(table.points[rows], key_data=keys, summaries=table.data[rows])

        halves = self._halves or [half(self._first * (self.count > self._first))]
        done = [x for x in self._batch_starts if self._first + x + HOST_PROBE_SIZE <= self.count]
        pair = halves[0], half(self._first + done[-1]) if done else halves[-1]
        parts = zip(*((x.points, x.key_data, x.summaries) for x in pair), strict=True)
        return Probe.at(self._model.prior.space, *(np.vstack([*map(_to_half, x)]) for x in parts))


def _to_half(rows: Any) -> np.ndarray:
    return np.asarray(rows)[np.minimum(np.arange(PROBE_SIZE), len(rows) - 1)]


@compiled(effort=0)
def _batch(
    key: Array, space: Space, points: Array, rows: Array, *, size: int, kind: str
) -> tuple[Array, list[Array]]:
    own = rows[0] + jnp.arange(size)
    parameters = jax.vmap(space.parameters)(points.at[rows[1] + own].get(mode="clip"))
    return jax.random.key_data(random.fold(key, own, kind)), parameters


def _padded(x: Any, rows: int, xp: Any) -> Any:
    return xp.pad(x, [(0, rows - len(x))] + [(0, 0)] * (x.ndim - 1))


@compiled(effort=1)
def _with_room(arrays: list[Array], *, rows: int) -> list[Array]:
    return [_padded(x, rows, jnp) for x in arrays]


@compiled(effort=1, donate_argnums=(0, 1))
def _written(data: Array, is_done: Array, failed: Array, new: Array, first: Array) -> list[Array]:
    write = jax.lax.dynamic_update_slice_in_dim
    failed += jnp.sum(~jnp.isfinite(new).all(axis=1), dtype=jnp.int32)
    return [write(data, new, first, 0), write(is_done, jnp.ones(len(new), bool), first, 0), failed]
