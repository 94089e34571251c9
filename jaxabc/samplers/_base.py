"""What the built-in samplers share: standardising, and the defensive component."""

import abc
import dataclasses
from typing import Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxabc._densities.elliptical import defence
from jaxabc._densities.proposal import Blend, Proposal, Rescaled
from jaxabc.samplers._population import Population, standardise


class Sampler(Protocol):
    """A rule from the last population to the next proposal. It must be traceable by JAX.

    A sampler with the attribute `unconstrained = True` sees, and proposes, the parameters in an
    unconstrained space. With `recycle = True`, the engine may keep particles, as `Rule` describes.
    """

    def propose(self, population: Population, observed: Array, threshold: Array) -> Proposal: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rule(abc.ABC):
    """A built-in sampler.

    Attributes:
        defensive: the share of draws from a Student t as wide as the last population. Its heavy
            tails bound the weights.
        unconstrained: whether to propose through the prior's bijectors.
        recycle: whether, once under 5% of draws are accepted, particles that also pass the next
            threshold keep their places. It needs given thresholds and a scale that stays fixed.
    """

    defensive: float = 0.0
    unconstrained: bool = False
    recycle: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.defensive < 1:
            raise ValueError(f"defensive is {self.defensive}. Give a share from 0 to below 1.")

    def propose(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        standard, observed, location, scale = standardise(population, observed)
        proposal = self._rule(standard, observed, threshold)
        if self.defensive:
            proposal = Blend(
                proposal,
                defence(standard.particles, standard.weights),
                jnp.asarray(self.defensive, float),
            )
        return Rescaled(proposal, location, scale)

    @abc.abstractmethod
    def _rule(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        """The proposal, for parameters and summaries of mean 0 and variance 1."""

    def _for_parameters(self, names: list[str]) -> Self:
        """The sampler with its options checked against the parameters, and resolved."""
        return self
