"""`Amortised`: the trained network that `amortise` returns."""

import dataclasses
import functools
import os
import pickle
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._amortised import correcting
from jaxabc._amortised.checkpoint import Checkpoint
from jaxabc._amortised.network import Network, posterior_of
from jaxabc._amortised.record import TrainingRecord
from jaxabc._compiling.program import Program
from jaxabc._densities.importance import Pool
from jaxabc._driver.reasons import StopReason
from jaxabc._files import storage
from jaxabc._files.parts import decoded, encoded
from jaxabc._findings import Finding, as_warning, listed, warn
from jaxabc._model.arrays import is_traced
from jaxabc._model.identity import check_same_prior
from jaxabc._model.observed import broadcast
from jaxabc._model.space import Space
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.layout import Layout, PyTree, static
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import density, posterior_files
from jaxabc._results.errors import Replicates
from jaxabc._results.posterior import Posterior
from jaxabc._results.printing import cause_of_failure
from jaxabc._results.records import Origin, Outcome, ShortRecord
from jaxabc._results.roles import with_fixed
from jaxabc._results.statistics import draws
from jaxabc._simulating.observing import has_failed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Amortised:
    """What `amortise` returns: the posterior of any data set. It is a pytree of arrays.

    A data set has the structure that the simulator returns. It may have fewer rows, and NaN marks a
    missing value. `sample` and `log_prob` are pure: they work under `jax.jit`, `jax.vmap` and
    `jax.grad`, and check nothing. `posterior` says whether the answer can be trusted.
    """

    _network: Network
    _space: Space
    _locate: Program
    _summary: Program | None
    _record: TrainingRecord = static()

    @classmethod
    def of(cls, model: TracedModel, checkpoint: Checkpoint, reason: StopReason) -> "Amortised":
        record = TrainingRecord.of(model, checkpoint, reason)
        summary = model.simulator and model.simulator.summary
        programs = model.prior.space, model.prior.locator(), summary
        return cls(jax.device_put(checkpoint.state.network), *programs, record)

    @property
    def num_simulations(self) -> int:
        """The simulations behind it, with those of a table."""
        return self._record.checkpoint.num_simulations

    @property
    def num_failed(self) -> int:
        """Simulations with NaN or infinity, a timeout, or a rejected error."""
        return self._record.checkpoint.state.num_failed

    @property
    def stop_reason(self) -> StopReason:
        """How the training ended."""
        return self._record.stop_reason

    @property
    def diagnostics(self) -> list[Finding]:
        """What is amiss with the training, whatever the data set. Each posterior repeats them."""
        return self._record.findings

    @usual_settings()
    def sample(self, key: Array, observed: Any, n: int | tuple[int, ...]) -> PyTree:
        """`n` draws from this data set's posterior, or a shape of them, in the prior's structure.

        With a fixed key they are a smooth function of the data.
        """
        posterior = posterior_of(self._network, self._flat(observed))[0]
        leaves = draws(density.sample_flow, key, n, posterior, self._space)
        return self._layout.unflatten(leaves)

    @usual_settings()
    def log_prob(self, theta: PyTree, observed: Any) -> Array:
        """The normalised log density of that posterior, or for integers the log probability.

        `theta` has the prior's structure. Its leaves may have leading axes, which are broadcast.
        """
        posterior, record = posterior_of(self._network, self._flat(observed))[0], self._record
        theta = with_fixed(theta, record.parameters, record.roles.fixed)
        leaves, leading = broadcast(theta, self._layout, "parameters")
        log_mass = density.flow_mass(posterior, self._space)
        parts = density.Implied(posterior, self._space), log_mass, self._locate
        options = {"leading": leading, "discrete": self._space.discrete}
        return density.log_prob(*parts, leaves, self._layout, **options)

    @usual_settings()
    def posterior(self, key: Array, observed: Any) -> Posterior:
        """This data set's `Posterior`, corrected by held-out simulations that resemble it.

        It states its error, and warns if the data set lies outside what was trained on.
        """
        if is_traced((key, observed, self)):
            raise TypeError("Under jit, vmap or grad, use sample or log_prob, and not posterior.")
        key, flat = random.as_key(key), self._flat(observed)
        setting = self._record.checkpoint, self._space, self._layout, self._known
        found = self._as_posterior(flat, *correcting.corrected(key, *setting, flat))
        found._own_record("posterior").keep(observed)
        warn(found.diagnostics)
        return found

    def _as_posterior(
        self, flat: Any, pool: Pool, replicates: Replicates | None, findings: list[Finding]
    ) -> Posterior:
        record, space, findings = self._record, self._space, self.diagnostics + findings
        own = ShortRecord(findings, replicates, record.checkpoint.first_failure)
        counts = self.num_simulations, self.num_failed
        outcome = Outcome.of(counts, self.stop_reason, findings, own, pool.points)
        origin = Origin("amortise", record.checkpoint.form.observed.names, roles=record.roles)
        source = record.model.prior if record.model and space._evaluate.calls_back else None
        leaves, weights = density.particles(space, pool)
        rest = None, (space, self._locate), flat, outcome, origin, own, source
        return Posterior(self._layout.unflatten(leaves), weights, pool, *rest)

    @property
    def _layout(self) -> Layout:
        return Layout.of(self._record.parameters, leading=1)

    @functools.cached_property
    def _known(self) -> correcting.Known:
        return correcting.Known.of(self._record.checkpoint.state, self._space)

    def _flat(self, observed: Any, is_simulated: bool = False) -> Any:
        summary = self._summary or getattr(self._record.model, "summary", None)
        return self._record.checkpoint.form.read(observed, summary, is_simulated)

    def _flat_simulation(self, data: Any) -> np.ndarray:
        """All NaN if it has failed."""
        failed = self._record.checkpoint.form.observed.summaries
        flat = failed if has_failed(data) else self._flat(data, is_simulated=True)
        return failed if np.any(np.isnan(flat) & self._network.absent.is_doubtful) else flat

    def __repr__(self) -> str:
        checkpoint = self._record.checkpoint
        is_guided = any(x.proposal for x in checkpoint.state.rounds)
        where = "guided by data sets" if is_guided else "over the whole prior"
        names = listed(names := self._layout.leaf_names("theta"), range(len(names)))
        lines = [
            f"An amortised posterior of {names}",
            f"Trained on {self.num_simulations:,} simulations, {where}",
        ]
        if self.num_failed:
            lines += [
                f"{self.num_failed:,} of the simulations failed",
                cause_of_failure(checkpoint.first_failure),
            ]
        warning = as_warning(self.diagnostics)
        return "\n".join(lines + [f"Warning: {warning}"] * bool(warning))

    @usual_settings()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it atomically, for `jaxabc.load`, with all that `resume=` needs."""
        storage.write(path, *self._stored()[:2])

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # A summary may be a lambda.

        return _unpickled, (self._stored(), cloudpickle.dumps(self._record.model))

    def __deepcopy__(self, memo: Any) -> "Amortised":
        return self  # Nothing in it is ever changed.

    def _resumable(self) -> Checkpoint:
        return self._record.checkpoint

    def _stored(self) -> storage.Contents:
        prior = posterior_files.stored_prior(self._space, self._locate)
        return self._record.stored({"prior": prior, "summary": encoded(self._summary, order=1)})

    @classmethod
    def _read(cls, contents: storage.Contents, model: Any) -> "Amortised":
        record, group = TrainingRecord.read(contents), contents.groups["trained"]
        if model is not None:
            traced = TracedModel(model, record.checkpoint.key_kind, True, needs_simulator=False)
            check_same_prior(traced.prior, record.parameters, record.probe)
            return cls.of(traced, record.checkpoint, record.stop_reason)
        if (prior := posterior_files.read_prior(group["prior"])) is None:
            raise ValueError(
                "The file has no copy of the prior that this JAX can run. Load it with "
                "jaxabc.load(path, model)."
            )
        network = jax.device_put(record.checkpoint.state.network)
        return cls(network, *prior, decoded(group["summary"]), record)


def _unpickled(contents: storage.Contents, model: bytes) -> Amortised:
    return Amortised._read(contents, pickle.loads(model))
