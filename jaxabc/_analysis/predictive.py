"""Posterior predictive draws."""

from typing import Any

import jax
from jax import Array

from jaxabc._abc.result import Result
from jaxabc._compiling.cache import compiled
from jaxabc._compiling.flags import is_outermost
from jaxabc._driver.arguments import whole_number
from jaxabc._driver.driver import Driver
from jaxabc._model.arrays import is_traced
from jaxabc._model.model import Model, check_model
from jaxabc._model.row_model import RowModel
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.layout import PyTree
from jaxabc._numerics.settings import usual_settings
from jaxabc._results.posterior import Posterior
from jaxabc._results.simulations import stacked
from jaxabc._results.statistics import parameters_from
from jaxabc._rows.posterior import RowPosterior
from jaxabc._rows.predicting import predict_rows
from jaxabc._simulating.backend import Backend, simulate_batch
from jaxabc._simulating.observing import with_workers
from jaxabc._simulating.simulate import as_data, outputs, prepared, require_room


@usual_settings()
def predict(
    key: Array, model: Model | RowModel, posterior: Result | Posterior, n: int, *, rows: Any = None
) -> PyTree:
    """`n` data sets from the posterior predictive, stacked along a leading axis.

    Each is a new run of the simulator from its start, which ignores the path that was observed.
    For a forecast that goes on from the data, or for a hidden state, use `impute`.

    The model's parameters are matched with the posterior's by name. One that the model fixes has
    the model's value, as for a prediction at another dose. One that only the posterior had fixed
    is drawn from the model's prior.

    If a host simulator's outputs differ in shape, it returns them in a list, as they are.

    For a `RowModel` it gives each outcome as an array of `n` by the rows of the fitted table. Or
    give `rows`, a table of other groups and covariates. A group that was not fitted gets its
    parameters from `group_prior`, anew in each of the `n` tables.
    """
    if isinstance(model, RowModel):
        return predict_rows(random.as_key(key), model, posterior, whole_number("n", n), rows)
    check_model(model)
    if rows is not None or isinstance(posterior, RowPosterior):
        raise TypeError("rows=, and the posterior of a RowModel, need that RowModel.")
    n = whole_number("n", n)
    kind = random.key_kind(key := random.as_key(key))
    traced = TracedModel(model, kind, unconstrained=False, may_be_fixed=True)
    require_room(traced, n)
    drawing, completing, keys = _keys(key, n=n, kind=kind)
    leaves = parameters_from((drawing, completing), traced.prior, posterior, n)
    if is_traced((keys, leaves, traced.simulator)) or not is_outermost():
        options = {"kind": traced.key_kind, "devices": (), "is_raw": True}
        return traced.data.unflatten(simulate_batch(traced.simulator, keys, leaves, **options))
    with Driver(key=key) as driver:
        pieces = list(
            outputs(Backend.of(prepared(key, traced, driver), None, driver), keys, leaves)
        )
    if traced.simulator is None:
        return stacked([output for piece in pieces for output in piece])
    return jax.device_put(as_data(traced, pieces))


def simulate_once(traced: TracedModel, key: Array, leaves: list[Array]) -> PyTree:
    """A data set as the simulator returns it."""
    keys, rows = jax.random.key_data(key)[None], [leaf[None] for leaf in leaves]
    with Driver() as driver:
        model = with_workers(traced, driver) if traced.simulator is None else traced
        [piece] = outputs(Backend.of(model, None, driver), keys, rows)
    return piece[0] if traced.simulator is None else traced.data.unflatten(x[0] for x in piece)


@compiled()
def _keys(key: Array, *, n: int, kind: str) -> tuple[Array, Array, Array]:
    drawing, simulating = random.split(key)
    keys = jax.random.key_data(random.split(simulating, n, kind))
    return drawing, random.fold(key, 2), keys
