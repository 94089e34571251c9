"""Laying out the factors of a prior, side by side, as one flat vector."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._model.factors import Factor, as_factor, is_distribution
from jaxabc._numerics import random
from jaxabc._numerics.layout import Layout, PyTree, columns, ravel


class Chart(NamedTuple):
    """How one factor sits in the flat space."""

    layout: Layout  # Empty for a fixed value.
    transformed: bool
    discrete: bool | None
    parameters: Layout
    has_border: bool  # Whether its density is known only within some region.
    angle_from: float | None


@dataclasses.dataclass(frozen=True)
class TwoLevels:
    """The prior of a pair: shared parameters, and those of one group given them."""

    shared: Any
    own: Callable[[PyTree], Any]


class Atlas:
    """The charts of a prior. They are found as `draw` is traced, which must come first."""

    charts: list[Chart]
    layout: Layout  # Of the parameters.
    _places: list[int]  # Of each factor among the charts, in the order of drawing.

    def __init__(self, prior: Any, unconstrained: bool):
        self.prior, self.unconstrained = prior, unconstrained

    def draw(self, key: Array) -> Array:
        charts: list[Chart] = []
        pieces: list[PyTree] = []
        turn_of: dict[int, int] = {}

        def visit(factor: Factor) -> PyTree:
            value = jax.tree.map(jnp.array, factor.sample(random.fold(key, len(charts))))
            free = factor.transform.inverse(value) if factor.transform else value
            # A simplex has no density in its original coordinates, so it is always transformed.
            degenerate = Layout.of(free).size < Layout.of(value).size
            is_wanted = self.unconstrained and factor.transform is not None and not factor.flat
            transformed = degenerate or is_wanted or getattr(factor.transform, "is_needed", False)
            turn_of.update((id(leaf), len(charts)) for leaf in jax.tree.leaves(value)[:1])
            pieces.append(None if factor.fixed else free if transformed else value)
            kinds = transformed, factor.discrete, Layout.of(value), bool(factor.is_at_border)
            charts.append(Chart(Layout.of(pieces[-1]), *kinds, factor.angle_from))
            return value

        theta = _walk(self.prior, visit)
        # Charts follow the order of the leaves, which is not that in which a joint draws them.
        turns = [turn_of[id(leaf)] for leaf in jax.tree.leaves(theta) if id(leaf) in turn_of]
        self.charts, self._places = [charts[turn] for turn in turns], np.argsort(turns).tolist()
        self.layout = Layout.of(theta)
        return ravel([pieces[turn] for turn in turns]) if Layout.of(pieces).size else jnp.zeros(0)

    def evaluate(self, z: Array) -> tuple[Array, PyTree]:
        """At a point whose discrete coordinates are whole: log densities, and the parameters.

        The first log density is the prior's, and the others are those of its factors.
        """
        starts = [0, *itertools.accumulate(chart.layout.size for chart in self.charts)]
        terms: list[Any] = [0.0] * len(self.charts)

        def visit(place: int, factor: Factor) -> PyTree:
            if factor.fixed:
                return _fixed_value(factor)
            chart, piece = self.charts[place], columns(z, starts[place], starts[place + 1])
            value, own = chart.layout.unravel(piece), []
            if any(dtype.kind != "f" for dtype in chart.layout.dtypes):
                # A cast turns 2 into True, and -1 into some unsigned integer.
                exact = chart.layout.split(piece, cast=False)
                pairs = zip(jax.tree.leaves(value), exact, strict=True)
                kept = [jnp.all(cast == x) for cast, x in pairs if cast.dtype.kind != "f"]
                own.append(jnp.where(jnp.all(jnp.array(kept)), 0, -jnp.inf))
            if chart.transformed and factor.transform:
                own.append(jnp.sum(factor.transform.log_jacobian(value)))
                value = factor.transform.forward(value)
            terms[place] = sum(own, factor.log_prob(value))
            return value

        theta = self._walk(visit)
        return jnp.array([sum(terms[1:], terms[0]) if terms else 0, *terms], float), theta

    def locate(self, theta: PyTree) -> tuple[Array, Array]:
        """The log density of parameters in their own space, and their point."""
        values, terms = self._by_factor(theta), []

        def visit(place: int, factor: Factor) -> PyTree:
            terms.append(factor.log_prob(value := values[place]))
            if self.charts[place].transformed and factor.transform:
                values[place] = factor.transform.inverse(value)
            elif factor.fixed:
                values[place] = None
            return value

        self._walk(visit)
        return jnp.asarray(sum(terms), float), ravel(values)

    def complete(self, is_given: list[bool], key: Array, theta: PyTree) -> PyTree:
        """With the prior's own fixed values, and its draws for the other leaves not given."""
        values, flags = self._by_factor(theta), self._by_factor(is_given)

        def visit(place: int, factor: Factor) -> PyTree:
            if factor.fixed:
                return _fixed_value(factor)
            if all(jax.tree.leaves(flags[place])):
                return values[place]
            drawn = jax.tree.map(jnp.asarray, factor.sample(random.fold(key, place)))
            return jax.tree.map(lambda x, a, b: a if x else b, flags[place], values[place], drawn)

        return self._walk(visit)

    def is_at_border(self, theta: PyTree) -> Array:
        """Whether they lie where the density of some factor is hardly known."""
        values, found = self._by_factor(theta), [jnp.array(False)]

        def visit(place: int, factor: Factor) -> PyTree:
            found.extend([factor.is_at_border(values[place])] if factor.is_at_border else [])
            return values[place]

        self._walk(visit)
        return jnp.array(found).any()

    def _by_factor(self, theta: PyTree) -> list[PyTree]:
        leaves = iter(jax.tree.leaves(theta))
        layouts = (chart.parameters for chart in self.charts)
        return [x.unflatten([next(leaves) for _ in x.shapes]) for x in layouts]

    def _walk(self, visit: Callable[[int, Factor], PyTree]) -> PyTree:
        """`visit` gets each factor with its place among the charts."""
        places = iter(self._places)
        return _walk(self.prior, lambda factor: visit(next(places), factor))

    @property
    def factor_names(self) -> list[str]:
        by_factor = self._by_factor(self.layout.leaf_names("theta"))
        return [" and ".join(jax.tree.leaves(names)) for names in by_factor]

    @property
    def fixed(self) -> tuple[str, ...]:
        """The names of the leaves that are not inferred."""
        pairs = zip(self.charts, self._by_factor(self.layout.leaf_names("theta")), strict=True)
        return tuple(jax.tree.leaves([names for chart, names in pairs if not chart.layout.size]))

    @property
    def angles(self) -> tuple[tuple[str, float], ...]:
        """The names of the leaves that are angles, each with the start of its range."""
        pairs = zip(self.factor_names, self.charts, strict=True)
        return tuple((name, x.angle_from) for name, x in pairs if x.angle_from is not None)

    @property
    def discrete(self) -> tuple[bool, ...]:
        return tuple(
            bool(chart.discrete) or not jnp.issubdtype(dtype, jnp.floating)
            for chart in self.charts
            for shape, dtype in zip(chart.layout.shapes, chart.layout.dtypes, strict=True)
            for _ in np.ndindex(shape)
        )

    @property
    def unknown(self) -> tuple[bool, ...]:
        """The coordinates of which no library says whether they are discrete."""
        return tuple(c.discrete is None for c in self.charts for _ in range(c.layout.size))

    def counts(self, discrete: tuple[bool, ...]) -> list[bool]:
        """For each leaf of the parameters, whether all its coordinates are `discrete`."""
        flags, found = iter(discrete), []
        for chart in self.charts:
            own = iter([next(flags) for _ in range(chart.layout.size)])
            is_alike = chart.layout.size == chart.parameters.size
            sizes = map(math.prod, chart.parameters.shapes)
            found += [is_alike and all([*itertools.islice(own, size)]) for size in sizes]
        return found

    @property
    def names(self) -> list[str]:
        names, start, kept = self.layout.names("theta"), 0, []
        for chart in self.charts:
            kept += names[start : start + chart.layout.size]
            start += chart.parameters.size
        return kept


def _fixed_value(factor: Factor) -> Array:
    return jnp.asarray(factor.sample(jax.random.key(0, impl="threefry2x32")))


def _walk(prior: Any, visit: Callable[[Factor], PyTree]) -> PyTree:
    """Parameters in the prior's structure, from a value for each factor in turn."""
    if isinstance(prior, TwoLevels):

        def unbounded(factor: Factor) -> PyTree:  # A gradient sampler needs that of a uniform too.
            return visit(factor._replace(flat=False))

        return (shared := _walk(prior.shared, unbounded)), _walk(prior.own(shared), unbounded)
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
