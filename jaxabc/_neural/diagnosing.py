"""Saying when the posterior of `infer` may be wrong."""

from typing import NamedTuple

import jax
import numpy as np

from jaxabc._findings import Finding, finding
from jaxabc._model.observed import Observed
from jaxabc._model.space import TracedPrior
from jaxabc._neural.constant_entries import unknown_codes
from jaxabc._neural.misfit import Misfit, rows_needed
from jaxabc._neural.record import Checkpoint
from jaxabc._neural.steps import Estimate
from jaxabc._results import density
from jaxabc._results.errors import MUCH, large_error, quantiles
from jaxabc._results.rounding import rounding

_LEAST_QUIET_POWER = 0.5
# A posterior that has settled is about two thirds as wide as the proposal that led to it. Without
# a budget, the region is as wide as a table's rows make it.
_LEAST_WIDTH, _LEAST_WIDTH_IN_A_TABLE = 0.3, 0.1
_NEAR = 100  # The latest simulations, which are near the posterior.


class Departure(NamedTuple):
    """What the model cannot produce, and the posterior without it."""

    misfits: list[Misfit]
    estimate: Estimate | None


def findings(
    estimate: Estimate,
    departure: Departure | None,
    run: Checkpoint,
    observed: Observed,
    prior: TracedPrior,
    has_budget: bool,
) -> list[Finding]:
    posterior, checked = jax.device_get((estimate.posterior, estimate.coverage))
    data = run.table.data[: run.table.count]
    found = unknown_codes(data[-rows_needed(observed.size) :], observed)
    found += [_misfit(estimate, departure, prior)] if departure else []
    rest = departure.estimate if departure and departure.estimate else estimate
    if rest.posterior.is_unusual:
        found.append(finding("unlike_data"))
    elif estimate.fitted.is_misfit and not departure:
        found.append(finding("slight_misfit"))
    least = _LEAST_WIDTH if has_budget else _LEAST_WIDTH_IN_A_TABLE
    if posterior.is_uncovered or not posterior.width > least:
        found.append(finding("not_settled" if has_budget else "sparse_table"))
    if checked is not None and (checked.power < _LEAST_QUIET_POWER or not checked.covers):
        message = (
            f"On fresh simulations, a parameter's 90% intervals held in only {checked.share:.0%}. "
            "The posterior was widened as far as that helps, and may be off."
        )
        found.append(finding("poor_coverage", message))
    if estimate.replicates and "misfit" not in [x.code for x in found]:
        found += _large_error(estimate, prior, has_budget)
    near = data[-_NEAR:][np.isfinite(data[-_NEAR:]).all(axis=1)]
    coarse = rounding(near, data, observed.summaries, posterior.pool.points, lambda: observed.names)
    return [*found, coarse] if coarse else found


def _columns(estimate: Estimate, prior: TracedPrior) -> tuple[np.ndarray, np.ndarray]:
    leaves, weights = jax.device_get(density.particles(prior.space, estimate.posterior.pool))
    return np.hstack([x.reshape(len(x), -1) for x in leaves]).astype(float), weights.astype(float)


def _misfit(estimate: Estimate, departure: Departure, prior: TracedPrior) -> Finding:
    misfits, other = departure
    said = "; ".join(f"{x.feature.name} {x.how}" for x in misfits)
    message, them = f"The model cannot produce these data: {said}.", "them" if misfits[1:] else "it"
    names = [x.feature.name for x in misfits]
    remedy = f"Mend the model, or call infer again with resume=posterior and without={names!r}."
    if other is None:
        return finding("misfit", message, remedy)
    (before, sd), (after, new_sd) = (quantiles(*_columns(x, prior)) for x in (estimate, other))
    # Without a feature the posterior may be wider, and then moves further by chance.
    moves = np.abs(after - before) / np.maximum(sd, new_sd)
    parameters = prior.layout.names("theta")
    changes = " and ".join(
        f"{parameters[i]} from {before[i]:.3g} to {after[i]:.3g} ({moves[i]:.1f} sd)"
        for i in np.argsort(-moves)[: np.clip(np.sum(moves >= MUCH), 1, 3)]
    )
    further = ", or further" if other.posterior.is_uncovered else ""
    message += f" Leaving {them} out moves {changes}{further}."
    # An impossible value often means that the data are out of step with the simulations.
    is_serious = moves.max() >= MUCH or any(x.is_impossible for x in misfits)
    return finding("misfit" if is_serious else "slight_misfit", message, remedy)


def _large_error(estimate: Estimate, prior: TracedPrior, has_budget: bool) -> list[Finding]:
    assert estimate.replicates is not None
    names = prior.layout.names("theta")
    if not (found := large_error(estimate.replicates, *_columns(estimate, prior), names)):
        return []
    remedy = (
        found.remedy + " Raise max_simulations, and pass this posterior as resume=." * has_budget
    )
    if estimate.is_full:
        remedy = "More simulations would not help, for no more are learned from. Give a summary."
    elif estimate.fitted.is_misfit:
        remedy = "More simulations may not help, for the data are unlike them. Check the model."
    return [found._replace(remedy=remedy)]
