"""The flat, continuous space in which samplers see a prior.

A point of it maps to parameters factor by factor: through a bijector where the factor is
transformed, and by rounding where it is discrete. An integer k thus owns the interval from
k - 1/2 to k + 1/2, on which the density is its probability, so every sampler can propose it.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._model.factors import Factor, as_factor, is_distribution
from jaxabc._model.prior_checks import check_draws
from jaxabc._numerics import random
from jaxabc._numerics.bundle import Static
from jaxabc._numerics.layout import Layout, PyTree, ravel


def _walk(prior: Any, visit: Callable[[Factor], PyTree]) -> PyTree:
    """Parameters in the prior's structure, from a value for each factor in turn."""
    if not is_distribution(prior):
        nodes, treedef = jax.tree.flatten(prior, is_leaf=is_distribution)
        if len(nodes) != 1 or nodes[0] is not prior:
            return jax.tree.unflatten(treedef, [_walk(node, visit) for node in nodes])
    if not hasattr(prior, "_model_coroutine"):
        return visit(as_factor(prior))
    # A TFP joint distribution yields each factor once it is sent the values before it.
    factors = prior._model_coroutine()
    values: list[PyTree] = []
    while True:
        try:
            node = factors.send(values[-1] if values else None)
        except StopIteration:
            return prior._model_unflatten(values)
        values.append(_walk(node.distribution if isinstance(node, prior.Root) else node, visit))


class _Chart(NamedTuple):
    """How one factor sits in the flat space."""

    layout: Layout
    transformed: bool
    discrete: bool | None
    num_parameters: int


