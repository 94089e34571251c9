"""Building blocks for simulators that stay fast under `jax.vmap`."""

from jaxabc.simulators._counts import binomial, poisson
from jaxabc.simulators._gillespie import gillespie

__all__ = ["binomial", "gillespie", "poisson"]
