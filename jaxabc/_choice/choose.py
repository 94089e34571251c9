"""`choose`: the posterior probabilities of models."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxabc._choice.choice import Choice
from jaxabc._choice.observing import observe_alike
from jaxabc._choice.run import ChoiceRun
from jaxabc._choice.unfinished import Unfinished
from jaxabc._driver.arguments import whole_number
from jaxabc._driver.checkpoints import Resume, open_checkpoint, own_run
from jaxabc._driver.driver import Driver, Progress
from jaxabc._findings import warn
from jaxabc._model.labels import fields
from jaxabc._model.model import Model
from jaxabc._model.names import respelled
from jaxabc._numerics import random
from jaxabc._numerics.settings import usual_settings
from jaxabc._simulating.backend import Backend

_LEAST_BUDGET = 1000


@usual_settings()
def choose(
    key: Array,
    models: Mapping[Any, Model],
    observed: Any,
    *,
    prior: Any = None,
    max_simulations: int = 100_000,
    progress: Progress = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Resume = None,
) -> Choice:
    """Fits each model by `infer`, and learns to tell their data apart near the observed.

    Args:
        models: by name. Their parameters may differ, and a model may have none. If they share one
            summary, it stands for the data, and must be able to tell them apart. Otherwise the
            raw data are used.
        observed: the data, in the form that every simulator returns.
        prior: the models' prior probabilities or odds, by name. By default they are equal.
        max_simulations: a budget for all the models together, which is never exceeded.
        progress: as for `infer`.
        max_seconds: a limit on the time spent simulating and fitting, compilation apart.
        checkpoint: a file to which every model's simulations are written as they come.
        resume: a file or an exception's `result` to go on from, or True for the checkpoint if it
            exists. The models and the budget must be the same.

    Raises:
        RunError: if the time ran out. Like any other exception here, it has the finished work as
            its `result`.
    """
    key = random.as_key(key)
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError('Give two or more models by name, as in {"a": model_a, "b": model_b}.')
    log_prior = _log_prior(prior, list(models))
    budget = whole_number("max_simulations", max_simulations) // len(models)
    if budget < _LEAST_BUDGET:
        raise ValueError(f"max_simulations is too small. Give {_LEAST_BUDGET:,} for each model.")
    path, found = open_checkpoint(checkpoint, resume)
    stored = own_run(found, "choose", Unfinished.read, Unfinished)
    keys = dict(zip(models, random.split(key, len(models), random.key_kind(key)), strict=True))
    with Driver(max_seconds, progress, path, key=key) as driver:
        ready = observe_alike(keys, models, observed, driver)
        backends = {name: Backend.of(*ready[name], driver) for name in models}
        choice = driver.drive(ChoiceRun(key, keys, backends, budget, log_prior, stored))
    warn(choice.diagnostics)
    return choice


def _log_prior(prior: Any, names: list[Any]) -> np.ndarray:
    named = dict.fromkeys(names, 1) if prior is None else fields(prior)
    if named is None or (named := respelled(named, names)).keys() != set(names):
        raise ValueError(f"prior must map each of the names {names} to a probability.")
    odds = np.array([named[name] for name in names], float)
    if not (np.all((odds >= 0) & np.isfinite(odds)) and odds.any()):
        raise ValueError(f"prior is {named}. Give probabilities, which are not all zero.")
    with np.errstate(divide="ignore"):
        return np.log(odds)
