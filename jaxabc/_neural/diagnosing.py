"""Saying when the posterior of `infer` may be wrong."""

import jax
import numpy as np

from jaxabc._findings import Finding, finding
from jaxabc._model.observed import Observed
from jaxabc._neural.constant_entries import never_varied
from jaxabc._neural.record import Checkpoint
from jaxabc._neural.steps import Estimate
from jaxabc._results.rounding import rounding

_LEAST_QUIET_POWER = 0.5
# A posterior that has settled is about two thirds as wide as the proposal that led to it. Without
# a budget, the region is as wide as a table's rows make it.
_LEAST_WIDTH, _LEAST_WIDTH_IN_A_TABLE = 0.3, 0.1
_NEAR = 100  # The latest simulations, which are near the posterior.


def findings(
    estimate: Estimate, run: Checkpoint, observed: Observed, has_budget: bool
) -> list[Finding]:
    posterior, checked = jax.device_get((estimate.posterior, estimate.coverage))
    data = run.table.data[: run.table.count]
    is_unlike = bool(posterior.is_unusual or estimate.fitted.is_misfit)
    found = never_varied(data, observed) + [finding("unlike_data")] * is_unlike
    least = _LEAST_WIDTH if has_budget else _LEAST_WIDTH_IN_A_TABLE
    if posterior.is_uncovered or not posterior.width > least:
        found.append(finding("not_settled" if has_budget else "sparse_table"))
    if checked is not None and (checked.power < _LEAST_QUIET_POWER or not checked.covers):
        message = (
            f"On fresh simulations, a parameter's 90% intervals held in only {checked.share:.0%}. "
            "The posterior was widened as far as that helps, and may be off."
        )
        found.append(finding("poor_coverage", message))
    near = data[-_NEAR:][np.isfinite(data[-_NEAR:]).all(axis=1)]
    coarse = rounding(near, data, observed.summaries, posterior.pool.points, lambda: observed.names)
    return [*found, coarse] if coarse else found
