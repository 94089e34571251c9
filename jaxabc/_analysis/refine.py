"""`refine`: the correction for the threshold, with its warning."""

import warnings

import jax
from jax import Array

from jaxabc._model.model import Model
from jaxabc._refine.posterior import Posterior, correct
from jaxabc._results.diagnostics import ABCWarning
from jaxabc._results.result import Result


def refine(
    key: Array,
    model: Model,
    result: Result,
    *,
    method: str = "likelihood",
    steps: int | None = None,
) -> Posterior:
    """Corrects a result for its threshold being above zero. It runs no simulation.

    It works under `jax.jit` and `jax.vmap`, and its draws never leave the prior's support.

    Args:
        method: `"likelihood"` fits a mixture density network for summaries given parameters to
            the simulations that the result kept, and multiplies it by the prior. `"linear"` is
            the local-linear adjustment of the particles (Beaumont et al. 2002).
        steps: the network's training steps. By default one for every ten simulations kept.
    """
    posterior = correct(key, model, result, method, steps)
    if not isinstance(posterior._pool.points, jax.core.Tracer) and posterior.warning:
        warnings.warn(posterior.warning, ABCWarning, stacklevel=2)
    return posterior
