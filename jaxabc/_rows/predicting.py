"""What `predict` does with a `RowModel`."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._compiling import memory
from jaxabc._driver.driver import Driver
from jaxabc._model.identity import completed
from jaxabc._model.names import plain
from jaxabc._model.row_model import RowModel, trace_levels
from jaxabc._model.space import TracedPrior
from jaxabc._numerics import random
from jaxabc._numerics.layout import Layout
from jaxabc._rows.hierarchy import shared_leaves
from jaxabc._rows.posterior import RowPosterior
from jaxabc._rows.rows import Names, Rows
from jaxabc._rows.simulating import simulate_at, simulator_for

_AT_ONCE = 2**18  # Rows.


def predict_rows(key: Array, model: RowModel, posterior: Any, n: int, table: Any) -> dict[str, Any]:
    """Each outcome, as (n, rows)."""
    if not isinstance(posterior, RowPosterior):
        raise TypeError("This is a RowModel, and the posterior is of a Model. Pass that model.")
    record, prior = posterior._own_record("predict"), trace_levels(model)
    check_parameters(prior, record.layout)
    fitted, names = record.checkpoint.rows, Names.of(model)
    rows = Rows.of(fitted.frame if table is None else table, names, fitted.categories)
    each, what = 8 * len(fitted.names.outcomes), f"{n:,} tables of {len(rows.groups):,} rows"
    memory.require_rows(n * len(rows.groups), each, what, "Lower n.", on_host=True)
    values = posterior._values()
    values = values[random.generator(key).permutation(max(n, len(values)))[:n] % len(values)]
    known = {label: place for place, label in enumerate(fitted.labels)}
    places = np.array([known.get(label, -1) for label in rows.labels])
    _refuse_respelled([x for x in rows.labels if x not in known], fitted.labels)
    values = values[:, places]
    if (is_new := places < 0).any():
        values[:, is_new] = _new_groups(random.fold(key, 1), prior, values[:, is_new])
    found = []
    with Driver(key=key) as driver:
        simulator = simulator_for(key, model, prior.layout.unravel(values[0, 0]), rows, driver)
        for first in range(0, n, step := max(_AT_ONCE // len(rows.groups), 1)):
            own = values[first : first + step, rows.groups].reshape(-1, values.shape[-1])
            points = np.hstack([own, np.tile(rows.covariates, (len(own) // len(rows.groups), 1))])
            found.append(simulate_at(random.fold(key, 2 + first), simulator.backend, points))
    columns = np.concatenate(found).T.reshape(len(simulator.outcomes), n, -1)
    pairs = zip(simulator.outcomes.items(), columns, strict=True)
    # A host simulator's counts may have NaN among them.
    return {name: x.astype(kind) if np.all(x % 1 == 0) else x for (name, kind), x in pairs}


def check_parameters(prior: TracedPrior, stored: Layout) -> None:
    own, theirs = (
        [name for level in x.example for name in Layout.of(level).names("theta")]
        for x in (prior.layout, stored)
    )
    if own != theirs:
        raise ValueError(
            f"The posterior has the parameters {theirs[:20]}, and this model {own[:20]}. Pass the "
            "model that it came from."
        )


def _refuse_respelled(new: list[Any], fitted: list[Any]) -> None:
    spellings = {plain(label): label for label in fitted}
    for label in new:
        if (like := spellings.get(plain(label))) is not None:
            raise ValueError(
                f"The group {label!r} is new, and looks like the fitted {like!r}. Write it the "
                "same way, or give a new group another label."
            )


def _new_groups(key: Array, prior: TracedPrior, values: np.ndarray) -> np.ndarray:
    """With their own parameters drawn from the groups' prior, given each draw's shared ones."""
    leaves = prior.layout.split(values.reshape(-1, values.shape[-1]))
    drawn = jax.device_get(completed(key, prior, shared_leaves(prior), leaves))
    return np.hstack([x.reshape(len(x), -1) for x in drawn]).reshape(values.shape)
