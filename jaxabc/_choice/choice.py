"""`Choice`: what `choose` returns."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxabc._files import storage, values
from jaxabc._findings import Finding, as_warning
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import posterior_files, printing
from jaxabc._results.posterior import Posterior


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Choice:
    """What `choose` found. Each mapping is by the names of the models, in their order.

    Attributes:
        probabilities: of each model, given the data.
        errors: the Monte Carlo standard errors of those.
        posteriors: each model's `Posterior`; None for one without free parameters.
        confusion: the share of the data sets from the row's model, with parameters from its prior,
            for which the column's is the most probable at even prior odds.
        num_simulations: the calls of all the simulators.
        warning: why it should not be trusted, or None.
        diagnostics: the same, as findings with codes.
    """

    probabilities: dict[Any, float]
    errors: dict[Any, float]
    posteriors: dict[Any, Posterior | None]
    confusion: np.ndarray
    num_simulations: int
    warning: str | None
    diagnostics: list[Finding] = dataclasses.field(default_factory=list)

    @usual_settings()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it atomically, with its posteriors, for `jaxabc.load`."""
        fits = [x and posterior_files.contents(x) for x in self.posteriors.values()]
        groups = {
            "names": values.stored(list(self.probabilities)),
            "probabilities": np.array(list(self.probabilities.values())),
            "errors": np.array(list(self.errors.values())),
            "confusion": self.confusion,
            "posteriors": [x and x.groups for x in fits],
        }
        facts = {
            "kind": "finished_choice",
            "num_simulations": int(self.num_simulations),
            "findings": self.diagnostics,
            "posteriors": [x and x.facts for x in fits],
        }
        storage.write(path, groups, facts)

    @classmethod
    def _read(
        cls, contents: storage.Contents, read: Callable[[Any, storage.Contents], Posterior]
    ) -> "Choice":
        """`read` makes a posterior, from its model's name and its part of the file."""
        groups, facts, version = contents
        names, found = values.restored(groups["names"]), posterior_files.findings(facts["findings"])
        fits = zip(names, groups["posteriors"], facts["posteriors"], strict=True)
        return cls(
            dict(zip(names, groups["probabilities"].tolist(), strict=True)),
            dict(zip(names, groups["errors"].tolist(), strict=True)),
            {name: own and read(name, storage.Contents(own, x, version)) for name, own, x in fits},
            groups["confusion"],
            facts["num_simulations"],
            as_warning(found),
            found,
        )

    def __repr__(self) -> str:
        return printing.as_text(*self._report())

    def _repr_html_(self) -> str:
        return printing.as_html(*self._report())

    def _report(self) -> tuple[list[list[str]], list[str]]:
        rows = [["", "probability", "error", "recognised"]]
        for (name, chance), own in zip(
            self.probabilities.items(), np.diag(self.confusion), strict=True
        ):
            rows.append([str(name), f"{chance:.3f}", f"{self.errors[name]:.3f}", f"{own:.0%}"])
        notes = [f"From {self.num_simulations:,} simulations"]
        return rows, notes + ([f"Warning: {self.warning}"] if self.warning else [])
