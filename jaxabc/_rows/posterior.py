"""The posterior of a `RowModel`."""

import copy
import dataclasses
import os
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._driver.reasons import StopReason
from jaxabc._files import storage
from jaxabc._findings import Finding
from jaxabc._numerics.layout import Layout, PyTree
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import exports
from jaxabc._results.errors import Replicates
from jaxabc._results.other_prior import NewPrior, reweighted, with_findings
from jaxabc._results.pairing import paired
from jaxabc._results.posterior import Posterior, register
from jaxabc._results.records import Origin, Outcome
from jaxabc._results.roles import Roles
from jaxabc._rows.checkpoint import Checkpoint
from jaxabc._rows.hierarchy import labelled, values_of
from jaxabc._rows.likelihood import LogLikelihood, TableLikelihood, by_row
from jaxabc._rows.record import RowRecord

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_PRINTED = 40  # Rows. Beyond them, only the shared parameters are.


@register
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RowPosterior(Posterior):
    """A `Posterior` from `infer` with a `RowModel`. It holds four chains of NUTS.

    The groups' own parameters have an axis over the `groups`, after that over the draws. It has no
    `log_prob`, and cannot serve as a prior. `with_prior` takes a prior of the shared parameters.
    """

    @classmethod
    def of_rows(
        cls, record: RowRecord, particles: PyTree, reason: StopReason, roles: Roles
    ) -> "RowPosterior":
        done, points = record.checkpoint, record.fit.points
        counts, size = (done.num_simulations, done.num_failed), len(jax.tree.leaves(particles)[0])
        outcome = Outcome.of(counts, reason, record.findings, record, points)
        weights = np.full(size, 1 / size, jnp.result_type(float))
        origin, unused = Origin("rows", (), True, len(points), roles), cast(Any, None)
        particles, weights = jax.device_put((particles, weights))
        return cls(particles, weights, unused, None, None, unused, outcome, origin, record)

    @property
    def groups(self) -> list[Any]:
        """The groups' labels, sorted; empty for a model without groups."""
        rows = self._own_record("groups").checkpoint.rows
        return list(rows.labels) if rows.names.by else []

    @property
    def num_divergences(self) -> int:
        """The draws at which NUTS met a region that was too narrow for its steps."""
        return int(self._own_record("num_divergences").fit.is_divergent.sum())

    @property
    def log_likelihood(self) -> LogLikelihood:
        """The learned log likelihood of a row, as a pure function `(theta, row)`. It is a pytree.

        `theta` has the parameters that the simulator reads, and `row` its covariates and outcomes,
        as a dict or a DataFrame. Leading axes are broadcast, so whole columns give a value for each
        row. It holds near this posterior and these covariates. Where the parameters leave the range
        that was simulated, it falls steeply.
        """
        record = self._own_record("log_likelihood")
        done, entries = record.checkpoint, list[Any]()
        for level in map(Layout.of, record.layout.example):
            for name, shape in zip(level.leaf_names("theta"), level.shapes, strict=True):
                entries += [(name, shape, index) for index in np.ndindex(shape)]
        categories = tuple((name, tuple(x)) for name, x in done.rows.categories.items())
        read, (_, covariates, outcomes) = tuple(entries[i] for i in done.read), done.rows.names
        return LogLikelihood(record.fit.likelihoods[0], read, covariates, outcomes, categories)

    def table(self) -> "DataFrame":
        """As for any posterior, with the groups' labels, and with `r_hat` and `ess`."""
        return super().table().assign(**self._measures())

    def _measures(self) -> dict[str, np.ndarray]:
        trees = {"r_hat": self.r_hat, "ess": self.ess}
        return {name: np.hstack([*map(np.ravel, jax.tree.leaves(x))]) for name, x in trees.items()}

    @usual_settings()
    def to_arviz(
        self, num_draws: int | None = None, *, predictions: PyTree = None, observed: Any = None
    ) -> Any:
        """The chains, with the groups' labels, the outcomes, and each row's log likelihood.

        With `num_draws`, the chains are thinned to about so many in all. `predictions` are from
        `predict`, for the fitted table. It keeps that table, and so needs no `observed`.
        """
        record, chains = self._own_record("to_arviz"), self._origin.num_chains
        done, fit, length = record.checkpoint, record.fit, len(self.weights) // chains
        steps = np.linspace(0, length - 1, -(-(num_draws or length * chains) // chains)).astype(int)
        chosen, rows = np.arange(chains)[:, None] * length + steps, done.rows
        likelihood = TableLikelihood.of(fit.likelihoods[0], done.read, rows)
        of_rows = by_row(likelihood, self._values()[chosen.ravel()]).reshape(*chosen.shape, -1)
        draws, names = exports.variables(self.particles, chosen, taken=["row", rows.names.by])
        own = Layout.of(record.layout.example[1]).leaf_names("theta")
        groups = {
            "posterior": draws,
            "observed_data": dict(zip(rows.names.outcomes, rows.outcomes.T, strict=True)),
            "log_likelihood": {"outcomes": of_rows},
            "sample_stats": {"diverging": fit.is_divergent[:, steps]},
        }
        if predictions is not None:
            pairs = paired(predictions, groups["observed_data"])
            groups["posterior_predictive"] = {x.name: x.draws[None] for x in pairs}
        dims = {name: [rows.names.by] for name, given in names.items() if given in own}
        dims |= {name: ["row"] for name in ("outcomes", *rows.names.outcomes)}
        index = rows.frame.index
        coords = {"row": index if index.is_unique and index.nlevels == 1 else range(len(index))}
        coords |= {rows.names.by: self.groups} if self.groups else {}
        facts = {"num_simulations": self.num_simulations} | exports.warning_of(self)
        return exports.inference_data(groups, coords, dims, names, facts)

    @usual_settings()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it atomically, for `jaxabc.load`, with the table and the simulated rows."""
        groups, facts = self._own_record("save").stored()
        facts |= {"stop_reason": self.stop_reason.name, "has_new_prior": self._origin.has_new_prior}
        facts |= self._roles.stored()
        storage.write(path, groups | {"particles": self.particles}, facts)

    @classmethod
    def _read(cls, contents: storage.Contents) -> "RowPosterior":
        done, (groups, facts, _) = Checkpoint.read_from(contents), contents
        assert done is not None
        layout, findings = Layout.of(groups["example"]), list(map(Finding._make, facts["findings"]))
        record = RowRecord(done, layout, findings, groups.get("log_prior"))
        reason = StopReason[facts["stop_reason"]]
        if groups.get("replicates"):
            record.replicates = Replicates(**groups["replicates"])
        found = cls.of_rows(record, groups["particles"], reason, Roles.read(facts))
        origin = found._origin._replace(has_new_prior=facts.get("has_new_prior", False))
        return dataclasses.replace(found, _origin=origin)

    def _under(self, prior: Any) -> "RowPosterior":
        """The draws are resampled, so that they keep their equal weights."""
        record = copy.copy(self._own_record("with_prior"))
        if record.log_prior is None:
            raise ValueError("This file does not have the old prior. Fit the new model.")
        own = Layout.of(record.layout.example[1]).leaf_names("theta")
        log_prior = NewPrior.of(prior, self.particles, self._roles, own).log_probs(self.particles)
        weights, found = reweighted(self.weights, log_prior - record.log_prior)
        rows = exports.evenly(weights, len(weights))
        record.log_prior, findings = log_prior[rows], with_findings(record.findings, found)
        changes = {"_record": record, "_origin": self._origin._replace(has_new_prior=True)}
        particles = jax.device_put(jax.tree.map(lambda x: np.asarray(x)[rows], self.particles))
        return self._changed(findings, record.replicates, particles=particles, **changes)

    def _values(self) -> np.ndarray:
        record = self._own_record("This")
        return values_of(self.particles, record.layout, len(record.checkpoint.rows.labels))

    def _labelled(self, draws: PyTree) -> PyTree:
        if self._record is None:
            return draws
        record: Any = self._record
        return labelled(draws, record.layout, record.checkpoint.rows.labels)

    def _density(self) -> Any:
        raise ValueError(
            "The posterior of a RowModel is a set of draws, with no density. To add data, fit the "
            "whole table again. The likelihood of a row is posterior.log_likelihood."
        )

    def _report(self) -> tuple[list[list[str]], list[str]]:
        lines, notes = super()._report()
        if self._record is None:
            return lines, notes
        r_hat, ess = self._measures().values()
        mixing = f"R-hat is at most {np.nanmax(r_hat):.2f} and ESS at least {np.nanmin(ess):,.0f}"
        notes.insert(1, f"{mixing}, with {self.num_divergences} divergences")
        shared = Layout.of(self._own_record("This").layout.example[0]).names("theta")
        if len(lines) > _MOST_PRINTED and self.groups and shared:
            lines = [lines[0], *(x for x in lines[1:] if x[0] in shared)]
            notes.insert(1, "Each group's own parameters are in posterior.table()")
        return lines, notes
