"""Running a `HostSimulator` over a batch."""

from collections.abc import Iterator
from itertools import starmap
from typing import Any

import jax
import numpy as np

from jaxabc._model.model import Model, summarise
from jaxabc._model.observed import conform, labels
from jaxabc._numerics.layout import Layout, PyTree


def host_data(model: Model, seeds: np.ndarray, thetas: PyTree) -> Iterator[Any]:
    """Simulated data, draw by draw and in order."""
    simulator = model.simulator
    rows = np.arange(len(seeds))
    # The split does not depend on the executor, so neither does the answer.
    pieces: Any = (
        np.array_split(rows, min(simulator.num_calls, len(rows))) if simulator.vectorised else rows
    )
    generators = [np.random.default_rng(seeds[np.ravel(piece)[0]]) for piece in pieces]
    arguments = [jax.tree.map(lambda x, piece=piece: x[piece], thetas) for piece in pieces]
    extra = [] if model.args is None else [[model.args] * len(pieces)]
    calls = zip(generators, arguments, *extra, strict=True)
    executor, function = simulator.executor, simulator.function
    futures = [executor.submit(function, *call) for call in calls] if executor else []
    outputs = (future.result() for future in futures) if executor else starmap(function, calls)
    try:
        for piece, output in zip(pieces, outputs, strict=True):
            yield from _rows(output, len(piece)) if simulator.vectorised else [output]
    finally:
        for future in futures:
            future.cancel()


def _rows(output: PyTree, count: int) -> list[PyTree]:
    output = jax.tree.map(np.asarray, output, is_leaf=lambda node: isinstance(node, list))
    if any(leaf.shape[:1] != (count,) for leaf in jax.tree.leaves(output)):
        raise ValueError(
            f"A vectorised simulator given {count} draws returned shapes "
            f"{jax.tree.map(np.shape, output)}. Give every array a leading axis over the draws."
        )
    return [jax.tree.map(lambda x, row=row: x[row], output) for row in range(count)]


def host_summaries(
    model: Model, layout: Layout, names: tuple[str, ...] | None, seeds: np.ndarray, thetas: PyTree
) -> Iterator[np.ndarray]:
    """Flat summaries. Where `names` label the observed ones, pandas output is matched by them."""
    for data in host_data(model, seeds, thetas):
        summaries = summarise(model, data)
        leaves = jax.tree.leaves(conform(summaries, layout, "simulated summaries"))
        flat, own = np.concatenate([np.ravel(leaf) for leaf in leaves]), labels(summaries)
        if names and own and own != names and sorted(own) == sorted(names):
            flat = flat[[own.index(name) for name in names]]
        yield flat
