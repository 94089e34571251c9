"""`refine`: the correction for the threshold, with its warning."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._abc.engine.state import State
from jaxabc._abc.refine_likelihood import learn_likelihood
from jaxabc._abc.result import Result, check_result
from jaxabc._compiling.cache import compiled
from jaxabc._densities import importance
from jaxabc._densities.importance import Pool
from jaxabc._densities.likelihood import Likelihood
from jaxabc._driver.reasons import StopReason
from jaxabc._findings import warn
from jaxabc._model.identity import check_same_prior
from jaxabc._model.model import Model
from jaxabc._model.space import Space, trace_prior
from jaxabc._numerics import linalg, random, weighted
from jaxabc._numerics.layout import ravel
from jaxabc._numerics.settings import usual_settings
from jaxabc._results.density import log_terms, symptoms
from jaxabc._results.posterior import Posterior
from jaxabc._results.prior_limits import prior_flags
from jaxabc._results.records import Origin, Outcome
from jaxabc._results.roles import Roles
from jaxabc.samplers._population import given_observed, standardise


@usual_settings()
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
    check_result(model, result)
    prior = trace_prior(model.prior, result._provenance.unconstrained)
    state, space, probe = result._state, prior.space, result._state.ledger.probe
    # A likelihood serves any density over the same parameters.
    check_same_prior(prior, result._inferred, probe._replace(log_prior=None))
    if method == "linear":
        check_same_prior(prior, result._inferred, probe)
        pool, likelihood = by_regression(state, space), None
        outcome = Outcome.of((0, 0), StopReason.RUNNING, [])
    elif method == "likelihood":
        if steps is not None and not steps >= 25:
            raise ValueError(f"steps is {steps}. Give at least 25, or leave it out.")
        steps = steps or min(max(len(state.ledger.archive.points) // 10, 500), 10_000)
        pool, likelihood, outcome = _by_likelihood(
            random.as_key(key), state, space, np.int32(steps)
        )
    else:
        raise ValueError(f'Unknown method {method!r}. Choose "likelihood" or "linear".')
    outcome = outcome._replace(simulations=state.ledger.simulations)
    if flags := prior_flags(prior, *pool[:2]):
        outcome = outcome._replace(findings=outcome.findings | Outcome.traced(flags).findings)
    names, atlas = tuple(result.summary_names), prior.atlas
    origin = Origin("refine", names, atlas.unconstrained, roles=Roles.of(atlas))
    posterior = Posterior.of(prior, pool, likelihood, _flat(result.observed), outcome, origin)
    if not isinstance(pool.points, jax.core.Tracer):
        warn(posterior.diagnostics)
    return posterior


_flat = compiled(keep=16)(ravel)


@compiled()
def _by_likelihood(
    key: Array, state: State, space: Space, steps: Array
) -> tuple[Pool, Likelihood, Outcome]:
    state, space = jax.lax.stop_gradient((state, space))
    learning, adapting = random.split(key)
    population, archive = state.population, state.ledger.archive
    with linalg.exact_matmul():
        rounded = archive._replace(points=space.rounded(archive.points))
        likelihood = learn_likelihood(
            learning, population.particles, rounded, state.observed, steps
        )
        terms, start = partial(log_terms, space, likelihood), population[:2]
        pool, values = importance.adapt(adapting, terms, *start)
        return pool, likelihood, _outcome(pool, likelihood, values)


def _outcome(pool: Pool, likelihood: Likelihood, values: Array) -> Outcome:
    is_unusual, is_uncovered = symptoms(pool, likelihood, values)
    return Outcome.traced(
        {"unlike_summaries": is_unusual, "sparse_run": is_uncovered & ~is_unusual}
    )


@compiled()
def findings_of(pool: Pool, likelihood: Likelihood) -> Array:
    """For a file of version 2, which does not have them."""
    return _outcome(pool, likelihood, likelihood(pool.points)).findings


@compiled()
def by_regression(state: State, space: Space) -> Pool:
    """The local-linear adjustment of Beaumont et al. (2002)."""
    state, space = jax.lax.stop_gradient((state, space))
    population = state.population
    # Just beyond the farthest particle, so that ties at that distance keep some weight.
    bandwidth = 1.001 * population.distances.max() + jnp.finfo(population.distances.dtype).tiny
    log_kernel = jnp.log1p(-((population.distances / bandwidth) ** 2))
    local = population._replace(log_weights=weighted.normalise(population.log_weights + log_kernel))
    standard, observed, location, scale = standardise(local, state.observed)
    with linalg.exact_matmul():
        adjusted = location + scale * given_observed(standard, observed)
    inside = jnp.isfinite(jax.vmap(space.log_prob)(adjusted))
    log_weights = jnp.where(inside | ~inside.any(), local.log_weights, -jnp.inf)
    points = jnp.where(inside[:, None], adjusted, population.particles)
    return Pool(points, weighted.normalise(log_weights), None)
