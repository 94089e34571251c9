"""A posterior as the prior of the next fit."""

from typing import TYPE_CHECKING

import jax
from jax import Array

from jaxabc._model.factors import Factor, Transform
from jaxabc._numerics.layout import PyTree
from jaxabc._results import density

if TYPE_CHECKING:
    from jaxabc._results.posterior import Posterior


def as_factor(posterior: "Posterior") -> Factor:
    """It keeps its own flat space, and so the support of the prior before it."""
    likelihood, space, locate = posterior._density()
    structure = jax.tree.structure(posterior.particles)

    def sample(key: Array) -> PyTree:
        return jax.tree.map(lambda x: x[0], posterior._draw(key, 1))

    def log_jacobian(z: Array) -> Array:
        return space.log_prob(z) - locate(space.parameters(z))[0]

    def forward(z: Array) -> PyTree:
        return jax.tree.unflatten(structure, space.parameters(z))

    def is_at_border(theta: PyTree) -> Array:
        return density.is_at_border(space, likelihood, posterior._pool, locate(theta)[1])

    transform = Transform(forward, lambda theta: locate(theta)[1], log_jacobian, is_needed=True)
    discrete = None if any(space.discrete) else False
    return Factor(sample, posterior.log_prob, transform, discrete, is_at_border=is_at_border)
