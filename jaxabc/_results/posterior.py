"""The posterior that `infer`, `refine` and `synthetic_likelihood` return."""

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxabc._compiling.program import Program
from jaxabc._engine.stopping import StopReason
from jaxabc._learning.importance import Pool
from jaxabc._learning.likelihood import Likelihood
from jaxabc._learning.summary import Entries, Predictions
from jaxabc._model.arrays import as_array
from jaxabc._model.factors import Factor, Transform
from jaxabc._model.observed import Observed, conform, leaves_of
from jaxabc._model.space import Space, TracedPrior
from jaxabc._numerics import counter, mixing, random
from jaxabc._numerics.layout import Layout, PyTree, static
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import density, exports, posterior_schema
from jaxabc._results.chains import Chains
from jaxabc._results.diagnostics import cause_of_failure
from jaxabc._results.learned_summary import LearnedSummary, Like
from jaxabc._results.statistics import Weighted
from jaxabc._results.table import Table

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, eq=False)
class Inference:
    """What `infer` adds to a posterior. It stays on the host."""

    table: Table
    summary: Entries | Predictions
    concerns: str
    first: Any  # The model's own summary; True if it has one that is not at hand.
    stop_reason: StopReason
    observed: Observed | None = None  # A file does not have their structure.

    @property
    def num_failed(self) -> int:
        return self.table.num_failed

    @property
    def first_failure(self) -> str | None:
        return self.table.first_failure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Weighted):
    """What `infer`, `refine` and `synthetic_likelihood` return. It is a pytree.

    Attributes:
        particles: the draws behind the statistics, in the prior's structure: thousands of
            importance draws, or one chain after another.
        weights: their normalised weights.
    """

    particles: PyTree
    weights: Array
    _pool: Pool
    _likelihood: Likelihood | None  # None for the linear adjustment, and for chains.
    _prior: tuple[Space, Program] | None  # None if a file had none that JAX can run.
    _simulations: Array  # A counter.
    _observed: Array
    _names: tuple[str, ...] = static()
    _inference: Inference | None = static(None)
    _unconstrained: bool = static(True)
    _chains: Chains | None = static(None)

    @classmethod
    def of(
        cls,
        prior: TracedPrior,
        pool: Pool,
        likelihood: Likelihood | None,
        simulations: Array,
        observed: Array,
        names: tuple[str, ...],
        inference: Inference | None = None,
        chains: Chains | None = None,
    ) -> "Posterior":
        leaves, weights = density.particles(prior.space, pool)
        particles, programs = prior.layout.unflatten(leaves), (prior.space, prior.locator())
        facts = simulations, observed, names, inference, prior.atlas.unconstrained, chains
        return cls(particles, weights, pool, likelihood, programs, *facts)

    @property
    def num_simulations(self) -> Any:
        """The simulations behind it, with those of a table."""
        return counter.value(self._simulations)

    @property
    def _run(self) -> Inference | Chains | None:
        """None after `refine`, which runs no simulation."""
        return self._inference or self._chains

    @property
    def num_failed(self) -> int:
        """Simulations with NaN or infinity, a timeout, or a rejected error."""
        if self._run is None:
            raise AttributeError("The failures are those of the result that was refined.")
        return self._run.num_failed

    @property
    def first_failure(self) -> str | None:
        """The first timeout or rejected error of a `HostSimulator`, and where it happened."""
        return self._run.first_failure if self._run else None

    @property
    def stop_reason(self) -> StopReason:
        """How the run ended."""
        if self._run is None:
            raise AttributeError("The stop reason is that of the result that was refined.")
        return self._run.stop_reason

    @property
    def r_hat(self) -> PyTree:
        """From `synthetic_likelihood`: each parameter's R-hat, which is near 1 if chains agree."""
        return self._over_chains(mixing.r_hat)

    @property
    def ess(self) -> PyTree:
        """From `synthetic_likelihood`: each parameter's effective sample size."""
        return self._over_chains(mixing.ess)

    def _over_chains(self, measure: Callable[[np.ndarray], float]) -> PyTree:
        if self._chains is None:
            raise AttributeError("Only a posterior from synthetic_likelihood has chains.")
        each, shape = np.vectorize(measure, signature="(c,n)->()"), self._chains.draws.shape[:2]
        by_entry = jax.tree.map(lambda x: np.moveaxis(np.asarray(x), 0, -1), self.particles)
        return jax.tree.map(lambda x: each(x.reshape(*x.shape[:-1], *shape))[()], by_entry)

    @property
    def summary(self) -> LearnedSummary:
        """What `infer` learned, for `model.replace(summary=...)`. It is best near the posterior."""
        if self._inference is None:
            raise AttributeError("Only a posterior from infer has a learned summary.")
        if self._inference.first is True:
            raise ValueError(
                "The learned summary starts with the model's own, which is not in the file. "
                "Load it with jaxabc.load(path, model)."
            )
        embedding = getattr(getattr(self._inference.summary, "wide", None), "embedding", None)
        if embedding and embedding.encoder.program is None:
            raise ValueError(
                "The file has no copy of the embedding that this JAX can run. Call infer with "
                "the embedding and resume=path, which learns again from the same simulations."
            )
        inference = self._inference
        fill = np.where(np.isnan(self._observed), inference.table.observed, np.nan)
        like = inference.observed and Like(inference.observed)
        return LearnedSummary(inference.first, inference.summary, fill, like)

    @property
    def warning(self) -> str | None:
        """Why this posterior should not be trusted, and what to change; None if it looks sound."""
        self._require_single("warning")
        if self._run is not None:
            return self._run.concerns or None
        if self._likelihood is None:
            return None
        is_unusual, is_uncovered = jax.device_get(density.symptoms(self._pool, self._likelihood))
        if is_unusual:
            return (
                "The observed summaries are unlike all that the model simulates near this "
                "posterior, so refine is extrapolating. Check the model with jaxabc.predict."
            )
        if is_uncovered:
            return (
                "The refined posterior is not well covered by the run's simulations. Run with "
                'sampler="auto" and a larger max_simulations, or use the result unrefined.'
            )
        return None

    def sample(self, key: Array, n: int) -> PyTree:
        """`n` draws of equal weight, in the prior's structure. Chains are resampled."""
        if self._likelihood is None or self._prior is None:
            return self.resample(key, n)
        return self._draw(key, n)

    def _draw(self, key: Array, n: int) -> PyTree:
        likelihood, space, _ = self._density()
        leaves = density.sample(self._pool, likelihood, space, random.as_key(key), n=int(n))
        return jax.tree.unflatten(jax.tree.structure(self.particles), leaves)

    def _density(self) -> tuple[Likelihood | density.Implied, Space, Program]:
        if self._likelihood is None and self._chains is None:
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

        `theta` has the prior's structure, and may have leading axes that all its leaves share.
        For chains, the density is that of a Gaussian mixture which is fitted to them.
        """
        likelihood, _, locate = self._density()
        layout = Layout.of(self.particles, leading=1)
        first = as_array(leaves_of(theta, layout, "parameters")[0])
        leading = first.shape[: max(first.ndim - len(layout.shapes[0]), 0)]
        batched = dataclasses.replace(layout, shapes=tuple(leading + x for x in layout.shapes))
        leaves = jax.tree.leaves(conform(theta, batched, "parameters"))
        parts = likelihood, self._pool.log_mass, locate
        return density.log_prob(*parts, leaves, layout, leading=leading)

    def to_pandas(self) -> "DataFrame":
        """A DataFrame with a row per particle: its parameters and its `weight`."""
        self._require_single("to_pandas")
        return exports.to_pandas(self.particles, weight=self.weights)

    def to_arviz(self, num_draws: int | None = None) -> Any:
        """Equally weighted draws for ArviZ: the chains, or else 4,000 draws as one chain."""
        self._require_single("to_arviz")
        observed = self._names, np.asarray(self._observed)
        facts = {"num_simulations": self.num_simulations}
        chains, usual = (len(self._chains.draws), None) if self._chains else (1, 4000)
        draws = self.particles, self.weights, num_draws or usual
        return exports.to_arviz(*draws, observed, facts, chains)

    @usual_settings()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it atomically, for `jaxabc.load`; from `infer`, with its simulations."""
        self._require_single("save")
        posterior_schema.write(path, self)

    def _as_factor(self) -> Factor:
        """As a prior. It keeps its own flat space, and so the support of the prior before it."""
        self._require_single("A prior")
        (_, space, locate), structure = self._density(), jax.tree.structure(self.particles)

        def sample(key: Array) -> PyTree:
            return jax.tree.map(lambda x: x[0], self._draw(key, 1))

        def log_jacobian(z: Array) -> Array:
            return space.log_prob(z) - locate(space.parameters(z))[0]

        def forward(z: Array) -> PyTree:
            return jax.tree.unflatten(structure, space.parameters(z))

        transform = Transform(forward, lambda theta: locate(theta)[1], log_jacobian, is_needed=True)
        return Factor(sample, self.log_prob, transform, None if any(space.discrete) else False)

    def _notes(self) -> list[str]:
        how = "Learned from" if self._inference else "Corrected for the threshold, after"
        notes = [f"{how} {self.num_simulations:,} simulations"]
        notes = self._chains.notes() if self._chains else notes
        if self._run and (failed := self._run.num_failed):
            notes += [f"{failed:,} of the simulations failed", cause_of_failure(self.first_failure)]
        if self._likelihood is not None and self._likelihood.power < 1:
            factor = float(self._likelihood.power) ** -0.5
            notes.append(f"Widened by up to {factor:.2f} times, to cover fresh simulations")
        return notes
