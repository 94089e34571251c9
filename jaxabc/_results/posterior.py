"""The posterior that every method but the ABC samplers returns."""

import copy
import dataclasses
import os
import pickle
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np
from jax import Array

from jaxabc._compiling.program import Program
from jaxabc._densities.importance import LogDensity, Pool
from jaxabc._densities.likelihood import Likelihood, OneOf
from jaxabc._driver.reasons import StopReason
from jaxabc._files import storage
from jaxabc._findings import OF_POSTERIORS, Finding, finding, warn
from jaxabc._model.arrays import is_traced
from jaxabc._model.factors import Factor
from jaxabc._model.observed import broadcast
from jaxabc._model.space import Space, TracedPrior, trace_prior
from jaxabc._numerics import counter, mixing
from jaxabc._numerics.layout import Layout, PyTree
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import angles, density, exports, other_prior, posterior_files, records
from jaxabc._results.as_prior import as_factor
from jaxabc._results.deriving import Derivation
from jaxabc._results.printing import cause_of_failure, columns
from jaxabc._results.records import Origin, Outcome, Record
from jaxabc._results.roles import Roles, with_fixed
from jaxabc._results.simulations import Simulations
from jaxabc._results.statistics import Weighted, draws

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Weighted):
    """From `infer`, `refine`, `synthetic_likelihood` or `Amortised.posterior`. It is a pytree.

    Attributes:
        particles: the draws behind the statistics, in the prior's structure: thousands of
            importance draws, or one chain after another.
        weights: their normalised weights.
    """

    particles: PyTree
    weights: Array
    _pool: Pool
    _likelihood: Likelihood | OneOf | None  # None for the linear adjustment, chains and a flow.
    _prior: tuple[Space, Program] | None  # None if a file had none that JAX can run.
    _observed: Array
    _outcome: Outcome
    _origin: Origin
    # These are outside the pytree.
    _record: Record | None = None
    _source: Any = None  # The user's prior, if it calls back to Python and cannot be exported.

    @classmethod
    def of(
        cls, prior: TracedPrior, pool: Pool, likelihood: Any, observed: Array, *rest: Any
    ) -> "Posterior":
        """The `rest` are its outcome, its origin and any record."""
        leaves, weights = density.particles(prior.space, pool)
        particles, programs = prior.layout.unflatten(leaves), (prior.space, prior.locator())
        posterior = cls(particles, weights, pool, likelihood, programs, observed, *rest)
        source = prior.atlas.prior if prior.space._evaluate.calls_back else None
        return dataclasses.replace(posterior, _source=source)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # A summary may be a lambda.

        space, locate = self._prior or (None, None)
        prior = space and (dataclasses.replace(space, _draw=None), locate)
        return _unpickled, (cloudpickle.dumps(vars(self) | {"_prior": prior}), type(self))

    def __copy__(self) -> "Posterior":
        return dataclasses.replace(self)

    def __deepcopy__(self, memo: Any) -> "Posterior":
        particles, weights = copy.deepcopy((self.particles, self.weights), memo)
        return dataclasses.replace(self, particles=particles, weights=weights)

    @property
    def num_simulations(self) -> Any:
        """The simulations behind it, with those of a table."""
        return counter.value(self._outcome.simulations)

    @property
    def num_failed(self) -> Any:
        """Simulations with NaN or infinity, a timeout, or a rejected error."""
        if self._origin.method == "refine":
            raise AttributeError("The failures are those of the result that was refined.")
        return counter.value(self._outcome.failures)

    @property
    def first_failure(self) -> str | None:
        """The first timeout or rejected error of a `HostSimulator`, and where it happened."""
        return self._record.first_failure if self._record else None

    @property
    def stop_reason(self) -> Any:
        """How the run ended: a `StopReason`; or an array of their numbers, if batched or traced."""
        if self._origin.method == "refine":
            raise AttributeError("The stop reason is that of the result that was refined.")
        reason = self._outcome.stop_reason
        return reason if is_traced(reason) or reason.ndim else StopReason(int(reason))

    @property
    def r_hat(self) -> PyTree:
        """For chains: each parameter's R-hat, which is near 1 if they agree."""
        return self._over_chains(mixing.r_hat)

    @property
    def ess(self) -> PyTree:
        """The effective sample size of the weights; or for chains, that of each parameter.

        It says how exact the statistics are for this posterior, and not how right the posterior is.
        """
        if self._origin.num_chains:
            return self._over_chains(mixing.ess)
        return 1 / (self.weights**2).sum(axis=-1)

    def _over_chains(self, measure: Callable[[np.ndarray], float]) -> PyTree:
        if not (chains := self._origin.num_chains):
            raise AttributeError(
                "Only a posterior from synthetic_likelihood or a RowModel has chains."
            )
        each, axis = np.vectorize(measure, signature="(c,n)->()"), self.weights.ndim - 1
        by_entry = jax.tree.map(lambda x: np.moveaxis(np.asarray(x), axis, -1), self.particles)
        return jax.tree.map(lambda x: each(x.reshape(*x.shape[:-1], chains, -1))[()], by_entry)

    @property
    def summary(self) -> Any:
        """The `LearnedSummary` of `infer`, for `model.replace(summary=...)`.

        It is best near the posterior.
        """
        if self._origin.method != "infer":
            raise AttributeError("Only a posterior from infer has a learned summary.")
        return self._own_record("summary").learned_summary(self._observed)

    @property
    def simulations(self) -> Simulations:
        """Those of `infer`, which lie mostly near the posterior and not all over the prior.

        Their data are as the run saw them: after the model's summary, if it has one, and with NaN
        where the observed data have it.
        """
        if self._record is None or (found := self._record.simulations(self)) is None:
            raise AttributeError(
                "Only a posterior that infer returned for a Model keeps its simulations. Make a "
                "table with jaxabc.simulate, or data from this posterior with jaxabc.predict."
            )
        return found

    @usual_settings()
    def with_prior(self, prior: Any) -> Self:
        """The posterior under another prior for the same parameters, with no new simulation.

        It warns if the new prior leads outside what was simulated, or beyond the old prior's
        bounds. One from `infer` or `refine` is drawn anew from its likelihood. For any other, the
        draws are weighted by the new prior over the old, which serves only for small changes.
        """
        self._require_single("with_prior")
        changed = self._under(prior)
        warn(changed.diagnostics)
        return changed

    def _under(self, prior: Any) -> Any:
        return other_prior.posterior_under(self, prior)

    @property
    def _roles(self) -> Roles:
        return self._origin.roles

    def _derived(self, derivation: Derivation) -> Self:
        replicates = self._record and self._record.replicates
        return self._changed(
            self.diagnostics,
            replicates and replicates._replace(draws=derivation.of_columns(replicates.draws)),
            particles=derivation.of_draws(self.particles),
            _prior=self._prior and derivation.of_prior(*self._prior),
            _origin=self._origin._replace(roles=derivation.of_roles(self._roles)),
        )

    def _changed(self, findings: list[Finding], replicates: Any, **changes: Any) -> Self:
        """A copy with a record of its own."""
        new = dataclasses.replace(self, _source=None, **changes)
        if (record := copy.copy(new._record)) is not None:
            record.findings, record.replicates = findings, replicates
        old, content = self._outcome, np.hstack([*columns(new.particles).values(), new.weights])
        counts = counter.value(old.simulations), counter.value(old.failures)
        outcome = Outcome.of(counts, old.stop_reason, findings, record, content)
        return dataclasses.replace(new, _outcome=outcome, _record=record)

    @property
    def diagnostics(self) -> list[Finding]:
        """Why this posterior should not be trusted, and any notes; empty if it looks sound."""
        self._require_single("diagnostics")
        if self._record is not None:
            return list(self._record.findings)
        flags = zip(OF_POSTERIORS, np.asarray(self._outcome.findings), strict=True)
        return [finding(code) for code, is_found in flags if is_found]

    def sample(self, key: Array, n: int | tuple[int, ...]) -> PyTree:
        """`n` draws of equal weight, or a shape of them, in the prior's structure.

        Chains are resampled.
        """
        if (self._likelihood is None and not self._is_flow) or self._prior is None:
            return self.resample(key, n)
        self._require_single("Outside jax.vmap, sample")
        return self._draw(key, n)

    def _equally_weighted(self, key: Array, n: int) -> PyTree:
        return self.sample(key, n)

    @property
    def _is_flow(self) -> bool:
        return self._origin.method == "amortise"

    def _draw(self, key: Array, n: Any) -> PyTree:
        likelihood, space, _ = self._density()
        if self._is_flow:
            leaves = draws(density.sample_flow, key, n, self._pool.proposal, space)
        else:
            leaves = draws(density.sample, key, n, self._pool, likelihood, space)
        return jax.tree.unflatten(jax.tree.structure(self.particles), leaves)

    def _density(self) -> tuple[LogDensity, Space, Program]:
        if self._pool.proposal is None:
            raise ValueError(
                'This posterior has no density: method="linear" only moves particles. Refine by '
                "the default method."
            )
        if self._prior is None:
            raise ValueError(
                "This posterior's density needs the prior, and the file has no copy of it that "
                "this JAX can run. Load it with jaxabc.load(path, model)."
            )
        space, locate = self._prior
        return self._likelihood or density.Implied(self._pool.proposal, space), space, locate

    def log_prob(self, theta: PyTree) -> Array:
        """The normalised log density, or for integers the log probability, in the prior's space.

        `theta` has the prior's structure. Its leaves may have leading axes, which are broadcast,
        and fixed parameters may be left out. For chains, the density is that of a Gaussian mixture
        which is fitted to them.
        """
        self._require_single("Outside jax.vmap, log_prob")
        likelihood, space, locate = self._density()
        layout = Layout.of(self.particles, leading=1)
        theta = with_fixed(theta, self.particles, self._roles.not_inferred)
        leaves, leading = broadcast(theta, layout, "parameters")
        parts = likelihood, self._pool.log_mass, locate
        return density.log_prob(*parts, leaves, layout, leading=leading, discrete=space.discrete)

    def to_pandas(self) -> "DataFrame":
        """A DataFrame with a row per particle: its parameters and its `weight`.

        The rows are weighted, so a column's plain mean or histogram is wrong. Pass the weights, or
        take rows of equal weight from `sample`. `table` has the usual statistics.
        """
        self._require_single("to_pandas")
        return exports.to_pandas(self._labelled(self.particles), weight=self.weights)

    def to_arviz(
        self, num_draws: int | None = None, *, predictions: PyTree = None, observed: Any = None
    ) -> Any:
        """Equally weighted draws for ArviZ, with the data, and any `warning` as an attribute.

        Args:
            num_draws: by default the chains, or else 4,000 draws as one chain.
            predictions: data sets from `predict`, for ArviZ's posterior predictive plots.
            observed: the data to pair with them. A posterior from `refine` does not keep its own.
        """
        self._require_single("to_arviz")
        summaries = self._origin.names, np.asarray(self._observed)
        observed = self._record.data if observed is None and self._record else observed
        data = exports.data_groups(summaries, observed, predictions)
        facts = {"num_simulations": self.num_simulations} | exports.warning_of(self)
        chains = self._origin.num_chains
        weighted = self.particles, self.weights, num_draws or (None if chains else 4000)
        return exports.to_arviz(*weighted, data, facts, chains or 1)

    @usual_settings()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it atomically, for `jaxabc.load`; from `infer`, with its simulations."""
        self._require_single("save")
        storage.write(path, *posterior_files.contents(self)[:2])

    def _own_record(self, what: str) -> Any:
        self._require_single(what)
        if self._record is None:
            raise ValueError(
                f"{what} needs the record of the run, and this copy has only the posterior's "
                "arrays. Keep the posterior that the run returned, or load its file."
            )
        return self._record

    def _resumable(self) -> Any:
        return self if self._origin.method == "refine" else self._own_record("resume").checkpoint

    def _as_factor(self) -> Factor:
        self._require_single("A prior")
        return as_factor(self)

    def _errors(self) -> tuple[Any, Any]:
        if not (self._record and self._record.replicates):
            return super()._errors()
        values = np.column_stack(list(columns(self.particles).values())).astype(float)
        replicates, weights = self._record.replicates, np.asarray(self.weights, float)
        if self._roles.angles:
            starts = angles.starts_of(columns(self.particles), self._roles.angles)
            means = angles.mean_and_sd(values, weights, starts, (0, 0))[0]
            values, again = (angles.around(x, means, starts) for x in (values, replicates.draws))
            replicates = replicates._replace(draws=again)
        return replicates.errors(values, weights)

    def _notes(self) -> list[str]:
        is_refined = self._origin.method == "refine"
        how = "Corrected for the threshold, after" if is_refined else "Learned from"
        notes = [f"{how} {self.num_simulations:,} simulations"]
        notes = (self._record and self._record.notes()) or notes
        if not is_refined and (failed := self.num_failed):
            notes += [f"{failed:,} of the simulations failed", cause_of_failure(self.first_failure)]
        if self._likelihood is not None and self._likelihood.power < 1:
            factor = float(self._likelihood.power) ** -0.5
            notes.append(f"Widened by up to {factor:.2f} times, to cover fresh simulations")
        notes += ["Under a new prior, with no new simulation"] * self._origin.has_new_prior
        if self._record and self._record.without:
            notes.append(f"Fitted without {', and '.join(x.name for x in self._record.without)}")
        return notes


def _unpickled(content: bytes, cls: type[Posterior] = Posterior) -> Posterior:
    posterior = cls(**pickle.loads(content))
    space, locate = posterior._prior or (None, None)
    if posterior._source is not None:
        prior = trace_prior(posterior._source, posterior._origin.unconstrained)
        return dataclasses.replace(posterior, _prior=(prior.space, prior.locator()))
    is_whole = space and space._evaluate and locate
    return posterior if is_whole else dataclasses.replace(posterior, _prior=None)


_ARRAYS = "particles", "weights", "_pool", "_likelihood", "_prior", "_observed", "_outcome"


def _flatten(posterior: Posterior) -> tuple[list[Any], Origin]:
    records.remember(posterior._record)
    keys = map(jax.tree_util.GetAttrKey, _ARRAYS)
    return [(key, getattr(posterior, key.name)) for key in keys], posterior._origin


def register(cls: Any) -> Any:
    """Makes a pytree of `Posterior` or of a subclass."""

    def unflatten(origin: Origin, arrays: Any) -> Posterior:
        return cls(*arrays, origin, records.recall(arrays[-1]))

    jax.tree_util.register_pytree_with_keys(cls, _flatten, unflatten)
    return cls


register(Posterior)
