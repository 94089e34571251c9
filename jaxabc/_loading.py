"""`load`, for every kind of file."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from jaxabc._abc import refine, result
from jaxabc._amortised.trained import Amortised
from jaxabc._choice.choice import Choice
from jaxabc._files import storage
from jaxabc._model.identity import check_same_prior
from jaxabc._model.model import Model, check_model
from jaxabc._model.probe import Probe
from jaxabc._model.row_model import RowModel, trace_levels
from jaxabc._model.space import trace_prior
from jaxabc._neural.record import Checkpoint, InferRecord
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import posterior_files
from jaxabc._results.posterior import Posterior
from jaxabc._results.records import Record, ShortRecord
from jaxabc._results.simulations import Simulations
from jaxabc._rows.posterior import RowPosterior
from jaxabc._rows.starting import other_prior
from jaxabc._synthetic.chains import Chains, ChainsRecord


@usual_settings()
def load(
    path: str | os.PathLike[str], model: Model | RowModel | Mapping[Any, Model] | None = None
) -> Any:
    """Reads what `save` or a checkpoint wrote: a `Result`, a `Posterior`, or any other result.

    Args:
        model: the one that it came from, or for a `Choice` the models by name. One with another
            prior is refused. A learned summary needs the model if it starts with the model's own.
            So does `log_prob` if JAX cannot read the file's copy of the prior, and `sample` then
            repeats particles without it.
    """
    contents = storage.read(path)
    groups, kind = contents.groups, contents.facts.get("kind")
    if kind == "posterior" and "posterior" in groups:
        return _posterior(contents, model)
    if kind == "rows" and "particles" in groups:
        return _row_posterior(contents, model)
    if kind == "amortised" and "trained" in groups:
        return Amortised._read(contents, model)
    if kind == "finished_choice":
        return Choice._read(contents, lambda name, own: _posterior(own, _named(model, name)))
    if kind in {None, "simulations"}:
        return Simulations._read(contents) if kind else _result(contents, model)
    if kind == "unfinished":
        held, method = "a part of the first iteration of sample, and no population", "sample"
    elif kind in {"amortised", "rows"}:
        method = "infer" if kind == "rows" else "amortise"
        held = f"an unfinished run of {method}"
    elif checkpoint := Checkpoint.read(contents):
        count = checkpoint.table.count
        held, method = f"{count:,} simulations of an unfinished infer, and no posterior", "infer"
    else:
        method = "choose" if kind == "choice" else "synthetic_likelihood"
        held = f"an unfinished run of {method}, and no posterior"
    raise ValueError(f"{path} holds {held}. Pass it to {method} as resume=.")


def _named(models: Any, name: Any) -> Model | None:
    if models is not None and not (isinstance(models, Mapping) and name in models):
        raise ValueError(f"A Choice takes its models in a dict, with one for {name!r}.")
    return None if models is None else models[name]


def _result(contents: storage.Contents, model: Any) -> Any:
    stored: Any = result.read(contents)
    if model is not None and stored.weights.ndim == 1:
        check_model(model)
        prior = trace_prior(model.prior, stored._provenance.unconstrained)
        check_same_prior(prior, stored._inferred, stored._state.ledger.probe)
    return stored


def _row_posterior(contents: storage.Contents, model: Any) -> RowPosterior:
    stored = RowPosterior._read(contents)
    if model is None:
        return stored
    if not isinstance(model, RowModel):
        raise TypeError("The file is of a RowModel. Pass that model, or none.")
    if difference := other_prior(trace_levels(model), stored._resumable()):
        raise ValueError(
            f"The result is of a model with {difference}. Pass the model that it came from."
        )
    return stored


def _posterior(contents: storage.Contents, model: Any) -> Posterior:
    chains = Chains.read(contents)
    record: Record | None = ChainsRecord(chains) if chains else InferRecord.read(contents)
    if contents.facts.get("made_by") in ("amortise", "reweigh"):
        record = ShortRecord.read(contents.groups, contents.facts)
    stored = Posterior(*posterior_files.fields(contents, record))
    if contents.version < 3 and record is None and stored._likelihood is not None:
        flags = refine.findings_of(stored._pool, stored._likelihood)
        stored = dataclasses.replace(stored, _outcome=stored._outcome._replace(findings=flags))
    if model is None:
        return stored
    check_model(model)
    if record is not None:
        record.meet(model)
    if stored._origin.has_new_prior or stored._roles.derived:  # No model has its prior.
        return stored
    prior = trace_prior(model.prior, stored._origin.unconstrained)
    group = contents.groups.get("probe")
    probe = Probe.read(group) if group else posterior_files.probe(stored)
    check_same_prior(prior, stored.particles, probe)
    rest = stored._observed, stored._outcome, stored._origin, record
    return Posterior.of(prior, stored._pool, stored._likelihood, *rest)
