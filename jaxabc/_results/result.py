"""`Result`: a weighted sample from the ABC posterior, and how it came about."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxabc._engine.state import Info, State
from jaxabc._engine.stopping import StopReason
from jaxabc._model.model import Model, as_model, space
from jaxabc._model.space import Space
from jaxabc._numerics import counts, random, weighted
from jaxabc._numerics.layout import Layout, PyTree, ravel
from jaxabc._results import exports, storage, tables
from jaxabc._results.diagnostics import diagnose, pareto_k


class Provenance(NamedTuple):
    """What must be known of a run to read its state again."""

    unconstrained: bool
    distance: str
    key_kind: str
    labels: tuple[str, ...] | None
    kernel: str = "uniform"
    repeats: int = 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The last complete population of a run. It is a pytree.

    Under `jax.vmap` every field gains a leading axis, and the statistics follow it.

    Attributes:
        particles: parameters in the prior's structure, with a leading axis over particles.
        weights: their normalised weights.
        summaries: the summaries that each particle simulated.
        observed: the observed summaries.
        ess: the effective sample size.
        history: a row per iteration. From `run`, rows past `num_iterations` are padding.
    """

    particles: PyTree
    weights: Array
    summaries: PyTree
    observed: PyTree
    ess: Array
    history: Info
    _state: State
    _provenance: Provenance = dataclasses.field(metadata={"static": True})

    @property
    def pareto_k(self) -> Any:
        """The tail index of the weights. Above 0.7, a few particles can dominate."""
        return pareto_k(self.weights)

    @property
    def distances(self) -> Array:
        return self._state.population.distances

    @property
    def threshold(self) -> Array:
        return self._state.threshold

    @property
    def scale(self) -> Array:
        """What the flat summaries were divided by in the last iteration."""
        return self._state.metric.scale

    @property
    def log_evidence(self) -> Array:
        """The log probability that a draw from the prior predictive is accepted."""
        return self._state.record.log_evidence

    @property
    def num_iterations(self) -> Any:
        return _plain(self._state.num_iterations, int)

    @property
    def num_simulations(self) -> Any:
        """Every call of the simulator, with the pilot and the overshoot."""
        return self._state.num_simulations

    @property
    def num_failed(self) -> Any:
        """Simulations with a NaN or infinite summary."""
        return counts.value(self._state.ledger.failures)

    @property
    def failure_rate(self) -> Any:
        return self.num_failed / (self.num_simulations + (self.num_simulations == 0))

    @property
    def stop_reason(self) -> Any:
        """A `StopReason`; or an array of their numbers, if batched or traced."""
        return _plain(self._state.stop_reason, StopReason)

    @property
    def summary_names(self) -> list[str]:
        """A name for each flat summary; those of the pandas object, if one was observed."""
        observed = jax.tree.map(lambda x: x[(0,) * (self.weights.ndim - 1)], self.observed)
        return list(self._provenance.labels or Layout.of(observed).names("summary"))

    @property
    def warning(self) -> str | None:
        """Why this posterior should not be trusted, and what to change; None if it looks sound."""
        self._require_single("warning")
        ess = np.asarray(self.history.ess)[: self.num_iterations]
        return diagnose(self.weights.size, ess, self.pareto_k, self._state.record.edge_share)

    def mean(self) -> PyTree:
        return self._statistic(weighted.mean)

    def std(self) -> PyTree:
        return self._statistic(weighted.std)

    def quantile(self, q: ArrayLike) -> PyTree:
        """For several levels, every leaf gains a leading axis over them."""
        if not isinstance(q, jax.core.Tracer) and not np.all(np.abs(np.asarray(q) - 0.5) <= 0.5):
            raise ValueError(f"q is {q}. Quantile levels lie between 0 and 1.")
        return self._statistic(
            jax.vmap(lambda x, weights: weighted.quantile(x, weights, q), (1, None), -1)
        )

    def resample(self, key: Array, n: int) -> PyTree:
        """`n` particles of equal weight."""

        def draw(particles: PyTree, weights: Array) -> PyTree:
            rows = random.categorical(random.fold(random.as_key(key), 0), jnp.log(weights), n)
            return jax.tree.map(lambda x: jnp.asarray(x)[rows], particles)

        return self._over_runs(draw)

    def to_pandas(self) -> Any:
        """A DataFrame with a row per particle: its parameters, `weight` and `distance`."""
        self._require_single("to_pandas")
        return exports.to_pandas(self.particles, self.weights, self.distances)

    def to_arviz(self, num_draws: int | None = None) -> Any:
        """Equally weighted draws for ArviZ, as one chain. By default, as many as particles."""
        self._require_single("to_arviz")
        observed = dict(zip(self.summary_names, np.asarray(self._state.observed), strict=True))
        facts = {"threshold": float(self.threshold), "importance_ess": float(self.ess)}
        return exports.to_arviz(self.particles, self.weights, num_draws, observed, facts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the result atomically, for `jaxabc.load` and for `resume`."""
        fields = {field.name.lstrip("_"): getattr(self, field.name) for field in _ARRAY_FIELDS}
        storage.write(path, fields, self._provenance._asdict())

    def __repr__(self) -> str:
        if isinstance(self.weights, jax.core.Tracer) or np.ndim(self.weights) != 1:
            return f"Result(weights of shape {np.shape(self.weights)})"
        return tables.as_text(*self._report())

    def _repr_html_(self) -> str | None:
        return tables.as_html(*self._report()) if self.weights.ndim == 1 else None

    def _report(self) -> tuple[list[list[str]], list[str]]:
        notes = [
            f"{self.weights.size:,} particles, ESS {self.ess:,.0f}, Pareto k {self.pareto_k:.2f}",
            f"Threshold {self.threshold:.4g} after {self.num_iterations} iterations and "
            f"{self.num_simulations:,} simulations",
        ]
        if self.num_failed:
            notes.append(
                f"{self.num_failed:,} simulations ({self.failure_rate:.1%}) failed with NaN or "
                f"infinity; under the prior, {self.history.failure_rate[0]:.1%}"
            )
        notes.append(f"Stopped by {self.stop_reason}")
        if self.warning:
            notes.append(f"Warning: {self.warning}")
        return tables.posterior_rows(self.particles, self.weights), notes

    def _statistic(self, statistic: Callable[[Array, Array], Array]) -> PyTree:
        def compute(particles: PyTree, weights: Array) -> PyTree:
            layout = Layout.of(jax.tree.map(lambda x: x[0], particles))
            return layout.unravel(statistic(ravel(particles, leading=1), weights), cast=False)

        return self._over_runs(compute)

    def _over_runs(self, function: Callable[[PyTree, Array], PyTree]) -> PyTree:
        for _ in range(self.weights.ndim - 1):
            function = jax.vmap(function)
        return function(self.particles, jnp.asarray(self.weights))

    def _require_single(self, what: str) -> None:
        if self.weights.ndim != 1:
            raise ValueError(
                f"{what} takes one run, and this result holds a batch. "
                "Pick one with jax.tree.map(lambda x: x[i], results)."
            )


_ARRAY_FIELDS = [field for field in dataclasses.fields(Result) if not field.metadata]


def _plain(x: Any, convert: Callable[[int], Any]) -> Any:
    return x if isinstance(x, jax.core.Tracer) or x.ndim else convert(int(x))


def space_of_run(model: Model, result: Result) -> Space:
    """The space of the result's flat points, after checking that the two belong together."""
    model = as_model(model)
    if not isinstance(result, Result):
        raise TypeError(
            f"Expected a Result but got a {type(result).__name__}. "
            "The order of the arguments is (key, model, result)."
        )
    result._require_single("This")
    flat = space(model, result._provenance.unconstrained)
    shapes = tuple(np.shape(leaf)[1:] for leaf in jax.tree.leaves(result.particles))
    if shapes != flat.layout.shapes or flat.size != result._state.population.particles.shape[1]:
        raise ValueError("The result has other parameters than this model. Pass the run's model.")
    return flat


def load(path: str | os.PathLike[str]) -> Result:
    """Reads what `Result.save` or a checkpoint wrote. It needs none of the model's code."""
    fields, facts = storage.read(path)
    facts["labels"] = facts["labels"] and tuple(facts["labels"])
    return Result(
        _state=storage.as_type(State, fields.pop("state")),
        _provenance=Provenance(**facts),
        history=Info(*fields.pop("history")),
        **fields,
    )
