"""A `RowModel` as the shared back end takes it: a `Model` whose parameters are a row's inputs.

A point of that model has the shared parameters, those of one group, and one row's covariates.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.program import trace
from jaxabc._driver.driver import Driver
from jaxabc._driver.errors import RunError, with_cause
from jaxabc._model.factors import Factor
from jaxabc._model.host import HostSimulator
from jaxabc._model.model import Model
from jaxabc._model.observed import Observed
from jaxabc._model.row_model import RowModel
from jaxabc._model.space import TracedPrior
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.layout import Layout, PyTree
from jaxabc._rows.hierarchy import shared_leaves
from jaxabc._rows.rows import Rows
from jaxabc._simulating.backend import Backend, row_keys
from jaxabc._simulating.host.trials import Trials
from jaxabc._simulating.observing import with_workers


@dataclasses.dataclass(frozen=True)
class _Given:
    """In place of a prior, for inputs that jaxabc chooses. Its only draw is an example."""

    example: PyTree

    def _as_factor(self) -> Factor:
        return Factor(lambda _: self.example, lambda _: jnp.zeros(()), None, False)


class Simulator(NamedTuple):
    backend: Backend
    outcomes: dict[str, Any]  # Their types, in the order of its flat data.


def simulator_for(
    key: Array, model: RowModel, theta: PyTree, rows: Rows, driver: Driver
) -> Simulator:
    """`theta` is an example of the shared parameters and a group's own."""
    given: Any = model.simulator
    function = given.function if (on_host := isinstance(given, HostSimulator)) else given

    def simulate(key: Any, inputs: PyTree) -> Any:  # A worker gets it by value, without jaxabc.
        (shared, own), covariates = inputs
        return function(key, {**shared, **own} if own else shared, covariates)

    own = dataclasses.replace(given, function=simulate) if on_host else simulate
    try:
        traced = TracedModel(Model(_Given((theta, rows.example)), own), random.key_kind(key), False)
    except Exception as error:
        error.__notes__ = [
            "A RowModel calls simulator(key, theta, covariates), whose last argument is a dict of "
            f"the columns {list(model.covariates)}. A simulator that is not written in JAX must be "
            "wrapped: RowModel(prior, jaxabc.HostSimulator(simulator))."
        ]
        raise
    if on_host:
        trials = Trials(key, traced := with_workers(traced, driver))
        example = trials.first()
        traced.num_trials, traced.num_failed_trials = trials.count, trials.num_failed
        if example is None:
            message = "The simulator's first calls failed, or it returns nothing."
            raise RunError(with_cause(message, traced.first_failure))
    names = _outcomes(example if on_host else traced.data.example, rows)
    blank = np.zeros(len(names), rows.covariates.dtype)  # The back end needs only their layout.
    observed = Observed(blank, Layout.of(dict.fromkeys(names, 0.0)))
    return Simulator(Backend.of(traced, observed, driver), names)


def _outcomes(example: Any, rows: Rows) -> dict[str, Any]:
    if not (type(example) is dict and example and all(isinstance(x, str) for x in example)):
        raise TypeError(
            "A RowModel's simulator must return a dict from the names of columns to numbers, such "
            'as {"response": response, "rt": rt}.'
        )
    for name, value in example.items():
        if np.shape(value) or isinstance(value, str | Mapping):
            raise TypeError(
                f"The simulator's {name!r} is not a single number. It simulates one row: give each "
                "number a column of its own, and a category as its number."
            )
        if name in (rows.names.by, *rows.names.covariates):
            raise ValueError(f"The simulator returns {name!r}, which it is given. Leave it out.")
    return {name: jnp.result_type(example[name]) for name in sorted(example)}


def simulate_at(key: Array, backend: Backend, points: np.ndarray) -> np.ndarray:
    """Flat outcomes, without a table. The same key gives each row the same noise again."""
    size = backend.batch_size(len(points))
    padded = np.resize(points, (-(-len(points) // size) * size, points.shape[1]))
    keys = row_keys(key, np.arange(len(padded)), kind=backend.model.key_kind)
    leaves = backend.model.prior.layout.split(padded)
    return backend.simulate(keys, leaves, size)[: len(points)]


def hyperparameters(prior: TracedPrior) -> np.ndarray:
    """For each entry of the parameters, whether the groups' prior depends on it."""
    is_given = shared_leaves(prior)

    def draw(theta: PyTree, key: Array) -> PyTree:
        return prior.atlas.complete(is_given, key, theta)[1]

    program = trace(draw, prior.layout.example, random.example_key())[0]
    is_read = [x and program.reads(place) for place, x in enumerate(is_given)]
    return np.repeat(is_read, [int(np.prod(shape)) for shape in prior.layout.shapes])


def entries_read(
    key: Array, backend: Backend, points: np.ndarray, suspects: np.ndarray
) -> np.ndarray:
    """For each of the `suspects`, whether another value changes what these points simulate.

    Given an entry that is not read, a network would learn a slight dependence on it, which would
    add up over the rows.
    """
    if not len(suspects):
        return np.zeros(0, bool)
    usual, found = simulate_at(key, backend, points), []
    for entry in suspects:
        changed = points.copy()
        changed[:, entry] = np.roll(points[:, entry], 1)
        found.append(not np.array_equal(simulate_at(key, backend, changed), usual, equal_nan=True))
    return np.array(found, bool)
