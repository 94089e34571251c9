"""The guided SIS-ABC samplers: one Gaussian or copula for all draws (sections 3.1 to 3.4)."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxabc._densities.copula import copula_proposal
from jaxabc._densities.elliptical import Gaussian
from jaxabc._densities.marginals import FAMILIES
from jaxabc._densities.proposal import Blend, Proposal
from jaxabc._numerics import weighted
from jaxabc.samplers._base import Rule
from jaxabc.samplers._population import (
    Population,
    given_observed,
    guidance_fails,
    survivor_moments,
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Guided(Rule):
    copula: str | None = None
    marginals: str | Sequence[str] | None = None
    df: float = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.copula not in {None, "gaussian", "t"}:
            raise ValueError(f'copula is {self.copula!r}. Give "gaussian", "t" or None.')
        if not isinstance(self.marginals, str | None):
            object.__setattr__(self, "marginals", tuple(self.marginals))
        for name in self._families(1):
            if name not in FAMILIES and name != "mixed":
                raise ValueError(f"Unknown marginal {name!r}. Choose from {[*FAMILIES, 'mixed']}.")
        least = 2 if "t" in self._families(1) else 0.5
        if not least < self.df < float("inf"):
            raise ValueError(f"df is {self.df}. Give a finite number above {least}.")

    def _rule(self, population: Population, observed: Array, threshold: Array) -> Proposal:
        guided = given_observed(population, observed)
        mean = population.weights @ guided  # Equation (4).
        conditional = weighted.covariance(guided, population.weights)  # Equation (5).
        m0, c0 = survivor_moments(population, threshold)
        optimal = c0 + jnp.outer(m0 - mean, m0 - mean)  # Equation (7).
        use_optimal = self._uses_optimal(population.iteration)
        use_optimal |= guidance_fails(population, (m0, c0), mean, conditional)
        return self._proposal(mean, jnp.where(use_optimal, optimal, conditional), population)

    @abc.abstractmethod
    def _uses_optimal(self, completed: Array) -> Array | bool: ...

    def _proposal(self, mean: Array, covariance: Array, population: Population) -> Proposal:
        if self.copula is None and self.marginals is None:
            return Gaussian.of(mean, covariance)
        families = self._families(len(mean))

        def with_mixed_as(stand_in: str) -> Proposal:
            names = tuple(stand_in if name == "mixed" else name for name in families)
            return copula_proposal(mean, covariance, self.copula or "gaussian", names, self.df)

        if "mixed" not in families:
            return with_mixed_as("triangular")
        is_second = (population.iteration == 1).astype(float)
        return Blend(with_mixed_as("triangular"), with_mixed_as("uniform"), is_second)

    def _families(self, d: int) -> tuple[str, ...]:
        marginals = "triangular" if self.marginals is None else self.marginals
        return (marginals,) * d if isinstance(marginals, str) else tuple(marginals)

    def _for_parameters(self, names: list[str]) -> Self:
        if len(self._families(len(names))) != len(names):
            raise ValueError(f"Give one marginal family, or one for each of {names}.")
        return self


@dataclasses.dataclass(frozen=True, kw_only=True)
class Blocked(_Guided):
    """The Gaussian of parameters given the observed summaries. Fast, and apt to be too narrow.

    Giving `copula` or `marginals` makes it a copula with the same means and variances.

    Attributes:
        copula: `"gaussian"` or `"t"`.
        marginals: `"triangular"` (the default for copulas), `"normal"`, `"uniform"`,
            `"logistic"`, `"gumbel"`, `"t"`, or `"mixed"`, which is uniform at iteration 2 and
            triangular after it; or a sequence with one of these for each parameter.
        df: the degrees of freedom of the t copula and of t marginals.
    """

    def _uses_optimal(self, completed: Array) -> bool:
        return False


@dataclasses.dataclass(frozen=True, kw_only=True)
class BlockedOpt(_Guided):
    """The mean and options of `Blocked`, with the covariance that best covers the survivors."""

    def _uses_optimal(self, completed: Array) -> bool:
        return True


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(_Guided):
    """`Blocked` at iteration 2 and `BlockedOpt` after it, with the same options."""

    def _uses_optimal(self, completed: Array) -> Array:
        return completed > 1
