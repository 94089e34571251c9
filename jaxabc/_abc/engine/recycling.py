"""Starting a population with the survivors of the last one (Lenormand et al. 2013).

Particles that also pass the next threshold are already a weighted sample of the next posterior.
They and the fresh acceptances are two importance samples, which count by their numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxabc._abc.engine.state import State
from jaxabc._numerics import batching

# Above this acceptance rate, a whole population from the newer proposal is worth its small cost.
_COSTLY_RATE = 0.05
# The fresh draws must be enough to measure the acceptance rate.
_LARGEST_SHARE = 0.9


class Recycled(NamedTuple):
    """The first `places` rows of a population."""

    places: Array
    log_terms: Array  # (N,), each one's part of the evidence

    @classmethod
    def none(cls, size: int) -> tuple[None, "Recycled"]:
        return None, cls(jnp.int32(0), jnp.zeros(size))

    def among(self, rows: Array, passes: Array) -> "Recycled":
        """Once a smaller threshold has left these `rows` of those that it `passes`."""
        places = jnp.sum(passes & (jnp.arange(len(passes)) < self.places), dtype=jnp.int32)
        log_terms = self.log_terms.at[rows].get(mode="clip")
        return Recycled(places, log_terms + jnp.log(places / jnp.maximum(self.places, 1)))


def recycle(state: State, threshold: Array) -> tuple[Array, Recycled]:
    """Where that saves many simulations."""
    record, size = state.record, len(state.population.distances)
    # Iteration 1 may have another metric, and its weights lack the prior's normalising constant.
    applies = (state.num_iterations > 1) & (threshold < record.threshold)
    applies &= record.acceptance_rate < _COSTLY_RATE
    return survivors(state, threshold, applies, int(_LARGEST_SHARE * size))


def survivors(state: State, threshold: Array, applies: Array, most: int) -> tuple[Array, Recycled]:
    """The rows of the last population that come first in the next one, and their weights."""
    population = state.population
    survives = (population.distances <= threshold) & applies
    rows = batching.true_rows(survives, len(survives))
    places = jnp.minimum(survives.sum(dtype=jnp.int32), most)
    # Where some are left out, the others stand for all the survivors.
    share = survives.mean(dtype=float)
    log_terms = state.record.log_evidence + population.log_weights[rows] + jnp.log(share)
    return rows, Recycled(places, log_terms)
