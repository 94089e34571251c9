"""The flat, continuous space in which samplers see a prior.

A point of it maps to parameters factor by factor: through a bijector where the factor is
transformed, and by rounding where it is discrete. An integer k thus owns the interval from
k - 1/2 to k + 1/2, on which the density is its probability, so every sampler can propose it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.fingerprint import of_array
from jaxabc._compiling.program import Program, trace
from jaxabc._model.charts import Atlas
from jaxabc._model.prior_checks import check_draws
from jaxabc._numerics import linalg, random
from jaxabc._numerics.layout import Layout, PyTree, static

_INSPECTED_DRAWS = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """A prior as compiled code sees it, with no name or container of the user's."""

    _draw: Any  # A program from a key to a point; None in a posterior from a file.
    _evaluate: Program  # point -> the log density and its factors', then the parameters' leaves
    discrete: tuple[bool, ...] = static()
    num_factors: int = static()

    @property
    def size(self) -> int:
        return len(self.discrete)

    @property
    def num_parameters(self) -> int:
        """Their entries, with those that are fixed."""
        return sum(leaf.aval.size for leaf in self._evaluate.code.jaxpr.outvars[1:])

    def sample(self, key: Array) -> Array:
        """One draw from the prior."""
        [z] = self._draw(key)
        if not any(self.discrete):
            return z
        jitter = random.uniform(random.fold(key, self.num_factors), z.shape) - 0.5
        # Short of a half, so that rounding cannot reach a neighbour.
        return z + np.array(self.discrete) * 0.999 * jitter

    def rounded(self, z: Array) -> Array:
        return jnp.where(np.array(self.discrete), jnp.round(z), z) if any(self.discrete) else z

    def parameters(self, z: Array) -> list[Array]:
        """The leaves of the parameters at one point."""
        return _evaluate(self, z)[1:]

    def log_prob(self, z: Array) -> Array:
        """The prior's log density at one point, and -inf outside its support."""
        log_prob = _evaluate(self, z)[0].ravel()[0]
        return jnp.where(jnp.isfinite(log_prob) & jnp.isfinite(z).all(), log_prob, -jnp.inf)

    def evaluated_by(self, function: Callable[[Array], tuple[Array, list[Array]]]) -> "Space":
        """With another log density and other leaves at each point. It is never drawn from."""
        program = trace(function, jax.ShapeDtypeStruct((self.size,), jnp.result_type(float)))[0]
        return Space(None, program, self.discrete, 0)

    def has_gradient(self) -> bool:
        """Whether `log_prob` has one in every coordinate."""
        try:
            _gradient.call(self, np.zeros(self.size, jnp.result_type(float))).output_shapes()
        except (ValueError, TypeError, NotImplementedError):  # A callback, or an open-ended loop.
            return False
        return not any(self.discrete)

    def log_factors(self, z: Array) -> Array:
        """The terms of that, one for each factor. A file of version 2 has none."""
        return _evaluate(self, z)[0].ravel()[1:]


@compiled(keep=16)
def _evaluate(space: Space, z: Array) -> list[Array]:
    return space._evaluate(space.rounded(jnp.asarray(z, float)))


_gradient = compiled()(jax.grad(Space.log_prob, 1))


@compiled(keep=16)
def evaluate(space: Space, points: Array) -> tuple[list[Array], Array]:
    """The leaves of the parameters, and the log prior, at each point."""
    return jax.vmap(space.parameters)(points), jax.vmap(space.log_prob)(points)


@compiled()
def draw_parameters(key: Array, space: Space) -> list[Array]:
    """The leaves of one draw from the prior, which may leave a constraint to its log_prob."""

    def is_outside(attempt: Array) -> Array:
        point = space.sample(random.fold(key, attempt))
        return jnp.isinf(space.log_prob(point)) & (attempt < 100_000)

    attempt = jax.lax.while_loop(is_outside, lambda i: i + 1, jnp.int32(0))
    return space.parameters(space.sample(random.fold(key, attempt)))


class TracedPrior(NamedTuple):
    space: Space
    layout: Layout  # Of the parameters.
    names: list[str]  # Of the coordinates: the parameters' own, less any that a simplex fixes.
    atlas: Atlas

    def host_leaves(self, leaves: list[Any]) -> list[np.ndarray]:
        """As NumPy arrays, with counts as integers whatever their library draws."""
        pairs = zip(map(np.array, leaves), self.atlas.counts(self.space.discrete), strict=True)
        return [x.astype(int) if is_count and x.dtype.kind == "f" else x for x, is_count in pairs]

    def locator(self) -> Program:
        """From parameters to their log density in their own space, and their point."""
        with linalg.exact_matmul():
            return trace(self.atlas.locate, self.layout.example, with_integers=True)[0]


def trace_prior(prior: Any, unconstrained: bool) -> TracedPrior:
    atlas = Atlas(prior, unconstrained)
    with linalg.exact_matmul():
        draw, point = trace(atlas.draw, random.example_key(), with_integers=True)
        point = jax.ShapeDtypeStruct(point.shape, point.dtype)
        density, _ = trace(atlas.evaluate, point, with_integers=True)
    space = Space(draw, density, atlas.discrete, len(atlas.charts))
    leaves, structure = jax.tree.flatten(space)
    if any(atlas.unknown) and not any(isinstance(x, jax.core.Tracer) for x in leaves):
        discrete = _inspect(structure, tuple(map(_Contents, leaves)), atlas.unknown)
        space = dataclasses.replace(space, discrete=discrete)
    return TracedPrior(space, atlas.layout, atlas.names, atlas)


@dataclasses.dataclass(frozen=True)
class _Contents:
    """An array that a cache can look up."""

    array: Any = dataclasses.field(compare=False)
    key: Any = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", of_array(self.array))


@functools.lru_cache(16)
def _inspect(structure: Any, leaves: tuple[_Contents, ...], marks: Any) -> tuple[bool, ...]:
    """Which coordinates are discrete, from draws where no library says. Refuses a bad prior."""
    space, unknown = structure.unflatten([leaf.array for leaf in leaves]), np.array(marks)
    with jax.core.eval_context():
        z = np.asarray(_draws(space))
        # Every large float is a whole number.
        small = np.median(np.abs(z), axis=0) < 0.1 / np.finfo(z.dtype).eps
        discrete = space.discrete | (unknown & small & (z == np.round(z)).all(axis=0))
        space = dataclasses.replace(space, discrete=tuple(discrete.tolist()))
        check_draws(z, unknown, discrete, lambda points: evaluate(space, points)[1])
    return space.discrete


@compiled()
def _draws(space: Space) -> PyTree:
    keys = random.split(jax.random.key(0, impl="threefry2x32"), _INSPECTED_DRAWS)
    return jax.vmap(space._draw)(keys)[0]
