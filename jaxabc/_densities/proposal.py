"""The protocol of proposals, and the ways to combine them."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxabc._numerics import random


class Proposal(Protocol):
    """A pytree that draws points and gives their normalised log density."""

    def sample(self, key: Array, n: int) -> Array:
        """Independent draws, of shape (n, d)."""
        ...

    def log_prob(self, x: Array) -> Array:
        """From shape (n, d) to (n,)."""
        ...


def near_edge(proposal: Proposal, x: Array) -> Array | None:
    """Which points lie by the lower and upper bounds of the support, if it has any: (n, 2 d)."""
    return proposal.near_edge(x) if hasattr(proposal, "near_edge") else None


class Rescaled(NamedTuple):
    """The law of location + scale × a draw from `base`."""

    base: Proposal
    location: Array
    scale: Array

    def sample(self, key: Array, n: int) -> Array:
        return self.location + self.scale * self.base.sample(key, n)

    def log_prob(self, x: Array) -> Array:
        return self.base.log_prob((x - self.location) / self.scale) - jnp.log(self.scale).sum()

    def near_edge(self, x: Array) -> Array | None:
        return near_edge(self.base, (x - self.location) / self.scale)


class Blend(NamedTuple):
    """Draws from `other` with probability `share`, and otherwise from `main`."""

    main: Proposal
    other: Proposal
    share: Array

    def sample(self, key: Array, n: int) -> Array:
        choice, main, other = random.split(key, 3)
        from_other = random.uniform(choice, (n, 1)) < self.share
        return jnp.where(from_other, self.other.sample(other, n), self.main.sample(main, n))

    def log_prob(self, x: Array) -> Array:
        return jnp.logaddexp(
            jnp.log1p(-self.share) + self.main.log_prob(x),
            jnp.log(self.share) + self.other.log_prob(x),
        )

    def near_edge(self, x: Array) -> Array | None:
        main, other = near_edge(self.main, x), near_edge(self.other, x)
        if main is None or other is None:
            return None
        return jnp.select([self.share == 0, self.share == 1], [main, other], main & other)
