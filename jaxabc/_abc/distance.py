"""Distances between summaries, and the scales that a run estimates for them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.callbacks import scalar_of
from jaxabc._compiling.program import Program, is_jitted, trace
from jaxabc._model.arrays import is_traced
from jaxabc._model.labels import fields, has_names, has_same_labels, is_pandas
from jaxabc._model.observed import Observed, arrays_of
from jaxabc._numerics import linalg, scales
from jaxabc._numerics.layout import Layout, PyTree, ravel, static
from jaxabc._numerics.scales import Pairs


class Metric(NamedTuple):
    """What a distance has estimated."""

    scale: Any  # (summaries,)
    projection: Any  # (features, parameters) for learned summaries, and empty otherwise


@dataclasses.dataclass(frozen=True)
class Euclidean:
    """The Euclidean distance between summaries, each divided by its scale.

    Attributes:
        scale: `"robust"`, the median absolute deviation of simulated summaries; `"mad"`, the
            paper's mean absolute deviation, from the pilot and again after iteration 1; `None`;
            or the scales themselves: flat, in the summaries' structure, or by `summary_names`.
        pilot: how many prior-predictive draws the first scale comes from. With 0, iteration 1 is
            unscaled. By default 5,000 for `"mad"` and about one population for `"robust"`.
        adapt: whether the scale is estimated again at every iteration (Prangle 2017). By default
            it is when the thresholds are automatic, since given ones need a fixed unit.
        learn: whether to compare, in place of the summaries, the parameters that a regression on
            the run's simulations predicts from them (Fearnhead and Prangle 2012).
    """

    scale: Any = "robust"
    _: dataclasses.KW_ONLY
    pilot: int | None = None
    adapt: bool | None = None
    learn: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Distance:
    """Any distance, as the engine uses it: on flat summaries, with every default settled."""

    function: Program | None
    scale: Any
    estimator: str | None = static(None)
    has_pilot: bool = static(False)
    adapt: bool = static(False)
    learn: bool = static(False)

    @property
    def name(self) -> str:
        kind = "custom" if self.function else self.estimator or "fixed"
        return kind + ", learned" * self.learn

    def initial(self, num_parameters: int) -> Metric:
        shape = (2 * len(self.scale), num_parameters) if self.learn else (0, 0)
        return Metric(self.scale, np.zeros(shape, self.scale.dtype))

    def is_due(self, iteration: Array) -> Array:
        """Whether to estimate the metric, once `iteration` iterations are complete."""
        if self.estimator is None and not self.learn:
            return jnp.array(False)
        again = self.estimator == "mad" or not self.has_pilot
        return jnp.where(iteration == 0, self.has_pilot, self.adapt | (again & (iteration == 1)))

    def fit(self, metric: Metric, recent: Callable[..., Pairs], observed: Array) -> Metric:
        """The metric estimated from `recent(most, least)`, the last iteration's simulations."""
        scale, projection = metric
        if self.estimator == "mad":
            scale = scales.mean_deviation(recent(), observed)
        elif self.estimator == "robust":
            scale = scales.median_deviation(recent(most=1024), observed)
        if self.learn:
            points, summaries, usable = recent(most=16_384, least=20 * len(scale))
            projection = scales.predictor((summaries - observed) / scale, points, usable)
        return Metric(scale, projection)

    def __call__(self, metric: Metric, summaries: Array, observed: Array) -> Array:
        """A distance for each row, and NaN for a failed simulation."""
        if self.function is not None:
            distances = jax.vmap(self.function, (0, None))(summaries, observed)[0]
        else:
            differences = (summaries - observed) / metric.scale
            if self.learn:
                with linalg.exact_matmul():
                    differences = scales.features(differences) @ metric.projection
            distances = jnp.sqrt(jnp.sum(differences**2, axis=1))
        return jnp.where(jnp.isfinite(summaries).all(axis=1), distances, jnp.nan)

    def shrunk(self, metric: Metric, factor: Array) -> Metric:
        """The metric whose distances are `factor` times these."""
        if self.learn:
            return metric._replace(projection=metric.projection * factor)
        return metric._replace(scale=metric.scale / factor)


