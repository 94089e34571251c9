"""Observed arrays with their labels, each beside the data sets that were drawn for it."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc._model.arrays import as_array, as_tree, is_numeric_list, with_containers
from jaxabc._model.labels import fields, indexes, is_labelled, is_pandas
from jaxabc._model.names import respelled
from jaxabc._model.observed import arrays_of, leaves_of
from jaxabc._model.spreadsheets import naming_faults, trimmed
from jaxabc._numerics.layout import Layout, PyTree, leaf_names


class Paired(NamedTuple):
    name: str
    observed: np.ndarray
    axes: list[Any]  # For each, an index of pandas or None.
    draws: Any = None  # With a leading axis.


def paired(replicates: PyTree, observed: Any) -> list[Paired]:
    if is_pandas(replicates):  # It has a row for each data set.
        by_name = replicates.ndim == 2 and fields(observed) is not None
        replicates = as_tree(fields(replicates) if by_name else replicates)
    if len({np.shape(x)[:1] for x in jax.tree.leaves(replicates)}) > 1:
        raise ValueError(
            "The data sets differ in length, so they have no common axis. Take a summary: stack "
            "its values on each of them, and give its value on the observed data."
        )
    if isinstance(replicates, dict) and is_pandas(observed) and observed.ndim == 2:
        columns_given = respelled(dict(observed.items()), replicates)
        if replicates.keys() < columns_given.keys():  # The others may be covariates.
            observed = observed.dropna(how="all").set_axis(list(columns_given), axis=1)
            observed = observed[list(replicates)]
    pairs = zip(
        _read(observed, Layout.of(replicates, leading=1)), jax.tree.leaves(replicates), strict=True
    )
    return [x._replace(draws=np.asarray(draws)) for x, draws in pairs]


def unpaired(observed: Any) -> list[Paired]:
    """Those of its arrays that hold numbers."""
    found = []
    tree = fields(observed) if is_pandas(observed) and observed.ndim == 2 else observed
    structure: Any
    leaves, structure = jax.tree.flatten(with_containers(tree), is_numeric_list)
    for name, leaf in zip(
        leaf_names(structure.unflatten(range(len(leaves))), "data"), leaves, strict=True
    ):
        with contextlib.suppress(ValueError):
            found.append(_labelled(name, leaf, as_array(leaf)))
    return found


def _read(observed: Any, layout: Layout) -> list[Paired]:
    with naming_faults("observed data", observed):
        arrays = arrays_of(observed, layout, "observed data", spreads=True)
    leaves = map(trimmed, leaves_of(observed, layout, "observed data"), layout.shapes)
    return list(map(_labelled, layout.leaf_names("data"), leaves, arrays))


def _labelled(name: str, given: Any, array: Any) -> Paired:
    has_labels = is_labelled(given) and given.shape == array.shape
    own = getattr(given, "name", None) if has_labels and name == "data" else None
    axes = indexes(given) if has_labels else [None] * array.ndim
    return Paired(own if isinstance(own, str) else name, np.asarray(array), list(axes))
