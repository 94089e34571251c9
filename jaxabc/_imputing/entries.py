"""Parameters and data as one list of numbered entries, and back."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._driver.driver import Driver
from jaxabc._driver.errors import RunError, with_cause
from jaxabc._imputing.variables import variables_of
from jaxabc._model.arrays import as_tree, cast, is_numeric_list, with_containers
from jaxabc._model.labels import axes_of
from jaxabc._model.observed import arrays_of, check_digits, labels
from jaxabc._model.spreadsheets import naming_faults
from jaxabc._model.traced import TracedModel
from jaxabc._numerics.layout import Layout, PyTree
from jaxabc._results.simulations import Simulations, stacked
from jaxabc._simulating.host.trials import Trials
from jaxabc._simulating.observing import with_workers

MOST_ENTRIES, LEAST_SIMULATIONS = 5000, 100


@dataclasses.dataclass(frozen=True)
class Entries:
    """The parameters come first. Tables have a row for each entry, and a column for each draw."""

    names: list[str]
    num_parameters: int
    layout: Layout  # Of the data.
    observed: np.ndarray  # Flat, with all its digits.
    example: Any  # A host simulator's output, whose labels have the order of the layout.
    is_absent: Any = False  # Whether the model has no value for an entry of the data either.

    @classmethod
    def read(
        cls, key: Array, model: TracedModel, observed: Any, driver: Driver
    ) -> tuple[TracedModel, "Entries"]:
        """With a model that is ready to simulate."""
        example = None
        if model.simulator is None:
            trials = Trials(key, model := with_workers(model, driver))
            example, model.num_trials = trials.first(), trials.count
            if example is None:
                raise RunError(with_cause("The first simulations all failed.", model.first_failure))
            leaves, structure = jax.tree.flatten(as_tree(example))
            layout = Layout(structure, *zip(*((x.shape, x.dtype) for x in leaves), strict=True))
        else:
            layout = model.data
        if layout.size > MOST_ENTRIES:
            raise ValueError(
                f"A simulation has {layout.size:,} entries, and impute takes at most "
                f"{MOST_ENTRIES:,}. Let the simulator return fewer, such as weekly values."
            )
        parts = jax.tree.leaves(with_containers(example), is_numeric_list)
        axes = tuple(axes_of(x, is_derived=True) for x in parts)
        with naming_faults("observed data", observed):
            arrays = arrays_of(observed, layout, "observed data", axes, spreads=True)
        check_digits(arrays, layout.leaf_names("array"), [float] * len(arrays))
        flat = np.concatenate([np.ravel(x) for x in arrays], dtype=float)
        if np.isinf(flat).any() or not np.isnan(flat).any():
            raise ValueError(
                "The observed data must have NaN for each entry to draw, and nothing infinite. For "
                "a forecast, let the simulator run longer, and add NaN for the days to come."
            )
        names = list(labels(parts, layout) or layout.names("data"))
        parameters = model.prior.layout.names("theta")
        return model, cls(parameters + names, len(parameters), layout, flat, example)

    @property
    def is_missing(self) -> np.ndarray:
        return np.pad(np.isnan(self.observed), (self.num_parameters, 0))

    @property
    def variables(self) -> list[np.ndarray]:
        return variables_of([()] * self.num_parameters + list(self.layout.shapes))

    def simulated(self, table: Simulations) -> tuple["Entries", np.ndarray]:
        """The simulations that did not fail; and these entries, knowing which are always NaN."""
        data = table.data
        if isinstance(data, list):
            data = stacked([self.example, *data])
            data = data if isinstance(data, list) else jax.tree.map(lambda x: x[1:], data)
        if isinstance(data, list) or Layout.of(data, leading=1).shapes != self.layout.shapes:
            raise ValueError("The simulations differ in shape. Give them all the observed one.")
        values = _by_entry(jax.tree.leaves((table.parameters, data)))
        is_absent = np.isnan(values).all(axis=1) & self.is_missing
        values[is_absent] = 0
        values = values[:, np.isfinite(values).all(axis=0)]
        if values.shape[1] < LEAST_SIMULATIONS:
            message = (
                f"{values.shape[1]} of {len(table):,} simulations are free of NaN and infinity, "
                f"and impute needs {LEAST_SIMULATIONS}. Simulate more, or mend the simulator."
            )
            raise RunError(with_cause(message, table.first_failure))
        return dataclasses.replace(self, is_absent=is_absent[self.num_parameters :]), values

    def given(self, parameters: list[Any]) -> np.ndarray:
        """The observed data under each draw of the parameters."""
        data = np.broadcast_to(self.observed, (len(parameters[0]), len(self.observed)))
        return _by_entry([*parameters, data])

    def as_data(self, values: np.ndarray) -> PyTree:
        drawn = np.where(self.is_absent, np.nan, values[self.num_parameters :].T)
        flat = np.where(np.isnan(self.observed), drawn, self.observed)
        leaves = self.layout.split(flat, cast=False)
        return self.layout.unflatten(map(cast, leaves, self.layout.dtypes))


def _by_entry(leaves: list[Any]) -> np.ndarray:
    with np.errstate(over="ignore"):
        rows = [np.reshape(x, (len(x), -1)).T for x in jax.device_get(leaves)]
        return np.concatenate(rows, dtype=jnp.result_type(float))
