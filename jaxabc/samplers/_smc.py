"""The SMC-ABC samplers, which perturb a particle drawn by weight (sections 2.2, 3.5 and 3.6)."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxabc._densities.particles import Blocks, LocalKernels, SharedKernels, within_blocks
from jaxabc._densities.proposal import Proposal
from jaxabc._numerics import linalg, weighted
from jaxabc._numerics.layout import is_named
from jaxabc.samplers._base import Rule
from jaxabc.samplers._population import (
    Moments,
    Population,
    given_observed,
    guidance_fails,
    survivor_moments,
)


def _optimal_kernels(
    population: Population, survivors: Moments, centres: Array, blocks: Blocks
) -> Proposal:
    """Around each centre c, the covariance Σ_l γ_l (θ_l - c)(θ_l - c)' of each block."""
    mean, covariance = survivors
    factor = linalg.cholesky(within_blocks(covariance, blocks))
    return LocalKernels(population.log_weights, centres, mean, factor, blocks)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Standard(Rule):
    """N(θ*, 2Σ), with Σ the covariance of the population."""

    def _rule(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        covariance = weighted.covariance(population.particles, population.weights)
        factor = linalg.cholesky(2 * covariance)
        return SharedKernels(population.log_weights, population.particles, factor)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Componentwise(Rule):
    """N(θ*_k, 2σ²_k) for each parameter apart (Beaumont et al. 2009)."""

    def _rule(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        variances = jnp.diag(weighted.covariance(population.particles, population.weights))
        factor = linalg.cholesky(jnp.diag(2 * variances))
        return SharedKernels(population.log_weights, population.particles, factor)


@dataclasses.dataclass(frozen=True, kw_only=True)
class OLCM(Rule):
    """The optimal local covariance matrix around each particle (Filippi et al. 2013)."""

    def _rule(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        one_block = (tuple(range(population.particles.shape[1])),)
        survivors = survivor_moments(population, threshold)
        return _optimal_kernels(population, survivors, population.particles, one_block)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Conditional(Rule):
    blocks: Sequence[Sequence[int | str]] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if not all(isinstance(block, list | tuple | range) for block in self.blocks or ()):
            raise ValueError(f"blocks is {self.blocks!r}. Give a list of tuples, like [(0, 1)].")
        object.__setattr__(self, "blocks", tuple(map(tuple, self.blocks or ())))

    def _for_parameters(self, names: list[str]) -> Self:
        def indices(entry: int | str) -> list[int]:
            found = [
                index for index, name in enumerate(names) if entry == index or is_named(name, entry)
            ]
            if not found:
                raise ValueError(
                    f"blocks names {entry!r}, which is no parameter. "
                    f"Use indices from 0 to {len(names) - 1}, or names from {names}."
                )
            return found

        blocks = [[i for entry in block for i in indices(entry)] for block in self.blocks]
        listed = [index for block in blocks for index in block]
        if len(set(listed)) < len(listed):
            raise ValueError(f"The blocks {self.blocks} overlap. List each parameter at most once.")
        return dataclasses.replace(self, blocks=[block for block in blocks if block])

    def _partition(self, d: int) -> Blocks:
        blocks = tuple(tuple(map(int, block)) for block in self.blocks)
        return blocks + tuple((k,) for k in range(d) if not any(k in block for block in blocks))

    def _conditionals(
        self, population: Population, observed: Array, survivors: Moments
    ) -> tuple[Array, Array, Array]:
        """Equations (9) and (10) for every block and particle, from one precision matrix.

        Returns the means, the covariance (zero between blocks), and whether the guidance fails, in
        which case the means are the particles themselves.
        """
        guided = given_observed(population, observed)
        mean = population.weights @ guided
        joint = weighted.covariance(guided, population.weights)
        precision = linalg.inverse(joint)
        covariance = linalg.inverse(within_blocks(precision, self._partition(len(mean))))
        centres = population.particles - (population.particles - mean) @ precision @ covariance
        fails = guidance_fails(population, survivors, mean, joint)
        return jnp.where(fails, population.particles, centres), covariance, fails


@dataclasses.dataclass(frozen=True, kw_only=True)
class FullCond(_Conditional):
    """Each block of parameters, given the particle's others and the observed summaries.

    Attributes:
        blocks: groups of parameters to propose jointly, by index or by name. A parameter that is
            not listed is a block of its own.
    """

    def _rule(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        survivors = survivor_moments(population, threshold)
        centres, covariance, fails = self._conditionals(population, observed, survivors)
        covariance = jnp.where(fails, survivors[1], covariance)
        return SharedKernels(population.log_weights, centres, linalg.cholesky(covariance))


@dataclasses.dataclass(frozen=True, kw_only=True)
class FullCondOpt(_Conditional):
    """The means and options of `FullCond`, with the optimal local covariance of each block."""

    def _rule(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        survivors = survivor_moments(population, threshold)
        centres = self._conditionals(population, observed, survivors)[0]
        return _optimal_kernels(population, survivors, centres, self._partition(centres.shape[1]))
