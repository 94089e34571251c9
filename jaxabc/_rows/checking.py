"""Checking the product over rows on fresh simulations, correcting it, and finding its error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.row_likelihood import RowLikelihood
from jaxabc._numerics import linalg
from jaxabc._numerics.batching import from_host
from jaxabc._results.errors import Replicates
from jaxabc._rows.learning import Examples
from jaxabc._rows.likelihood import TableLikelihood, by_row
from jaxabc._rows.rows import Rows

_AT_ONCE, _FOLDS, _NULL_DRAWS = 2**14, 32, 200
_DRAWS_FOR_ERRORS, _LEAST_LOSS = 1000, 0.003
_MARGIN = 5.0  # Of log likelihood, below the least likely of the simulated rows.


class Check(NamedTuple):
    likelihood: TableLikelihood  # Corrected.
    shift: float  # The most that the correction moves a parameter, in sds.
    noise: float  # The variance that it adds to one, in squared sds.
    least: float  # No row that the model can produce has a log likelihood below this.


def check(
    rng: np.random.Generator,
    likelihood: TableLikelihood,
    fresh: Examples,
    sources: np.ndarray,
    values: np.ndarray,
) -> Check:
    """The gradient of a true log likelihood has a mean of zero, at the simulating parameters.

    Any other mean, times the number of rows, pulls the posterior aside. It is subtracted as far as
    it stands out from its noise: first that of all the rows, and then what is left for each group.

    Args:
        fresh: rows that were simulated from the posterior, one for each of the table's `sources`.
        values: draws from the posterior, as (draws, groups, entries).
    """
    row, groups, num_groups = likelihood.row, likelihood.groups[sources], values.shape[1]
    is_gap = np.isnan(likelihood.outcomes[sources]) & ~row.makes_nan
    found, scores = _scores(row, fresh._replace(outcomes=np.where(is_gap, np.nan, fresh.outcomes)))
    sums = np.zeros((_FOLDS, num_groups, scores.shape[1]))
    scale = len(likelihood.groups) / len(groups)
    np.add.at(sums, (rng.integers(_FOLDS, size=len(groups)), groups), scores * scale)
    white = row.inputs.white(values[..., likelihood.read].reshape(-1, len(likelihood.read)))
    white = white.T.reshape(len(values), num_groups, -1).astype(float)
    white -= white.mean(axis=0)
    shares = np.bincount(likelihood.groups)[:, None] / len(likelihood.groups)
    pooled = shares * sums.sum(axis=1, keepdims=True)
    signs, tilts, weights = rng.choice([-1, 1], (_FOLDS, _NULL_DRAWS)), [], []
    # At a bound the mean is not zero, or is so only through rows that are too rare to be met.
    is_regular = not any(x.bound and x.bound[0] < len(row.tilt) for x in row.outcomes)
    for part in pooled * is_regular, (sums - pooled) * is_regular:
        pulls = white.reshape(len(white), -1) @ part.reshape(_FOLDS, -1).T
        flipped = (pulls - pulls.mean(axis=1, keepdims=True)) @ signs  # These are noise alone.
        by_chance = np.quantile(flipped.var(axis=0), 0.95)
        weights.append(max(1 - by_chance / (pulls.sum(axis=1).var() + 1e-30), 0) * part.any())
        tilts.append((-weights[-1] * part.sum(axis=0)).astype(row.tilt.dtype))
    change = np.einsum("dgp,gp->d", white, sum(tilts))
    shift = np.abs(_responses(white.reshape(len(white), -1), change)[0]).max()
    row = row._replace(tilt=tilts[0].sum(axis=0) / len(likelihood.groups))
    least = found.min() - _MARGIN - np.log1p(scale)
    corrected = likelihood._replace(row=row, tilts=tilts[1])
    return Check(corrected, shift, max(weights) ** 2 * scale, least)


def _scores(row: RowLikelihood, rows: Examples) -> tuple[np.ndarray, np.ndarray]:
    """Each row's log likelihood, and its gradient in the white parameters."""
    values, scores = from_host(_with_gradient, _AT_ONCE, list(rows), row)
    return np.nan_to_num(values), np.nan_to_num(scores, posinf=0, neginf=0)


@compiled(effort=1)
def _with_gradient(row: RowLikelihood, parameters: Array, *data: Any) -> tuple[Array, Array]:
    inputs = row.inputs
    with linalg.exact_matmul():
        found, back = jax.vjp(lambda x: row.log_prob(inputs.white(x), x, *data), parameters)
        # By the chain rule, through the warp and the whitener.
        warped = back(jnp.ones_like(found))[0] / jnp.exp(inputs.parameters.log_slope(parameters))
        return found, warped @ linalg.inverse_factor(inputs.whitener)


def _responses(draws: np.ndarray, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """To a small change of the log density: of each column's mean, in sds, and of its log sd."""
    sds = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0), 1)
    scores = (draws - draws.mean(axis=0)) / sds
    weights = (change - change.mean()) / len(change)
    return weights @ scores, weights @ np.minimum(scores**2, 9) / 2


def replicates(
    likelihood: TableLikelihood,
    others: list[RowLikelihood],
    values: np.ndarray,
    draws: np.ndarray,
    noise: float,
) -> Replicates:
    """Each is one chain, moved as one of the `others` would move it. So it has both their errors.

    Args:
        values, draws: the chains' draws, as `check` takes them and as a column for each entry.
    """
    chosen = np.linspace(0, len(values) - 1, min(_DRAWS_FOR_ERRORS, len(values))).astype(int)

    def total(row: RowLikelihood) -> np.ndarray:
        own = likelihood._replace(row=row._replace(tilt=likelihood.row.tilt))
        return by_row(own, values[chosen], summed=True)

    usual, found, centre = total(likelihood.row), [], np.median(draws, axis=0)
    for other, chain in zip(others, np.split(draws, len(others)), strict=True):
        shift, stretch = _responses(draws[chosen], total(other) - usual)
        stretched = (chain - centre) * np.exp(stretch.clip(-2, 2))
        found.append(centre + shift * draws.std(axis=0) + stretched)
    factor: Any = len(others) ** -0.5
    return Replicates(np.stack(found).astype(values.dtype), factor, _LEAST_LOSS + noise)


def unlikely_rows(
    check: Check, values: np.ndarray, simulated: np.ndarray, rows: Rows
) -> np.ndarray:
    """Whether each is far less likely than any simulated row, or lies beyond them all."""
    finite = np.where(np.isfinite(simulated), simulated, np.nan)
    low, high = np.fmin.reduce(finite), np.fmax.reduce(finite)
    # Among so many rows, some lie beyond the simulated ones by chance, but not by far.
    margin = (high - low) * min(10 * len(rows.groups) / len(simulated), 1)
    is_beyond = (rows.outcomes < low - margin) | (rows.outcomes > high + margin)
    best = by_row(check.likelihood, values[:: max(len(values) // 50, 1)][:50]).max(axis=0)
    return is_beyond.any(axis=1) | (best < check.least)
