"""The back end: from keys and parameters to simulations, whatever the simulator is written in.

It alone knows of devices, cores and workers.
"""

import abc
import collections
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._driver.driver import Driver
from jaxabc._model.model import summarise
from jaxabc._model.observed import Observed
from jaxabc._model.simulation import Simulator, map_draws
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import batching, hardware, random
from jaxabc._numerics.settings import stops_at_nans
from jaxabc._simulating.host.stream import Chunks, Stream

# From a batch's first row to the key data and the leaves of the parameters of its rows.
Draw = Callable[[int], tuple[Any, list[Any]]]

_MOST_AHEAD = 16_384  # Rows that may be submitted beyond one that is unfinished.
_WORTH_A_THREAD, _LEAST_SHARE = 2**21, 32  # Operations in loops; and simulations.


class Backend(abc.ABC):
    """It gives flat summaries like the `observed` ones, or without those the raw data."""

    def __init__(self, model: TracedModel, observed: Observed | None, driver: Driver):
        self.model, self.observed, self.driver = model, observed, driver

    @staticmethod
    def of(model: TracedModel, observed: Observed | None, driver: Driver) -> "Backend":
        return (OnHost if model.simulator is None else Compiled)(model, observed, driver)

    def can_fuse(self, size: int) -> bool:
        """Whether batches of this size are best simulated inside a method's own compiled loop."""
        return False

    def threads(self, size: int) -> int:
        """How many of its own share so many simulations."""
        return 1

    @abc.abstractmethod
    def batch_size(self, rows: int) -> int:
        """For so many simulations that are all needed."""

    @abc.abstractmethod
    def start(self, draw: Draw, rows: range, size: int, finished: Chunks) -> Iterator[Any]:
        """These rows' simulations, in order and as they come, from batches of `size`.

        Workers begin at once, and their rows wait in `finished` for those before them. A compiled
        simulator does whole batches, which stay on the device.
        """

    def simulate(self, key_data: Any, parameters: list[Any], size: int | None = None) -> np.ndarray:
        """The summaries of all these, on the host. `size` must divide their number."""
        key_data, parameters = jax.device_get((key_data, parameters))
        count, size = len(key_data), size or len(key_data)

        def draw(first: int) -> tuple[Any, list[Any]]:
            return key_data[first : first + size], [x[first : first + size] for x in parameters]

        return np.concatenate(jax.device_get(list(self.start(draw, range(count), size, {}))))


class OnHost(Backend):
    def batch_size(self, rows: int) -> int:
        return min(rows, 4096)

    def start(self, draw: Draw, rows: range, size: int, finished: Chunks) -> Iterator[Any]:
        stream = Stream(self.model, self.observed, lambda n: draw(n * size), size, rows, finished)
        stream.submit(rows.start + _MOST_AHEAD)
        return self._in_order(stream, rows.start)

    def _in_order(self, stream: Stream, row: int) -> Iterator[np.ndarray]:
        def ready() -> Iterator[np.ndarray]:
            nonlocal row
            chunks = []
            while row < stream.submitted and row in stream.finished:
                chunks.append(stream.finished.pop(row))
                row += len(chunks[-1])
            yield from [np.concatenate(chunks)] if chunks else []

        while row < stream.end:
            try:
                stream.submit(row + _MOST_AHEAD)
                if row not in stream.finished:
                    self.model.workers.wait()
            except BaseException:
                self.model.workers.cancel()
                yield from ready()
                raise
            yield from ready()


