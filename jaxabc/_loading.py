"""`load`, for every kind of file."""

import dataclasses
import os
from typing import Any

from jaxabc._abc import refine, result
from jaxabc._files import storage
from jaxabc._model.model import Model, check_model
from jaxabc._model.space import trace_prior
from jaxabc._neural.record import Checkpoint, InferRecord
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import posterior_files
from jaxabc._results.posterior import Posterior
from jaxabc._results.simulations import Simulations
from jaxabc._synthetic.chains import Chains, ChainsRecord


@usual_settings()
def load(path: str | os.PathLike[str], model: Model | None = None) -> Any:
    """Reads the `Result`, `Posterior` or `Simulations` that `save` or a checkpoint wrote.

    Args:
        model: the one that a `Posterior` came from. A learned summary needs it if it starts with
            the model's own. So does `log_prob` if JAX cannot read the file's copy of the prior,
            and `sample` then repeats particles without it.
    """
    contents = storage.read(path)
    groups, kind = contents.groups, contents.facts.get("kind")
    if kind == "posterior" and "posterior" in groups:
        posterior = _posterior(contents)
        return _with_model(posterior, model) if model else posterior
    if kind in {None, "simulations"}:
        return Simulations._read(contents) if kind else result.read(contents)
    if kind == "unfinished":
        held, method = "a part of the first iteration of sample, and no population", "sample"
    elif checkpoint := Checkpoint.read(contents):
        count = checkpoint.table.count
        held, method = f"{count:,} simulations of an unfinished infer, and no posterior", "infer"
    else:
        method = "choose" if kind == "choice" else "synthetic_likelihood"
        held = f"an unfinished run of {method}, and no posterior"
    raise ValueError(f"{path} holds {held}. Pass it to {method} as resume=.")


def _posterior(contents: storage.Contents) -> Posterior:
    chains = Chains.read(contents)
    record = ChainsRecord(chains) if chains else InferRecord.read(contents)
    posterior = Posterior(*posterior_files.fields(contents, record))
    if contents.version < 3 and record is None and posterior._likelihood is not None:
        flags = refine.findings_of(posterior._pool, posterior._likelihood)
        return dataclasses.replace(posterior, _outcome=posterior._outcome._replace(findings=flags))
    return posterior


def _with_model(stored: Posterior, model: Model) -> Posterior:
    check_model(model)
    prior = trace_prior(model.prior, stored._origin.unconstrained)
    result.check_parameters(prior, stored.particles, stored._pool.points)
    if stored._record is not None:
        stored._record.meet(model)
    rest = stored._observed, stored._outcome, stored._origin, stored._record
    return Posterior.of(prior, stored._pool, stored._likelihood, *rest)