def _one_number(distance: Any) -> Any:
    if np.size(distance) != 1:
        raise ValueError(
            f"The distance returned shape {np.shape(distance)}. It must reduce two sets of "
            "summaries to one number, for instance with jnp.sum."
        )
    return (distance if isinstance(distance, np.ndarray) else jnp.asarray(distance)).reshape(())


def _traced(function: Callable[[PyTree, PyTree], Any], layout: Layout) -> Program:
    def on_vectors(*pair: Array) -> Array:
        summaries = (layout.unravel(x, cast=False) for x in pair)
        return jnp.asarray(scalar_of(function, _one_number, *summaries), float)

    vector = jax.ShapeDtypeStruct((layout.size,), jnp.result_type(float))
    with linalg.exact_matmul():
        return trace(on_vectors, vector, vector, is_jitted=is_jitted(function))[0]


def as_distance(
    distance: Any, observed: Observed, automatic: bool, default_pilot: int
) -> tuple[Distance, int]:
    """The distance, and how many draws it wants in the pilot."""
    layout = observed.layout
    ones = np.ones(layout.size, jnp.result_type(float))
    if callable(distance) and not isinstance(distance, type):
        return Distance(_traced(distance, layout), ones), 0
    if not isinstance(distance := Euclidean() if distance is None else distance, Euclidean):
        raise TypeError(
            f"distance is {distance!r}. Give jaxabc.Euclidean(...) or a function "
            "(simulated, observed) -> scalar."
        )
    estimator = distance.scale if isinstance(distance.scale, str) else None
    if estimator not in {None, "robust", "mad"}:
        raise ValueError(f'scale is "{estimator}". Give "robust", "mad", None or an array.')
    pilot = distance.pilot
    if pilot is None:
        pilot = 5000 if estimator == "mad" else default_pilot
        pilot = pilot if estimator or distance.learn else 0
    if pilot < 0 or 0 < pilot < 10 or (pilot == 0 and distance.learn):
        raise ValueError(f"A pilot of {pilot} draws is too small. Give it hundreds or more.")
    adapt = automatic and estimator != "mad" if distance.adapt is None else distance.adapt
    adapt = adapt and (estimator is not None or distance.learn)
    scale = ones if estimator or distance.scale is None else given_scale(distance.scale, observed)
    scale = scale.astype(ones.dtype)
    return Distance(None, scale, estimator, pilot > 0, bool(adapt), bool(distance.learn)), int(
        pilot
    )


def given_scale(scale: PyTree, observed: Observed, name: str = "scale") -> Any:
    """One positive number for each flat summary."""
    layout, traced, leaves = observed.layout, is_traced(scale), jax.tree.leaves(scale)
    parts = fields(scale)
    if parts is not None and has_same_labels(map(str, parts), observed.names):
        leaves = list(map({str(key): x for key, x in parts.items()}.get, observed.names))
    elif (
        has_names(scale)
        and not _is_numbered(scale)
        and (any(observed.axes) or has_names(layout.example))
    ):
        leaves = arrays_of(scale, layout, name, observed.axes, spreads=True)
    flat = ravel(leaves) if traced else np.concatenate([np.ravel(x).astype(float) for x in leaves])
    if flat.size not in {1, layout.size}:
        raise ValueError(f"{name} has {flat.size} entries, but there are {layout.size} summaries.")
    if not traced and not np.all(flat > 0):
        raise ValueError(f"{name} is {flat.tolist()}. Every entry must be positive.")
    return flat * np.ones(layout.size)


def _is_numbered(table: Any) -> bool:
    return is_pandas(table) and table.ndim == 1 and list(table.index) == list(range(len(table)))