class Compiled(Backend):
    """XLA runs a loop on one core of a CPU, so batches that loop much run on a thread each."""

    def __init__(self, model: TracedModel, observed: Observed | None, driver: Driver):
        super().__init__(model, observed, driver)
        self._simulator = model.simulator
        if driver.devices:
            self._simulator = placed(model.simulator, driver.devices)

    def can_fuse(self, size: int) -> bool:
        is_split = self.threads(size) > 1 and random.is_per_draw(self.model.key_kind)
        return not (is_split or stops_at_nans())

    def threads(self, size: int) -> int:
        simulator = self.model.simulator
        if self.driver.devices or any(program.calls_back for program in simulator if program):
            return 1
        is_worth_it = size * simulator.looping >= _WORTH_A_THREAD
        return max(min(hardware.in_use().threads, size // _LEAST_SHARE), 1) if is_worth_it else 1

    def batch_size(self, rows: int) -> int:
        """It divides the rows, or leaves a few over."""
        threads, devices = self.threads(rows), len(self.driver.devices) or 1
        # With several batches for each thread, a slow one holds the others up less.
        turns = max(-(-rows // (hardware.in_use().batch * devices * threads)), min(threads, 2))
        return max(rows // batching.divisor_near(rows, turns * threads) // devices, 1) * devices

    def start(self, draw: Draw, rows: range, size: int, finished: Chunks) -> Iterator[Any]:
        threads, pending = self.threads(len(rows)), collections.deque[Any]()
        try:
            for first in range(rows.start, rows.stop, size):
                inputs = draw(first)
                pending.append((self._submit(*inputs, threads > 1), *inputs))
                # The next batches are under way while the caller stores this one.
                if len(pending) >= 2 * threads:
                    yield self._finished(*pending.popleft())
                    self.driver.check_time()
            while pending:
                yield self._finished(*pending.popleft())
        finally:
            for job, *_ in pending:
                job.cancel()

    def _submit(self, key_data: Any, parameters: list[Any], on_thread: bool) -> Future[Any]:
        inputs, devices = (key_data, parameters), self.driver.devices
        if devices:
            inputs = jax.device_put(inputs, batching.on_every_device(devices))
        options = {"kind": self.model.key_kind, "devices": devices, "is_raw": self.observed is None}
        bound = simulate_batch.call(self._simulator, *inputs, **options)
        if not on_thread:
            (dispatched := Future[Any]()).set_result(bound.function(*bound.arguments))
            return dispatched
        # JAX's settings belong to a thread, so the code is compiled on this one.
        function, is_x64 = bound.executable(), jax.enable_x64.value

        def run() -> Any:
            with jax.enable_x64(is_x64):
                return jax.block_until_ready(function(*bound.arguments))

        return self._pool.submit(run)

    @functools.cached_property
    def _pool(self) -> ThreadPoolExecutor:
        pool = ThreadPoolExecutor(hardware.in_use().threads)
        self.driver.callback(pool.shutdown, wait=False, cancel_futures=True)
        return pool

    def _finished(self, job: Future[Any], key_data: Any, parameters: list[Any]) -> Any:
        """An error shows here, and spoils nothing that the batch would be written to."""
        found = jax.block_until_ready(job.result())
        if self.driver.devices:
            found = jax.device_put(found.addressable_data(0), hardware.device())
        if self.observed and stops_at_nans() and (failed := np.isnan(found).any(axis=1)).any():
            row = failed.argmax()
            _stop_at_nan(self.model, key_data[row], [x[row] for x in parameters])
        return found


@compiled()
def row_keys(key: Array, rows: Array, *, kind: str) -> Array:
    """Each row has its own, so neither batches nor interruptions change the answer."""
    return jax.random.key_data(random.fold(key, jnp.asarray(rows), kind))


def _stop_at_nan(model: TracedModel, key_data: Any, leaves: list[Any]) -> None:
    """Runs the user's own functions on the draw, so that JAX shows the line."""
    source, theta = model.source, model.prior.layout.unflatten(map(jnp.asarray, leaves))
    key = jax.random.wrap_key_data(key_data, impl=model.key_kind)
    where = f"The simulation at {jax.tree.map(lambda x: x.tolist(), theta)} gave NaN."
    try:
        with jax.debug_nans(True):
            data = source.simulator(key, theta, *(() if source.args is None else (source.args,)))
            summarise(source, data)
    except FloatingPointError as error:
        error.add_note(where)
        raise
    raise FloatingPointError(where)


@compiled()
def simulate_batch(
    simulator: Simulator,
    key_data: Array,
    parameters: list[Array],
    *,
    kind: str,
    devices: tuple[Any, ...],
    is_raw: bool,
) -> Any:
    def share(simulator: Simulator, keys: Array, *leaves: Array) -> Any:
        one = simulator.simulate if is_raw else simulator.summaries
        return map_draws(lambda key, theta: one(key, theta), keys, list(leaves))

    keys = jax.random.wrap_key_data(key_data, impl=kind)
    return batching.over_devices(share, devices, simulator, keys, *parameters)


def placed(tree: Any, devices: tuple[Any, ...]) -> Any:
    """On the default device, or on all of these: else each piece would be compiled twice."""
    return _replicate(tree, devices=devices) if devices else jax.device_put(tree)


@compiled(keep=12)
def _replicate(tree: Any, *, devices: tuple[Any, ...]) -> Any:
    # Between hosts, `jax.device_put` insists that the values are equal, which NaNs never are.
    return jax.jit(lambda same: same, out_shardings=batching.on_every_device(devices))(tree)
