"""Reading the observed data, and summarising them as simulated data will be."""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from itertools import chain, tee
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._driver.driver import Driver
from jaxabc._model import absences, gaps
from jaxabc._model.arrays import as_array, is_numeric_list, with_containers
from jaxabc._model.forms import in_form_of, trimmed_to
from jaxabc._model.labels import axes_of, has_names
from jaxabc._model.model import Model, summarise
from jaxabc._model.observed import Observed, flat, labels, summary_layout
from jaxabc._model.observing import observe_compiled
from jaxabc._model.ragged import with_room
from jaxabc._model.spreadsheets import naming_faults
from jaxabc._model.traced import TracedModel
from jaxabc._simulating.host.trials import MOST_TRIES, Trials
from jaxabc._simulating.host.workers import Workers


def observe(
    key: Array, model: TracedModel, observed: Any, driver: Driver, finds_absences: bool = False
) -> tuple[TracedModel, Observed]:
    """The observed summaries, and a model that is ready to simulate with the same gaps.

    A method that learns its own summaries also `finds_absences`, in data that have no summary.
    """
    if model.simulator is not None:
        return observe_compiled(model, observed, finds_absences)
    model = with_workers(model, driver)
    model.form, source = model.form._replace(keeps_labels=has_names(observed)), model.source
    trials = Trials(key, model)
    examples = chain([first := trials.first()], (trials.another() for _ in range(MOST_TRIES - 1)))
    if source.summary is None:
        with naming_faults("observed data", observed):
            trimmed = trimmed_to(observed, first)
            found = unsummarised(source, trimmed, examples if finds_absences else None)
    else:
        with naming_faults("observed data", observed):
            found, hide, is_in_jax = summarised(source, observed, examples)
        model.form = model.form._replace(hide_gaps=hide)
        if not is_in_jax:  # On a worker it would claim a GPU, and miss this process's settings.
            model.workers.summarise_with(model.form.to(source.summary))
    model.num_trials, model.num_failed_trials = trials.count, trials.num_failed
    return model, found


def with_workers(model: TracedModel, driver: Driver) -> TracedModel:
    model = copy.copy(model)
    model.workers = Workers(model.source, driver)
    return model


def unsummarised(model: Model, observed: Any, examples: Iterator[Any] | None) -> Observed:
    """Absences are found only with `examples`, which are simulations. It takes few of them."""
    if examples is None:
        return host_summaries(model, observed)[0].without_nan()
    examples, again = tee(examples)
    data, is_padded = with_room(observed, examples)
    found = host_summaries(model, data)[0]._replace(is_padded=is_padded)

    def simulated() -> np.ndarray:
        rows = []
        for example in again:
            with contextlib.suppress(ValueError):  # It failed, or the run will name the cause.
                rows.append(np.concatenate([x.ravel() for x in found.arrays(example, "")]))
        return np.array(rows, float)

    evidence = None if gaps.is_masked(observed) else simulated
    absent, doubts = absences.find(found.summaries, found.layout, evidence, is_padded)
    return found._replace(absences=absent, findings=doubts).without_nan()


def summarised(model: Model, observed: Any, examples: Iterator[Any]) -> tuple[Observed, Any, bool]:
    """Of data in the form of the `examples`; how their gaps were hidden; and whether JAX did it."""
    data, masks = _data(examples, observed)

    def attempt(hide: Any) -> tuple[Observed, Any, bool]:
        found, is_in_jax = host_summaries(model, hide(data) if hide else data)
        return found, hide, is_in_jax

    if not masks:
        return attempt(None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Of NaN.
        return gaps.first_finite(masks, attempt)


def host_summaries(model: Model, data: Any) -> tuple[Observed, bool]:
    """And whether any is an array of JAX."""
    summaries = with_containers(summarise(model, data))
    is_in_jax = any(isinstance(x, Array) for x in jax.tree.leaves(summaries, is_numeric_list))
    return as_observed(summaries, is_derived=model.summary is not None), is_in_jax


def as_observed(summaries: Any, is_derived: bool) -> Observed:
    """Of a pytree of arrays and tables."""
    leaves, structure = jax.tree.flatten(summaries, is_numeric_list)
    arrays = [as_array(leaf) for leaf in leaves]
    # Before the cast, which would hide complex ones.
    summary_layout(jax.tree.unflatten(structure, arrays))
    layout = summary_layout(jax.tree.unflatten(structure, [x.astype(float) for x in arrays]))
    axes = tuple(axes_of(leaf, is_derived) for leaf in leaves)
    return Observed(flat(arrays, layout), layout, labels(leaves, layout), axes if any(axes) else ())


def _data(examples: Iterator[Any], observed: Any) -> tuple[Any, gaps.Masks]:
    """The observed data in the simulator's form, and their gaps. It takes few `examples`."""
    seen = []
    for example in examples:
        seen.append(example)
        if not has_failed(example):
            break
    data = observed if has_failed(seen[-1]) else in_form_of(observed, seen[-1])
    if (masks := gaps.missing(data, seen[-1])) and not gaps.is_masked(observed):
        patterns = (jax.tree.map(gaps.pattern, gaps.missing(x)) for x in chain(seen, examples))
        masks = gaps.unexplained(masks, patterns)
    return data, masks


def has_failed(data: Any) -> bool:
    """Then it may not have its usual form."""
    masks = gaps.missing(data)
    return data is None or ("" in masks and masks[""].all())
