"""`Choice`: what `choose` returns."""

import dataclasses
from typing import Any

import numpy as np

from jaxabc._findings import Finding
from jaxabc._results import printing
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
