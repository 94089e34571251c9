"""A sampler as compiled code holds it: a built-in one by its options, any other by its trace."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._compiling.program import Program, trace
from jaxabc._densities.proposal import near_edge
from jaxabc._model.space import Space
from jaxabc._numerics import linalg, random
from jaxabc._numerics.layout import static
from jaxabc.samplers import Population, Proposal, Sampler


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ByValue:
    sampler: Sampler = static()

    def propose(self, space: Space, last: Population, observed: Array, delta: Array) -> Proposal:
        last = last._replace(log_prior=jax.vmap(space.log_prob))
        with linalg.exact_matmul():
            proposal = self.sampler.propose(last, observed, delta)
        try:
            return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), proposal)
        except TypeError as error:
            raise TypeError("A proposal must be a pytree of arrays, like a NamedTuple.") from error


class ByTrace(NamedTuple):
    """A sampler and its proposals, for the numbers of points that one run asks of them."""

    fit: Program
    draw: Program
    density: Program
    edges: Program

    @classmethod
    def of(
        cls, sampler: Sampler, space: Space, last: Population, draws: int, devices: int
    ) -> "ByTrace":
        def floats(*shape: int) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

        size = len(last.distances)
        fit, proposal = trace(
            lambda *inputs: ByValue(sampler).propose(space, *inputs),
            *(last, floats(last.summaries.shape[1]), floats()),
        )
        with linalg.exact_matmul():
            draw, drawn = trace(lambda q, key: q.sample(key, draws), proposal, random.example_key())
            share = floats(math.ceil(size / devices), space.size)
            density, densities = trace(lambda q, x: q.log_prob(x), proposal, share)
            edges, _ = trace(near_edge, proposal, floats(size, space.size))
        if drawn.shape != (draws, space.size):
            raise ValueError(
                f"proposal.sample(key, n) must have shape (n, {space.size}), "
                f"but for n = {draws} it has {drawn.shape}."
            )
        if densities.shape != share.shape[:1]:
            raise ValueError(f"proposal.log_prob must map (n, d) to (n,), not {densities.shape}.")
        return cls(fit, draw, density, edges)

    def propose(self, space: Space, last: Population, observed: Array, delta: Array) -> Proposal:
        return _TracedProposal(self.fit(last, observed, delta), *self[1:])


class _TracedProposal(NamedTuple):
    leaves: list[Array]
    draw: Program
    density: Program
    edges: Program

    def sample(self, key: Array, n: int) -> Array:
        return self.draw(self.leaves, key)[0]

    def log_prob(self, x: Array) -> Array:
        return self.density(self.leaves, x)[0]

    def near_edge(self, x: Array) -> Array | None:
        edges = self.edges(self.leaves, x)
        return edges[0] if edges else None
