"""Turning what a user gives to a plot into named columns of numbers."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxabc._abc.result import Result
from jaxabc._choice.choice import Choice
from jaxabc._model.arrays import as_array, as_tree
from jaxabc._model.labels import fields, is_pandas
from jaxabc._model.names import respelled, spelled_as
from jaxabc._model.observed import conform
from jaxabc._model.spreadsheets import tidy
from jaxabc._numerics.layout import Layout, PyTree, is_named
from jaxabc._results.posterior import Posterior
from jaxabc._results.printing import columns
from jaxabc._rows.posterior import RowPosterior


def select(available: Mapping[str, Any], parameters: Sequence[str] | None) -> list[str]:
    wanted = [parameters] if isinstance(parameters, str) else parameters or list(available)
    wanted = spelled_as(wanted, {*available, *(name.partition("[")[0] for name in available)})
    for stem in wanted:
        if not any(is_named(name, stem) for name in available):
            raise ValueError(f"No parameter is called {stem!r}. The names are {list(available)}.")
    return [name for stem in wanted for name in available if is_named(name, stem)]


def by_label(*posteriors: Any) -> dict[Any, Any]:
    """Without those that are None, as a `Choice` has for a model with no parameters."""
    first = posteriors[0].posteriors if isinstance(posteriors[0], Choice) else posteriors[0]
    labelled: dict[Any, Any]
    if len(posteriors) > 1:
        labelled = dict(enumerate(posteriors, 1))
    elif isinstance(first, Mapping | list | tuple) and not _is_draws(first):
        labelled = dict(first if isinstance(first, Mapping) else enumerate(first, 1))
    else:
        labelled = {"": first}
    if not (found := {label: x for label, x in labelled.items() if x is not None}):
        raise ValueError("There is no posterior to plot.")
    return found


def weighted_columns(
    labelled: dict[Any, Any], truth: PyTree, parameters: Sequence[str] | None
) -> Any:
    """Each one's columns and weights by its label; the names to show; and their true values."""
    weighted = {label: _weighted(each) for label, each in labelled.items()}
    samples = {
        label: ({name: x.astype(float) for name, x in columns(particles).items()}, weights)
        for label, (particles, weights) in weighted.items()
    }
    names = select({name: None for values, _ in samples.values() for name in values}, parameters)
    first = next(iter(labelled.values()))
    if isinstance(first, RowPosterior) and first.groups and isinstance(truth, Mapping):
        one_draw = first._labelled(jax.tree.map(lambda x: x[None], as_tree(dict(truth))))
        truth = jax.tree.map(lambda x: x[0], one_draw)
    return samples, names, true_values(truth, *(particles for particles, _ in weighted.values()))


def _is_draws(value: Any) -> bool:
    """Whether it is a pytree of equally long arrays, as `Posterior.sample` returns."""
    leaves = jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, Result | Posterior))
    lengths = {x.shape[:1] if isinstance(x, jax.Array | np.ndarray) else () for x in leaves}
    return len(lengths) == 1 and lengths != {()}


def _weighted(posterior: Any) -> tuple[PyTree, np.ndarray]:
    if isinstance(posterior, Result | Posterior):
        posterior._require_single("A plot")
        return posterior._labelled(posterior.particles), np.asarray(posterior.weights, float)
    if _is_draws(posterior):
        count = len(jax.tree.leaves(posterior)[0])
        return posterior, np.full(count, 1 / count)
    if not (is_pandas(posterior) and posterior.ndim == 2):
        raise TypeError(
            f"Cannot plot a {type(posterior).__name__}. Give a Posterior, a Result, equally many "
            "draws of each parameter, or a dict of these by their labels."
        )
    numeric = tidy(posterior).select_dtypes(["number", bool])
    draws = {str(name): as_array(column) for name, column in numeric.items()}
    weights = np.ones(len(posterior))
    if "weight" in draws and np.isclose(draws["weight"].sum(), 1, atol=1e-3):
        weights = draws.pop("weight")
        draws.pop("distance", None)
    return draws, weights / weights.sum()


def true_values(truth: PyTree, *particles: PyTree) -> dict[str, float]:
    """By the names of the scalar parameters."""
    if truth is None:
        return {}
    truth = tidy(truth.iloc[0] if is_pandas(truth) and truth.shape[:-1] == (1,) else truth)
    with contextlib.suppress(ValueError):  # It may have only some of the names.
        truth = conform(truth, Layout.of(particles[0], leading=1), "truth")
    truth = jax.tree.map(lambda x: fields(x) if is_pandas(x) else x, truth)
    one_row = jax.tree.map(lambda x: x[None], as_tree(truth))
    true = {name: float(column[0]) for name, column in columns(one_row).items()}
    names = [name for each in particles for name in columns(each)]
    true = respelled(true, names)
    if unknown := [name for name in true if name not in names]:
        raise ValueError(
            f"truth has {unknown[0]!r}, which is no parameter. Give it the prior's structure, or "
            f"a dict with some of the names {list(dict.fromkeys(names))}."
        )
    return true
