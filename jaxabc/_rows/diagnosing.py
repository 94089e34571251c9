"""Why a table of rows, or its posterior, should not be trusted."""

import numpy as np

from jaxabc._densities.columns import MOST_CATEGORIES
from jaxabc._driver.reasons import StopReason
from jaxabc._findings import Finding, finding, listed
from jaxabc._numerics import mixing
from jaxabc._numerics.layout import Layout
from jaxabc._results.errors import large_error
from jaxabc._results.printing import columns
from jaxabc._rows.checkpoint import Checkpoint
from jaxabc._rows.hierarchy import labelled, parameters_of
from jaxabc._rows.rows import Rows

_MOST_R_HAT, _LEAST_ESS, _MOST_DIVERGENT = 1.05, 100, 0.01
_COMMON = 100  # If every simulated value is this common, no other is to be expected.
_SHAPE = "Give more informative priors, or fix a parameter that the data cannot tell from another."


def refuse_impossible(rows: Rows, simulated: np.ndarray) -> None:
    """Values of a kind that the simulator never gave, anywhere in the prior."""
    for place, (observed, own) in enumerate(zip(rows.outcomes.T, simulated.T, strict=True)):
        seen, counts = np.unique(own[np.isfinite(own)], return_counts=True)
        if not len(seen):
            is_bad, cause = ~np.isnan(observed), "only NaN"
        elif len(seen) <= MOST_CATEGORIES and counts.min() >= _COMMON:
            is_bad = ~np.isnan(observed) & ~np.isin(observed, seen)
            cause = f"only {', '.join(f'{x:g}' for x in seen)}"
        elif np.all(seen % 1 == 0) and np.any(observed % 1 > 0):
            is_bad, cause = observed % 1 > 0, "only whole numbers"
        else:
            is_bad = (observed < seen[0]) | (observed > seen[-1])
            is_bad &= is_bad.sum() > np.sum(~np.isnan(observed)) / 2
            cause = f"from {seen[0]:.3g} to {seen[-1]:.3g}"
        if is_bad.any():
            raise ValueError(
                f"The model cannot produce {rows.describe(is_bad, place)}: over the prior, its "
                f"{rows.names.outcomes[place]!r} is {cause}. Check the column's coding and units, "
                "and the prior. Mark a missing value with NaN."
            )


def findings(
    done: Checkpoint, layout: Layout, values: np.ndarray, reason: StopReason
) -> list[Finding]:
    """`values` are the entries of the parameters, as (draws, groups, entries)."""
    fit, rows, found = done.fit, done.rows, list(done.findings)
    assert fit is not None
    if reason != StopReason.MAX_SIMULATIONS:
        return [finding("stopped_early", "The posterior is rough.", reason.message), *found]
    assert fit.replicates is not None
    if fit.is_unlikely.any():
        message = f"The model can hardly produce {rows.describe(fit.is_unlikely)}."
        found.append(finding("unlike_rows", message))
    if not fit.is_settled:
        found.append(finding("not_settled"))
    named = columns(labelled(parameters_of(layout, values), layout, rows.labels))
    names, draws = list(named), np.stack(list(named.values())).astype(float)
    chains = draws.reshape(len(draws), len(fit.points), -1)
    r_hat, ess = (np.array([measure(x) for x in chains]) for measure in (mixing.r_hat, mixing.ess))
    if len(places := np.flatnonzero(r_hat > _MOST_R_HAT)):
        message = (
            f"The chains disagree on {listed(names, places)} (R-hat up to {np.nanmax(r_hat):.2f}), "
            "so the posterior may have several modes."
        )
        found.append(finding("chains_disagree", message, _SHAPE))
    elif len(places := np.flatnonzero(ess < _LEAST_ESS)):
        message = f"For {listed(names, places)}, the chains are worth under {_LEAST_ESS} draws."
        found.append(finding("few_draws", message, _SHAPE))
    if (share := fit.is_divergent.mean()) > _MOST_DIVERGENT:
        message = f"{share:.0%} of the sampler's steps diverged, so it may miss a narrow region."
        found.append(finding("divergences", message))
    if error := large_error(fit.replicates, draws.T, np.ones(draws.shape[1]), names):
        found.append(error)
    return found
