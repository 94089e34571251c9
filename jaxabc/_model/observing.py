"""Summarising the observed data as a compiled simulator's will be."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.fingerprint import primitives
from jaxabc._compiling.program import Program, trace
from jaxabc._model import absences, gaps
from jaxabc._model.arrays import cast, is_traced
from jaxabc._model.labels import axes_of
from jaxabc._model.observed import (
    Observed,
    arrays_of,
    check_digits,
    flat,
    labels,
    leaves_of,
    summary_layout,
)
from jaxabc._model.simulation import map_draws
from jaxabc._model.space import Space
from jaxabc._model.spreadsheets import naming_faults, trimmed
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.layout import Layout, PyTree, ravel

_DRAWS_TO_SEE_NANS = 64


def observe_compiled(
    model: TracedModel, observed: Any, finds_absences: bool = False
) -> tuple[TracedModel, Observed]:
    """The observed summaries, and a model whose simulations have the same gaps."""
    with naming_faults("observed data", observed):
        arrays = arrays_of(observed, model.data, "observed data")
    check_digits(arrays, model.data.leaf_names("array"), model.data.dtypes)
    data = model.data.unflatten(map(cast, arrays, model.data.dtypes))
    if model.source.summary is None:
        return _unsummarised(model, observed, data, finds_absences)
    leaves, masks = jax.tree.leaves(data), _gaps(model, observed, data)

    def summarised(hide: gaps.Gaps | None) -> tuple[Observed, TracedModel]:
        summary, layout = model.simulator.summary, model.summaries
        if hide is not None:
            summary, shapes = model.trace_summary(model.data.example, hide)
            layout = summary_layout(shapes)
        # Observed fractions of simulated counts keep their own type.
        own = summary if Layout.of(data) == model.data else model.trace_summary(data, hide)[0]
        return Observed(flat(_apply(own, leaves), layout), layout), _with_summary(model, summary)

    found, model = gaps.first_finite(masks, summarised) if masks else summarised(None)
    has_gaps = (
        jnp.hstack([x.any() for x in masks.values()]).any() if is_traced(masks) else bool(masks)
    )
    return model, found._replace(has_gaps=has_gaps)


def _unsummarised(
    model: TracedModel, observed: Any, data: PyTree, finds_absences: bool
) -> tuple[TracedModel, Observed]:
    layout = model.data
    tables = list(map(trimmed, leaves_of(observed, layout, "observed data"), layout.shapes))
    values = flat(jax.tree.leaves(data), layout)
    found = Observed(values, layout, labels(tables, layout), tuple(map(axes_of, tables)))
    if finds_absences:
        simulated = None if gaps.is_masked(observed) else lambda: raw_simulations(model)
        absent, doubts = absences.find(values, layout, simulated)
        found = found._replace(absences=absent, findings=doubts)
    found = found.without_nan()
    if found.gaps is None and found.absences is None:
        return model, found
    summary = trace(lambda data: found.alike(ravel(data)), layout.example)[0]
    return _with_summary(model, summary), found._replace(has_gaps=True)


def raw_simulations(model: TracedModel) -> np.ndarray:
    """A few from the prior, flat and before any summary."""
    draws = _flat_draws(model.simulator.simulate, model.prior.space, kind=model.key_kind)
    rows, is_inside = jax.device_get(draws)
    return rows[is_inside]


def _with_summary(model: TracedModel, summary: Program | None) -> TracedModel:
    model = copy.copy(model)
    model.simulator = model.simulator._replace(summary=summary)
    return model


def _gaps(model: TracedModel, observed: Any, data: PyTree) -> gaps.Masks:
    leaves = jax.tree.leaves(data)
    # Any other summary turns a traced NaN into an invalid run by itself.
    if is_traced(leaves) and not primitives(model.simulator.summary.code.jaxpr) & {
        "ne",
        "is_finite",
    }:
        return {}
    if not (masks := gaps.missing(leaves)) or gaps.is_masked(observed):
        return masks
    patterns = _patterns(model.simulator.simulate, model.prior.space, kind=model.key_kind)
    return gaps.unexplained(masks, [patterns if is_traced(patterns) else jax.device_get(patterns)])


@compiled()
def _patterns(simulate: Program, space: Space, *, kind: str) -> dict[str, Array]:
    """Of NaN, over draws from the prior."""

    def patterns(data: list[Array], is_inside: Array) -> dict[str, Array]:
        return {path: gaps.pattern(mask) * is_inside for path, mask in gaps.missing(data).items()}

    return jax.tree.map(jnp.max, _over_prior(patterns, simulate, space, kind))


@compiled()
def _flat_draws(simulate: Program, space: Space, *, kind: str) -> tuple[Array, Array]:
    """Some simulations, and whether the prior allows each."""
    return _over_prior(lambda data, is_inside: (ravel(data), is_inside), simulate, space, kind)


def _over_prior(keep: Callable[..., Any], simulate: Program, space: Space, kind: str) -> Any:
    """What `keep` takes from each of some draws. Raw data may be too large to hold them all."""

    def one(key: Array) -> Any:
        point = space.sample(random.fold(key, 0))
        data = simulate(random.fold(key, 1, kind), space.parameters(point))
        return keep(data, jnp.isfinite(space.log_prob(point)))

    return map_draws(one, random.split(jax.random.key(0, impl="threefry2x32"), _DRAWS_TO_SEE_NANS))


@compiled(keep=16)
def _apply(program: Program, leaves: list[Any]) -> list[Any]:
    return program(leaves)
