"""The network: from a data set to its posterior."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxabc._amortised.masks import Absent
from jaxabc._compiling.cache import compiled
from jaxabc._densities.elliptical import Gaussian
from jaxabc._densities.flow import Flow
from jaxabc._densities.flow_posterior import FlowPosterior, Frame
from jaxabc._numerics import linalg
from jaxabc._summaries.context import Context


class Network(NamedTuple):
    absent: Absent
    context: Context
    frame: Frame
    flow: Flow

    def read(self, data: Array) -> Array:
        """The context of flat data; NaN if they are none that it was trained for."""
        is_nan = jnp.isnan(data)
        is_unknown = is_nan & ~(self.absent.is_own | self.absent.may_hide)
        is_invalid = jnp.isinf(data).any() | is_nan.all() | is_unknown.any()
        return jnp.where(is_invalid, jnp.nan, self.context(data))

    def given(self, context: Array) -> FlowPosterior:
        d = len(self.frame.centre)
        with linalg.exact_matmul():
            conditional = self.flow.given(context)
        return FlowPosterior(conditional, self.frame, Gaussian(jnp.zeros(d), jnp.eye(d)))


@compiled(effort=1)
def posterior_of(network: Network, data: Array) -> tuple[FlowPosterior, Array]:
    """With its context."""
    return network.given(context := network.read(data)), context