class Space:
    _charts: list[_Chart]
    _places: list[int]  # Of each factor among the charts, in the order of drawing.

    def __init__(self, prior: Any, unconstrained: bool):
        self._prior = prior
        # Third-party priors are slow to trace, so it is done once and not at every use.
        self._evaluate = jax.jit(self._parameters_and_log_prob)
        charts: list[_Chart] = []
        firsts: list[Array] = []

        def chart(factor: Factor) -> PyTree:
            value = jax.tree.map(jnp.array, factor.sample(_any_key()))
            free = factor.transform.inverse(value) if factor.transform else value
            # A simplex has no density in its original coordinates, so it is always transformed.
            degenerate = Layout.of(free).size < (size := Layout.of(value).size)
            transformed = degenerate or bool(unconstrained and factor.transform and not factor.flat)
            layout = Layout.of(free if transformed else value)
            charts.append(_Chart(layout, transformed, factor.discrete, size))
            firsts.extend(jax.tree.leaves(value)[:1])
            return value

        def survey() -> Layout:
            theta = _walk(prior, chart)
            # Charts follow the order of the leaves, which is not that in which a joint draws them.
            drawn = {id(leaf): turn for turn, leaf in enumerate(firsts)}
            turns = [drawn[id(leaf)] for leaf in jax.tree.leaves(theta) if id(leaf) in drawn]
            self._charts = [charts[turn] for turn in turns]
            self._places = np.argsort(turns).tolist()
            return Layout.of(theta)

        self.layout: Layout = jax.eval_shape(survey)
        self.size = sum(chart.layout.size for chart in self._charts)
        if not self.size:
            raise ValueError("The prior has no parameters. Give it at least one distribution.")
        self.discrete = np.array(
            [
                bool(chart.discrete) or not jnp.issubdtype(dtype, jnp.floating)
                for chart in self._charts
                for shape, dtype in zip(chart.layout.shapes, chart.layout.dtypes, strict=True)
                for _ in np.ndindex(shape)
            ]
        )
        if any(chart.discrete is None for chart in self._charts):
            self._inspect()

    def sample(self, key: Array) -> Array:
        """One draw from the prior."""
        keys = iter(random.split(key, len(self._charts) + 1))
        z = self._sample_without_jitter(keys)
        if not self.discrete.any():
            return z
        # Short of a half, so that rounding cannot reach a neighbour.
        return z + self.discrete * 0.999 * (random.uniform(next(keys), z.shape) - 0.5)

    def names(self) -> list[str]:
        """A name for each coordinate: the parameters' own, less any that a simplex fixes."""
        names, start, kept = self.layout.names("theta"), 0, []
        for chart in self._charts:
            kept += names[start : start + chart.layout.size]
            start += chart.num_parameters
        return kept

    def rounded(self, z: Array) -> Array:
        return jnp.where(self.discrete, jnp.round(z), z) if self.discrete.any() else z

    def parameters(self, z: Array) -> PyTree:
        return self._evaluate(z)[0]

    def log_prob(self, z: Array) -> Array:
        """The prior's log density at one point, and -inf outside its support."""
        log_prob = self._evaluate(z)[1]
        return jnp.where(jnp.isfinite(log_prob) & jnp.isfinite(z).all(), log_prob, -jnp.inf)

    def _sample_without_jitter(self, keys: Any) -> Array:
        places, pieces = iter(self._places), {}

        def draw(factor: Factor) -> PyTree:
            value = jax.tree.map(jnp.asarray, factor.sample(next(keys)))
            transform = (
                factor.transform if self._charts[place := next(places)].transformed else None
            )
            pieces[place] = ravel(transform.inverse(value) if transform else value)
            return value

        _walk(self._prior, draw)
        return jnp.concatenate([pieces[place] for place in sorted(pieces)])

    def _parameters_and_log_prob(self, z: Array) -> tuple[PyTree, Array]:
        z = self.rounded(z)
        ends = list(itertools.accumulate(chart.layout.size for chart in self._charts))
        places, pieces = iter(self._places), jnp.split(z, ends[:-1])
        terms = []

        def read(factor: Factor) -> PyTree:
            chart, piece = self._charts[place := next(places)], pieces[place]
            value = chart.layout.unravel(piece)
            if any(dtype.kind != "f" for dtype in chart.layout.dtypes):
                # A cast turns 2 into True, and -1 into some unsigned integer.
                exact = chart.layout.unravel(piece, cast=False)
                pairs = zip(jax.tree.leaves(value), jax.tree.leaves(exact), strict=True)
                kept = [jnp.all(cast == x) for cast, x in pairs if cast.dtype.kind != "f"]
                terms.append(jnp.where(jnp.all(jnp.array(kept)), 0, -jnp.inf))
            if chart.transformed and factor.transform:
                terms.append(factor.transform.log_jacobian(value))
                value = factor.transform.forward(value)
            terms.append(factor.log_prob(value))
            return value

        theta = _walk(self._prior, read)
        return theta, jnp.asarray(sum(terms), float)

    def _inspect(self) -> None:
        """Learns from draws what no library says, and refuses priors that would mislead."""

        def draw(key: Array) -> Array:
            return self._sample_without_jitter(iter(random.split(key, len(self._charts))))

        with jax.core.eval_context():
            try:
                z = np.asarray(jax.jit(lambda: jax.vmap(draw)(random.split(_any_key(), 1024)))())
            except (jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError):
                return  # The prior depends on traced values.
            unknown = np.concatenate([[c.discrete is None] * c.layout.size for c in self._charts])
            # Every large float is a whole number.
            small = np.median(np.abs(z), axis=0) < 0.1 / np.finfo(z.dtype).eps
            self.discrete |= unknown & small & (z == np.round(z)).all(axis=0)
            check_draws(z, unknown, self.discrete, jax.jit(jax.vmap(self.log_prob)))


def _any_key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


@functools.lru_cache(maxsize=128)
def _cached_space(prior: Static, unconstrained: bool, dtype: Any) -> Space:
    return Space(prior.tree, unconstrained)


def space_of(prior: Static, unconstrained: bool) -> Space:
    return _cached_space(prior, unconstrained, jnp.result_type(float))
