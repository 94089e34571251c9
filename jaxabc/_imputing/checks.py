"""Saying when the draws of `impute` may be wrong."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxabc._driver.reasons import StopReason
from jaxabc._findings import Finding, finding, listed
from jaxabc._imputing.context import owners
from jaxabc._imputing.drawing import Imputers
from jaxabc._imputing.entries import Entries
from jaxabc._imputing.ranks import Ranks, scores_of
from jaxabc._imputing.relations import Linear
from jaxabc._numerics import random

_MORE = "Raise max_simulations."
_DRAWS_TO_RANK, _COMPARED = 19, 2000  # The truth lies within 19 draws nine times in ten.
_LEAST_COVERAGE, _MOST_SHIFT, _MOST_RATIO = 0.85, 0.25, 1.6
_FEW = 1500  # With fewer simulations the benchmarks were often off, though the halves agreed.
_FEW_FOR_A_NUMBER = 9000


def of_simulations(count: int, usable: int, stopped: StopReason | None) -> Iterator[Finding]:
    if stopped:
        message = f"It stopped early, and learned from the first {count:,} simulations."
        yield finding("stopped_early", message, "With checkpoint= and resume=, it can go on.")
    if usable < 0.95 * count:
        message = f"{count - usable:,} of {count:,} simulations failed or had NaN."
        yield Finding("many_failures", message, "The draws hold only for runs that do not.")


def few_simulations(imputers: Imputers, entries: Entries, usable: int) -> Iterator[Finding]:
    numbers = [x for x in imputers.estimates.estimators if not imputers.halves[0].rules.is_sum[x]]
    if numbers and usable < _FEW_FOR_A_NUMBER:
        message = (
            f"With {usable:,} simulations, the draws of {listed(entries.names, numbers)} may be an "
            "sd off or twice too wide. A single number needs more than a series does."
        )
        yield finding("large_error", message, "Raise max_simulations to 10,000 or more.")
    elif usable < _FEW:
        message = f"With {usable:,} simulations, the draws may be half an sd off or too wide."
        yield finding("large_error", message, "Raise max_simulations to 3,000 or more.")


def unlike_data(
    ranks: Ranks, entries: Entries, simulated: np.ndarray, given: np.ndarray
) -> Iterator[Finding]:
    """Whether the data leave the simulated range, or follow from their past less than any does."""
    known = entries.num_parameters + np.flatnonzero(~np.isnan(entries.observed))
    if not len(known):
        return
    variable = owners(entries.variables)
    low, high = ranks.quantiles[:, [0, -1]][variable[known]].T
    worst = known[(given[known, 0] < low) | (given[known, 0] > high)]
    both = np.hstack([given[:, :_COMPARED], simulated[:, :_COMPARED]])
    scores = np.asarray(scores_of(ranks, variable, np.nan_to_num(both)))
    turns = np.where(entries.is_missing, len(scores), np.arange(len(scores)))
    linear = Linear.fit(scores[:, _COMPARED:], turns, known)
    errors = np.stack([scores[x] - linear.guess(x, scores) for x in known])
    squares = (errors / np.maximum(linear.sd[known, None], 1e-3)) ** 2
    for surprise in squares.mean(axis=0), squares.max(axis=0):
        if not len(worst) and np.median(surprise[:_COMPARED]) > surprise[_COMPARED:].max():
            worst = known[[squares[:, :_COMPARED].mean(axis=1).argmax()]]
    if len(worst):
        yield finding(
            "unlike_data",
            "The observed data are unlike what the model simulates from this posterior, above all "
            f"{listed(entries.names, worst)}, so the draws rest on extrapolation.",
            "Check that the posterior is from these data, and check the model with jaxabc.predict.",
        )


def poor_coverage(
    key: Array, imputers: Imputers, entries: Entries, held: np.ndarray
) -> Iterator[Finding]:
    """Hides the same entries in simulations that were not learned from, and draws them."""
    draws = imputers.fill(key, held.repeat(_DRAWS_TO_RANK, axis=1)).reshape(*held.shape, -1)
    below, ties = (np.sum(f(draws, held[..., None]), axis=2) for f in (np.less, np.equal))
    is_inside = (below + random.generator(key).integers(ties + 1)) % _DRAWS_TO_RANK > 0
    for variable in entries.variables:
        if len(own := variable[entries.is_missing[variable]]):
            shares = is_inside[own].mean(axis=0)
            if shares.mean() + 2.5 * shares.std() / len(shares) ** 0.5 < _LEAST_COVERAGE:
                message = (
                    f"On fresh simulations, the 90% intervals of {listed(entries.names, own)} "
                    f"held in only {shares.mean():.0%}."
                )
                yield finding("poor_coverage", message)


def large_error(entries: Entries, filled: np.ndarray) -> Iterator[Finding]:
    """Whether the two imputers, whose draws alternate, disagree on these data."""
    missing = np.flatnonzero(entries.is_missing)
    draws = filled[missing, :_COMPARED].astype(float)
    draws = draws.clip(*np.quantile(draws, [0.02, 0.98], axis=1, keepdims=True))
    first, second = draws[:, ::2], draws[:, 1::2]
    # A count that hardly varies is no more certain than its rounding.
    least = np.all(draws == draws.round(), axis=1) / 12 + 1e-6 * draws.var(axis=1) + 1e-300
    shifts = np.abs(np.mean(first - second, axis=1)) / 2 / np.sqrt(draws.var(axis=1) + least)
    ratios = np.sqrt((first.var(axis=1) + least) / (second.var(axis=1) + least))
    ratios = np.maximum(ratios, 1 / ratios)
    sizes = np.maximum(shifts / _MOST_SHIFT, np.log(ratios) / np.log(_MOST_RATIO))
    if count := np.sum(sizes > 1):
        message = (
            f"The draws of {listed(entries.names, missing[np.argsort(-sizes)[:count]])} are "
            f"uncertain: two halves of the simulations give means up to {2 * shifts.max():.1f} sd "
            f"apart, and widths up to {ratios.max():.1f} times."
        )
        yield finding("large_error", message, _MORE)
