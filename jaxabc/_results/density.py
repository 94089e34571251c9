"""A posterior's density, as the prior times a likelihood, and draws from it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import Program
from jaxabc._densities import importance
from jaxabc._densities.flow_posterior import FlowPosterior
from jaxabc._densities.importance import LogDensity, Pool
from jaxabc._densities.likelihood import Likelihood, OneOf
from jaxabc._densities.proposal import Proposal
from jaxabc._densities.region import BORDER
from jaxabc._model.space import Space, evaluate
from jaxabc._numerics import batching, hardware, linalg, random, weighted
from jaxabc._numerics.layout import Layout


class Implied(NamedTuple):
    """The likelihood that makes a fitted density the posterior, within the prior's support."""

    fitted: Proposal
    space: Space

    def __call__(self, points: Array) -> Array:
        log_prior = jax.vmap(self.space.log_prob)(points)
        return jnp.where(
            jnp.isfinite(log_prior), self.fitted.log_prob(points) - log_prior, -jnp.inf
        )


@compiled(effort=1)
def log_mass(key: Array, fitted: Proposal, space: Space) -> Array:
    """Of the prior times the likelihood that is `Implied`."""
    with linalg.exact_matmul():
        points = fitted.sample(key, 16_384)
        log_ratios = log_posterior(space, Implied(fitted, space), points) - fitted.log_prob(points)
    return jax.nn.logsumexp(log_ratios) - jnp.log(len(points))


def log_terms(space: Space, likelihood: LogDensity, points: Array) -> tuple[Array, Array]:
    """The log prior and the log likelihood."""

    def of(block: Array) -> tuple[Array, Array]:
        # An integer's likelihood is the same all over its interval.
        return jax.vmap(space.log_prob)(block), likelihood(space.rounded(block))

    return batching.in_blocks(of, points, hardware.in_use().batch)


def log_posterior(space: Space, likelihood: LogDensity, points: Array) -> Array:
    return jnp.add(*log_terms(space, likelihood, points))


@compiled(effort=0)
def particles(space: Space, pool: Pool) -> tuple[list[Array], Array]:
    # A draw of no weight may lie outside the support, and have no parameters.
    best = pool.points[jnp.argmax(pool.log_weights)]
    points = jnp.where(jnp.isfinite(pool.log_weights)[:, None], pool.points, best)
    return jax.vmap(space.parameters)(points), jnp.exp(pool.log_weights)


@compiled(effort=1)
def sample(key: Array, numbers: Array, pool: Pool, likelihood: LogDensity, space: Space) -> Any:
    with linalg.exact_matmul():
        target = partial(log_posterior, space, likelihood)
        points = importance.draw(random.fold(key, numbers), target, pool)
    return jax.vmap(space.parameters)(points)


@compiled()
def flow_points(key: Array, numbers: Array, fitted: FlowPosterior, space: Space) -> Array:
    with linalg.exact_matmul():
        return fitted.draw(random.fold(key, numbers), space)


def sample_flow(key: Array, numbers: Array, fitted: FlowPosterior, space: Space) -> list[Array]:
    return evaluate(space, flow_points(key, numbers, fitted, space))[0]


@compiled(effort=1)
def flow_mass(fitted: FlowPosterior, space: Space) -> Array:
    with linalg.exact_matmul():
        return fitted.log_mass(space)


@compiled()
def log_prob(
    likelihood: LogDensity,
    log_mass: Array,
    locate: Program,
    leaves: list[Array],
    layout: Layout,
    *,
    leading: tuple[int, ...],
    discrete: tuple[bool, ...],
) -> Array:
    kinds = zip(leaves, layout.shapes, layout.dtypes, strict=True)
    rows = [x.reshape(-1, *shape).astype(dtype) for x, shape, dtype in kinds]
    log_prior, points = jax.vmap(locate)(rows)
    with linalg.exact_matmul():
        log_density = (
            log_prior + batching.in_blocks(likelihood, points, hardware.in_use().batch) - log_mass
        )
    is_inside = jnp.isfinite(log_prior) & jnp.isfinite(points).all(axis=1)
    for given, cast in zip(leaves, rows, strict=True):  # A fraction is no value of an integer.
        is_inside &= (given.reshape(cast.shape) == cast).reshape(len(cast), -1).all(axis=1)
    is_inside &= jnp.all((points == jnp.round(points)) | ~jnp.array(discrete), axis=1)
    return jnp.where(is_inside, log_density, -jnp.inf).reshape(leading)


def symptoms(pool: Pool, likelihood: Likelihood | OneOf, values: Array) -> tuple[Array, Array]:
    """Whether the observed summaries are unusual, and whether the posterior lacks simulations.

    `values` are the log likelihoods at the pool's points.
    """
    weights = jnp.exp(pool.log_weights)
    is_unusual = values.max() / likelihood.power < likelihood.unusual - 2
    at_border = jnp.sum(weights * (likelihood.region.depth(pool.points) > BORDER))
    return is_unusual, (at_border > 0.1) | ~(weighted.ess(weights) > 50)


def is_at_border(space: Space, likelihood: LogDensity, pool: Pool, point: Array) -> Array:
    """Whether a point is so far out that the posterior's density there is a guess."""
    values = log_posterior(space, likelihood, pool.points)
    weights = jnp.exp(pool.log_weights)
    rare, usual = (weighted.quantile(values, weights, level) for level in (0.001, 0.5))
    is_rare = log_posterior(space, likelihood, point[None])[0] < jnp.minimum(rare, usual - 4)
    if isinstance(likelihood, Likelihood | OneOf):
        return is_rare | (likelihood.region.depth(point[None])[0] > BORDER)
    return is_rare
