"""`refine`, and the posterior that it returns."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._engine.state import State
from jaxabc._model.model import Model
from jaxabc._model.space import Space
from jaxabc._numerics import batching, linalg, random, weighted
from jaxabc._numerics.layout import PyTree
from jaxabc._refine import importance
from jaxabc._refine.importance import Pool
from jaxabc._refine.likelihood import Likelihood, learn_likelihood
from jaxabc._results import tables
from jaxabc._results.result import Result, space_of_run
from jaxabc.samplers._population import given_observed, standardise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """A posterior corrected for the threshold. It is a pytree."""

    _pool: Pool
    _likelihood: Likelihood | None
    _space: Space = dataclasses.field(metadata={"static": True})

    def sample(self, key: Array, n: int) -> PyTree:
        """`n` draws of equal weight, in the prior's structure."""
        return _sample(self, random.as_key(key), n)

    @property
    def warning(self) -> str | None:
        """Why this posterior should not be trusted, and what to change; None if it looks sound."""
        if self._likelihood is None:
            return None
        ess, is_unusual, at_border = _symptoms(self._pool, self._likelihood)
        if is_unusual:
            return (
                "The observed summaries are unlike all that the model simulates near this "
                "posterior, so refine is extrapolating. Check the model with jaxabc.predict."
            )
        if at_border > 0.1 or not ess > 50:
            return (
                "The refined posterior is not well covered by the run's simulations. Run with "
                'sampler="auto" and a larger max_simulations, or use the result unrefined.'
            )
        return None

    def __repr__(self) -> str:
        is_single = self._pool.log_weights.ndim == 1
        if isinstance(self._pool.points, jax.core.Tracer) or not is_single:
            return "Posterior(batched or traced)"
        return tables.as_text(*self._report())

    def _repr_html_(self) -> str | None:
        return tables.as_html(*self._report()) if self._pool.log_weights.ndim == 1 else None

    def _report(self) -> tuple[list[list[str]], list[str]]:
        rows = np.flatnonzero(np.isfinite(self._pool.log_weights))
        particles = jax.vmap(self._space.parameters)(self._pool.points[rows])
        notes = ["Corrected for the threshold"] + [f"Warning: {self.warning}"] * bool(self.warning)
        return tables.posterior_rows(particles, np.exp(self._pool.log_weights[rows])), notes


def correct(key: Array, model: Model, result: Result, method: str, steps: int | None) -> Posterior:
    space, state = space_of_run(model, result), jax.lax.stop_gradient(result._state)
    if method == "linear":
        return _by_regression(state, space)
    if method != "likelihood":
        raise ValueError(f'Unknown method {method!r}. Choose "likelihood" or "linear".')
    if steps is not None and not steps >= 25:
        raise ValueError(f"steps is {steps}. Give at least 25, or leave it out.")
    steps = steps or min(max(len(state.ledger.archive.points) // 10, 500), 10_000)
    return _by_likelihood(random.as_key(key), state, space, int(steps))


def _log_posterior(space: Space, likelihood: Likelihood, points: Array) -> Array:
    def log_density(block: Array) -> Array:
        # An integer's likelihood is the same all over its interval.
        return jax.vmap(space.log_prob)(block) + likelihood(space.rounded(block))

    return batching.in_blocks(log_density, points, 2048)


@jax.jit(static_argnames=("space", "steps"))
def _by_likelihood(key: Array, state: State, space: Space, steps: int) -> Posterior:
    learning, adapting = random.split(key)
    population, archive = state.population, state.ledger.archive
    with linalg.exact_matmul():
        rounded = archive._replace(points=space.rounded(archive.points))
        likelihood = learn_likelihood(
            learning, population.particles, rounded, state.observed, steps
        )
        target = partial(_log_posterior, space, likelihood)
        pool = importance.adapt(adapting, target, population.particles, population.log_weights)
    return Posterior(pool, likelihood, space)


@jax.jit(static_argnames="space")
def _by_regression(state: State, space: Space) -> Posterior:
    """The local-linear adjustment of Beaumont et al. (2002)."""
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
    return Posterior(Pool(points, weighted.normalise(log_weights), None), None, space)


@jax.jit(static_argnames="n")
def _sample(posterior: Posterior, key: Array, n: int) -> PyTree:
    pool, space = posterior._pool, posterior._space
    if posterior._likelihood is None:
        points = pool.points[random.categorical(random.fold(key, 0), pool.log_weights, n)]
    else:
        with linalg.exact_matmul():
            target = partial(_log_posterior, space, posterior._likelihood)
            points = importance.draw(key, target, pool, n)
    return jax.vmap(space.parameters)(points)


@jax.jit
def _symptoms(pool: Pool, likelihood: Likelihood) -> tuple[Array, Array, Array]:
    weights = jnp.exp(pool.log_weights)
    is_unusual = likelihood(pool.points).max() < likelihood.unusual - 2
    at_border = jnp.sum(weights * (likelihood.region.depth(pool.points) > 0.8))
    return weighted.ess(weights), is_unusual, at_border
