"""Reading the observed data in one way for all the models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxabc._driver.driver import Driver
from jaxabc._findings import finding
from jaxabc._model.model import Model
from jaxabc._model.observed import Observed
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._simulating.observing import observe

Ready = dict[Any, tuple[TracedModel, Observed]]


def observe_alike(
    keys: dict[Any, Array], models: Mapping[Any, Model], observed: Any, driver: Driver
) -> Ready:
    """With their summaries if those agree. Else each may suit only its own (Robert et al. 2011)."""
    ready: Ready = {}

    def read(name: Any, model: Model, finds_absences: bool = True) -> None:
        traced = TracedModel(model, random.key_kind(keys[name]), True, may_be_fixed=True)
        traced, found = observe(keys[name], traced, observed, driver, finds_absences)
        traced.num_trials += ready[name][0].num_trials if name in ready else 0
        found.check()
        ready[name] = traced, found

    for name, model in models.items():
        read(name, model)
    if not _agree(ready):
        for name, model in models.items():
            if model.summary is not None:
                read(name, model.replace(summary=None))
        ready |= _padded_alike(ready)
    if not _agree(ready):  # NaN may be an outcome of only some of the models.
        for name, (traced, found) in ready.items():
            if found.absences is not None:
                read(name, traced.source, finds_absences=False)
                doubts = (finding("nan_as_gaps"),) * bool(np.isnan(found.absences.codes).any())
                ready[name] = ready[name][0], ready[name][1]._replace(findings=doubts)
    if not _agree(ready):
        raise ValueError(
            "The models see different observed data. Make every simulator return the same "
            "structure, with its parts in the same order."
        )
    return ready


def _agree(ready: Ready) -> bool:
    first, *others = (found.summaries for _, found in ready.values())
    return all(x.shape == first.shape and np.allclose(x, first, rtol=1e-4) for x in others)


def _padded_alike(ready: Ready) -> Ready:
    """If one host simulator's output varies in length, the others' is padded like it."""
    hosts = {name: pair for name, pair in ready.items() if pair[0].simulator is None}
    padded = [found for _, found in hosts.values() if any(found.is_padded)]
    if not padded:
        return {}
    longest = max(padded, key=lambda found: found.size)
    return {name: (traced, longest) for name, (traced, _) in hosts.items()}
