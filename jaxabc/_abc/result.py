"""`Result`: a weighted sample from the ABC posterior, and how it came about."""

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxabc._abc import files
from jaxabc._abc.diagnostics import diagnose, inadequacy, pareto_k
from jaxabc._abc.engine.settings import Settings
from jaxabc._abc.engine.state import Info, State
from jaxabc._abc.files import Provenance
from jaxabc._abc.unfinished import Unfinished
from jaxabc._compiling.cache import compiled
from jaxabc._driver.reasons import StopReason
from jaxabc._files.storage import Contents
from jaxabc._findings import Finding
from jaxabc._model.model import Model, check_model
from jaxabc._model.observed import Observed
from jaxabc._model.space import TracedPrior
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import counter
from jaxabc._numerics.layout import Layout, PyTree, static
from jaxabc._results import exports
from jaxabc._results.deriving import Derivation
from jaxabc._results.printing import cause_of_failure, columns
from jaxabc._results.prior_limits import prior_findings
from jaxabc._results.roles import Roles
from jaxabc._results.statistics import Weighted

if TYPE_CHECKING:
    from pandas import DataFrame


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(Weighted):
    """The last complete population of a run. It is a pytree.

    Under `jax.vmap` every field gains a leading axis, and the statistics follow it.

    Attributes:
        particles: parameters in the prior's structure, with a leading axis over particles.
        weights: their normalised weights.
        summaries: the summaries that each particle simulated.
        observed: the observed summaries, with NaN where unsummarised data are missing.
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
    _provenance: Provenance = static()
    _unfinished: Unfinished | None = static(None)

    @property
    def pareto_k(self) -> Any:
        """The tail index of the weights. Above 0.7, a few particles can dominate."""
        return pareto_k(self.weights)

    @property
    def distances(self) -> Array:
        """Of each particle's summaries from the observed ones."""
        return self._state.population.distances

    @property
    def threshold(self) -> Array:
        """That of the last iteration."""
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
        """How many populations were completed."""
        return _plain(self._state.num_iterations, int)

    @property
    def num_simulations(self) -> Any:
        """Every call of the simulator, with the pilot and the overshoot."""
        return self._state.num_simulations

    @property
    def num_failed(self) -> Any:
        """Simulations with a NaN or infinite summary, a timeout, or an error that was rejected."""
        return counter.value(self._state.ledger.failures)

    @property
    def first_failure(self) -> str | None:
        """The first timeout or rejected error of a `HostSimulator`, and where it happened."""
        return self._provenance.first_failure

    @property
    def failure_rate(self) -> Any:
        """The share of all simulations that failed."""
        return self.num_failed / (self.num_simulations + (self.num_simulations == 0))

    @property
    def stop_reason(self) -> Any:
        """A `StopReason`; or an array of their numbers, if batched or traced."""
        return _plain(self._state.stop_reason, StopReason)

    @property
    def summary_names(self) -> list[str]:
        """A name for each flat summary; those of the pandas object, if one was observed."""
        layout = Layout.of(self.observed, leading=self.weights.ndim - 1)
        return list(self._provenance.labels or layout.names("summary"))

    @property
    def diagnostics(self) -> list[Finding]:
        """Why this posterior should not be trusted; empty if it looks sound."""
        self._require_single("diagnostics")
        ess = np.asarray(self.history.ess)[: self.num_iterations]
        found = [diagnose(self.weights.size, ess, self.pareto_k, self._state.record.edge_share)]
        if len(ess):
            particles = columns(self.particles)
            found.insert(0, inadequacy(self._state, particles, lambda: self.summary_names))
        return [*filter(None, found), *self._provenance.findings]

    def to_pandas(self) -> "DataFrame":
        """A DataFrame with a row per particle: its parameters, `weight` and `distance`.

        The rows are weighted, so a column's plain mean or histogram is wrong. Pass the weights, or
        take rows of equal weight from `resample`.
        """
        self._require_single("to_pandas")
        return exports.to_pandas(self.particles, weight=self.weights, distance=self.distances)

    def to_arviz(
        self, num_draws: int | None = None, *, predictions: PyTree = None, observed: Any = None
    ) -> Any:
        """Equally weighted draws for ArviZ, as one chain. By default, as many as particles.

        They are resampled, so use `ess` and not ArviZ's ESS or R-hat. Parameters called `draw` or
        `chain` gain an underscore, and a slash becomes `∕`; `long_name` has the original.
        `predictions` are as for a `Posterior`, and need the `observed` data.
        """
        self._require_single("to_arviz")
        values = np.concatenate([np.ravel(x) for x in jax.tree.leaves(self.observed)])
        data = exports.data_groups((self.summary_names, values), observed, predictions)
        facts = {"threshold": float(self.threshold), "importance_ess": float(self.ess)}
        weighted = self.particles, self.weights, num_draws
        return exports.to_arviz(*weighted, data, facts | exports.warning_of(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the result atomically, for `jaxabc.load` and for `resume`."""
        files.write_result(path, **vars(self))

    def with_prior(self, prior: Any) -> Any:
        """Not for a `Result`. Use that of the posterior which `refine` makes of it."""
        raise TypeError(
            "A Result does not hold its prior's density. Call "
            "jaxabc.refine(key, model, result).with_prior(prior)."
        )

    @property
    def _roles(self) -> Roles:
        return self._provenance.roles

    @property
    def _inferred(self) -> PyTree:
        """Particles in the prior's structure, without any derived columns."""
        if not self._roles.derived:
            return self.particles
        return jax.tree.map(lambda x: x[self.num_iterations - 1], self.history.particles)

    def _derived(self, derivation: Derivation) -> "Result":
        origin = self._provenance._replace(roles=derivation.of_roles(self._roles))
        particles = derivation.of_draws(self.particles)
        return dataclasses.replace(self, particles=particles, _provenance=origin)

    def _resumable(self) -> "Result":
        self._require_single("resume")
        return self

    def _as_factor(self) -> Any:
        raise TypeError(
            "A Result is a weighted sample, and a prior needs a density. Give "
            "jaxabc.refine(key, model, result) as the prior."
        )

    def _notes(self) -> list[str]:
        notes = [
            f"{self.weights.size:,} particles, ESS {self.ess:,.0f}, Pareto k {self.pareto_k:.2f}",
            f"Threshold {self.threshold:.4g} after {self.num_iterations} iterations and "
            f"{self.num_simulations:,} simulations",
        ]
        if self.num_failed:
            notes.append(
                f"{self.num_failed:,} simulations ({self.failure_rate:.1%}) failed; under the "
                f"prior, {np.asarray(self.history.failure_rate)[0]:.1%}"
            )
            notes.append(cause_of_failure(self.first_failure))
        notes.append(f"Stopped by {self.stop_reason}")
        return notes


def _plain(x: Any, convert: Callable[[int], Any]) -> Any:
    return x if isinstance(x, jax.core.Tracer) or x.ndim else convert(int(x))


def provenance(model: TracedModel, settings: Settings, observed: Observed) -> Provenance:
    return Provenance(
        unconstrained=model.unconstrained,
        distance=settings.distance.name,
        key_kind=model.key_kind,
        labels=observed.labels,
        kernel=settings.kernel.shape,
        repeats=settings.kernel.repeats,
        first_failure=model.first_failure,
        roles=Roles.of(model.prior.atlas),
    )


def assemble(
    model: TracedModel,
    settings: Settings,
    observed: Observed,
    state: State,
    last: Info,
    history: Info,
) -> Result:
    """A result in the user's structures, from the engine's flat arrays."""
    flat = observed.shown(state.population.summaries), observed.shown(state.observed)
    summaries, target = _unravel(flat, observed.layout)
    return Result(
        particles=last.structured(model.prior.layout).particles,
        weights=last.weights,
        summaries=summaries,
        observed=target,
        ess=last.ess,
        history=history.structured(model.prior.layout),
        _state=state,
        _provenance=provenance(model, settings, observed),
    )


@compiled(keep=16)
def _unravel(arrays: tuple[Array, ...], layout: Layout) -> list[PyTree]:
    return [layout.unravel(x, cast=False) for x in arrays]


def with_prior_findings(result: Result, prior: TracedPrior) -> Result:
    found = tuple(prior_findings(prior, *result._state.population[:2]))
    return dataclasses.replace(result, _provenance=result._provenance._replace(findings=found))


def check_result(model: Model, result: Result) -> None:
    check_model(model)
    if not isinstance(result, Result):
        raise TypeError(
            f"Expected a Result but got a {type(result).__name__}. "
            "The order of the arguments is (key, model, result)."
        )
    result._require_single("This")


def read(contents: Contents) -> Result | Unfinished | None:
    """None for a file of another method."""
    kind = contents.facts.get("kind")
    if kind == "unfinished":
        return Unfinished.read(*contents[:2])
    return Result(**files.read_result(*contents)) if kind is None else None
