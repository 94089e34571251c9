"""The posterior of a `RowModel`."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from jaxabc._driver.reasons import StopReason
from jaxabc._files import storage
from jaxabc._findings import Finding
from jaxabc._numerics.layout import Layout, PyTree
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import exports
from jaxabc._results.posterior import Posterior, register
from jaxabc._results.records import Origin, Outcome
from jaxabc._rows.checkpoint import Checkpoint
from jaxabc._rows.hierarchy import labelled, parameters_of, values_of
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
    `log_prob`, and cannot serve as a prior.
    """

    @classmethod
    def of_rows(
        cls,
        done: Checkpoint,
        layout: Layout,
        values: np.ndarray,
        reason: StopReason,
        findings: list[Finding],
    ) -> "RowPosterior":
        """`values` are the entries of the parameters, as (draws, groups, entries)."""
        record = RowRecord(done, layout, findings)
        counts, points = (done.num_simulations, done.num_failed), record.fit.points
        outcome = Outcome.of(counts, reason, findings, record, points)
        weights = np.full(len(values), 1 / len(values), values.dtype)
        particles, weights = jax.device_put((parameters_of(layout, values), weights))
        origin, unused = Origin("rows", (), num_chains=len(points)), cast(Any, None)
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
    def to_arviz(self, num_draws: int | None = None) -> Any:
        """The chains, with the groups' labels, the outcomes, and each row's log likelihood.

        With `num_draws`, the chains are thinned to about so many in all.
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
        dims = {name: [rows.names.by] for name, given in names.items() if given in own}
        dims |= {name: ["row"] for name in ("outcomes", *rows.names.outcomes)}
        index = rows.frame.index
        coords = {"row": index if index.is_unique and index.nlevels == 1 else range(len(index))}
        coords |= {rows.names.by: self.groups} if self.groups else {}
        facts = {"num_simulations": self.num_simulations}
        return exports.inference_data(groups, coords, dims, names, facts)

    @usual_settings()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it atomically, for `jaxabc.load`, with the table and the simulated rows."""
        groups, facts = self._own_record("save").stored()
        facts["stop_reason"] = self.stop_reason.name
        storage.write(path, groups | {"particles": self.particles}, facts)

    @classmethod
    def _read(cls, contents: storage.Contents) -> "RowPosterior":
        done, (groups, facts, _) = Checkpoint.read_from(contents), contents
        assert done is not None
        layout, findings = Layout.of(groups["example"]), list(map(Finding._make, facts["findings"]))
        values = values_of(groups["particles"], layout, len(done.rows.labels))
        return cls.of_rows(done, layout, values, StopReason[facts["stop_reason"]], findings)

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
