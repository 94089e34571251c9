"""The learned likelihood of one row: a product of each outcome's density given those before it.

A row's inputs are the parameters that its simulator reads, and then its covariates.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._densities.columns import Column, Warp
from jaxabc._numerics.layout import static

_WALL = 4.0  # The loss of log likelihood, one sd beyond the parameters that were simulated.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """What the networks make of them. It takes rows, and gives arrays whose last axis is those."""

    parameters: Warp
    whitener: Any
    limits: Any  # (2, parameters): the least and the greatest white parameters that were simulated.
    covariates: Warp
    columns: tuple[int, ...] = static()  # The covariate that each of that warp's parts takes.
    levels: tuple[tuple[int, int], ...] = static()  # A covariate and a value, for each indicator.

    def white(self, parameters: Any) -> Any:
        return self.whitener @ self.parameters(parameters).T

    def features(self, covariates: Array) -> Array:
        places, values = np.array(self.levels, int).reshape(-1, 2).T
        warped = self.covariates(covariates[:, np.array(self.columns, int)])
        return jnp.vstack([warped.T, (covariates[:, places] == values).T])

    def excess(self, white: Any) -> Any:
        """How far each lies beyond the limits."""
        return white - white.clip(self.limits[0][:, None], self.limits[1][:, None])


class Perceptron(NamedTuple):
    """Matrices with their biases. A linear map runs beside it, from its input to its output."""

    hidden: list[tuple[Any, Any]]
    output: tuple[Any, Any]
    direct: Any

    def __call__(self, features: Array) -> Array:
        x = features
        for matrix, bias in self.hidden:
            x = jax.nn.silu(matrix @ x + bias[:, None])
        return self.output[0] @ x + self.output[1][:, None] + self.direct @ features


class Kinds(NamedTuple):
    """Rows are of one kind if they share their group, their covariates and the earlier outcomes."""

    groups: Any  # Of each kind,
    firsts: Any  # and one of its rows.
    of_rows: Any


class RowLikelihood(NamedTuple):
    inputs: Inputs
    outcomes: list[Column]
    networks: list[Perceptron]
    makes_nan: Any  # For each outcome, whether NaN is one of its values, or else marks a gap.
    tilt: Any  # A correction, which is linear in the white parameters.

    def log_prob(
        self,
        white: Array,
        parameters: Array,
        covariates: Array,
        outcomes: Array,
        alike: Sequence[Kinds] | None = None,
    ) -> Array:
        """For each row. The first two arguments are the same parameters, in two forms.

        Args:
            alike: for each outcome, so that its network runs once for each kind of row. `white`
                is then by group.
        """
        features = self.inputs.features(covariates)
        inputs = jnp.hstack([parameters, covariates]).T
        is_hidden = jnp.isnan(outcomes) & ~self.makes_nan
        total = jnp.zeros(len(outcomes))
        for j, (column, network) in enumerate(zip(self.outcomes, self.networks, strict=True)):
            groups, firsts, kinds = alike[j] if alike else [slice(None)] * 3
            density = column.density(network(jnp.vstack([white[:, groups], features[:, firsts]])))
            own = column.log_prob(density.T[kinds].T, outcomes[:, j], inputs)
            total += jnp.where(is_hidden[:, j], 0, own)
            more = column.features(outcomes[:, j], inputs, is_hidden[:, j])
            features = jnp.vstack([features, more])
        return total

    def correction(self, white: Array) -> Array:
        """What each row adds to that: the tilt, and a wall where a network would extrapolate."""
        return self.tilt @ white - _WALL * jnp.sum(self.inputs.excess(white) ** 2, axis=0)

    def __call__(self, parameters: Array, covariates: Array, outcomes: Array) -> Array:
        white = self.inputs.white(parameters)
        return self.log_prob(white, parameters, covariates, outcomes) + self.correction(white)
