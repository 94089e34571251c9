"""Telling when an ABC posterior is not the posterior, from the simulations of its run."""

import numpy as np

from jaxabc._numerics.scales import tame
from jaxabc._summaries.ridge import ridge_on_host

_ROWS, _QUERIES = 1024, 128
_TIMES_FURTHER = 1.5
# A posterior counts as right within half an sd, and up to this much too wide.
_MOST_SHIFT, _MOST_WIDTH = 0.5, 1.35
_STANDARD_ERRORS = 3


def out_of_reach(near: np.ndarray, kept: np.ndarray, observed: np.ndarray) -> list[int]:
    """The summaries whose observed values no simulation came close to, alone or together.

    `near` are the summaries of the particles, and `kept` those of other simulations.
    """
    near, observed = near[:_ROWS].astype(float), observed.astype(float)
    kept = kept if len(kept) else near
    suspects = np.flatnonzero(_is_beyond(near, observed))
    alone = suspects[
        _is_beyond(np.vstack([near[:, suspects], kept[:, suspects]]), observed[suspects])
    ]
    return alone.tolist() or _apart(near, kept[-_QUERIES:], observed)


def _is_beyond(rows: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Outside each column's range, by more than half of the way from its middle to that end."""
    rows = rows[np.isfinite(rows).all(axis=1)]
    low, high = rows.min(axis=0), rows.max(axis=0)
    if not np.any((observed < low) | (observed > high)):
        return np.zeros(len(observed), bool)
    ends = np.quantile(rows[:_ROWS], [0.25, 0.75], axis=0)
    # A rare count can lie a step beyond a constant column, and rounding can differ.
    is_count = (low == high) & (low == np.round(low)) & (np.abs(observed - low) == 1)
    slack = 1e-5 * np.abs(observed) + is_count
    reach = _TIMES_FURTHER - 1
    return (observed < low - reach * (ends[1] - low) - slack) | (
        observed > high + reach * (high - ends[0]) + slack
    )


def _apart(near: np.ndarray, others: np.ndarray, observed: np.ndarray) -> list[int]:
    """Those that set the observed further from every simulation than these are from each other."""
    rows = np.vstack([near, others[np.isfinite(others).all(axis=1)]])
    centre, unit = near.mean(axis=0), near.std(axis=0)
    # Where all the particles agree, the others show what a step is.
    unit = np.where(unit > 1e-6 * np.abs(centre), unit, rows.std(axis=0))
    if not (varies := unit > 1e-6 * np.abs(centre) + 1e-30).any():
        return []
    x, target = (
        tame((each - centre) / np.where(varies, unit, np.inf), np) for each in (rows, observed)
    )
    lengths = np.einsum("ij,ij->i", x, x)
    queries = slice(min(_QUERIES, len(near)))
    squares = lengths[queries, None] + lengths - 2 * x[queries] @ x.T
    neighbours = np.where(squares > 1e-9, squares, np.inf).min(axis=1)
    gaps = (x - target) ** 2
    nearest = np.argsort(gaps.sum(axis=1))[:5]
    if gaps[nearest[0]].sum() <= _TIMES_FURTHER**2 * max(neighbours.max(), 1):
        return []
    shares = gaps[nearest].mean(axis=0)
    return [int(i) for i in np.argsort(-shares) if shares[i] >= shares.max() / 8]


def threshold_effect(
    particles: np.ndarray, weights: np.ndarray, differences: np.ndarray, distances: np.ndarray
) -> tuple[int, float, float] | None:
    """The parameter that a threshold of zero would change most, if it would change one much.

    With it come its shift in sds and how many times too wide it is, by a regression on the
    summaries' `differences` from the observed ones (Beaumont et al. 2002).
    """
    rows = slice(4 * _ROWS)
    weights = weights[rows] / weights[rows].sum()
    if (ess := 1 / np.sum(weights**2)) < 30:
        return None
    y, varies = _standardised(particles[rows], weights)[:2]
    x, _, origin = _standardised(differences[rows], weights)
    root = np.sqrt(weights * len(weights))[:, None]
    fit = ridge_on_host(root * x, root * y) if x.any() else None
    residuals = y if fit is None else y - fit.held_out / (root + 1e-30)
    shifts = np.zeros(y.shape[1]) if fit is None else origin @ fit.slopes
    sds = np.sqrt(weights @ residuals**2) + 1e-6
    errors = sds * np.sqrt((1 + origin @ origin) / ess)
    shifts = np.maximum(np.abs(shifts) - _STANDARD_ERRORS * errors, 0)
    shifts = np.maximum(shifts, _drift(residuals, weights, distances[rows], ess) * sds)
    widths = np.sqrt(weights @ y**2) / sds
    excess = np.maximum(shifts / sds / _MOST_SHIFT, widths / _MOST_WIDTH) * varies
    worst = int(np.argmax(excess))
    return (worst, shifts[worst] / sds[worst], widths[worst]) if excess[worst] > 1 else None


def _drift(
    residuals: np.ndarray, weights: np.ndarray, distances: np.ndarray, ess: float
) -> np.ndarray:
    """The shift in sds by a trend with the squared distance, as of a noise level; less chance."""
    z, varies, origin = _standardised(
        (distances[:, None] / (distances.max() + 1e-30)) ** 2, weights
    )
    if not varies[0]:
        return np.zeros(residuals.shape[1])
    correlations = (weights * z[:, 0]) @ residuals / (np.sqrt(weights @ residuals**2) + 1e-6)
    return np.maximum(np.abs(correlations) - (_STANDARD_ERRORS + 1) / ess**0.5, 0) * abs(origin[0])


def _standardised(x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Centred columns with no outliers, whether each varies much, and where zero then lies."""
    x = x.astype(float)
    centre = weights @ x
    unit = 1.25 * weights @ np.abs(x - centre)
    unit = np.where(unit > 1e-7 * np.abs(centre) + 1e-30, unit, np.inf)
    z = np.clip((x - centre) / unit, -4, 4)
    varies = np.isfinite(unit) & (np.mean(x == np.median(x[:64], axis=0), axis=0) < 0.9)
    return z - weights @ z, varies, -centre / unit - weights @ z
