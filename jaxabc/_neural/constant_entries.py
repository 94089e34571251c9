"""Observed entries that differ from a value which every simulation has.

No summary learns from a constant, so nothing else would notice them.
"""

import numpy as np

from jaxabc._findings import Finding, finding, listed
from jaxabc._model.observed import Observed

_LEAST_ROWS, _CHANCE = 100, 0.01


def never_varied(rows: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Their places, from flat simulations and the observed data."""
    if len(rows := rows[np.isfinite(rows).all(axis=1)]) < _LEAST_ROWS:
        return np.zeros(0, int)
    usual = np.sort(rows[:3], axis=0)[1]
    counts = (deviates := rows != usual).sum(axis=0)
    # In sparse data, a simulation too is often the only one with some entry.
    is_sparse = deviates[:, counts == 1].any(axis=1).mean() > _CHANCE
    is_typed_alike = np.isclose(own, usual, rtol=0.01, atol=1e-6 * np.abs(own).max())
    return np.flatnonzero((counts == 0) & ~is_typed_alike & ~is_sparse)


def unknown_codes(rows: np.ndarray, observed: Observed) -> list[Finding]:
    """A code such as -999 in the data, which the model never writes."""
    if not (absences := observed.absences):
        return []
    places = never_varied(rows, np.asarray(observed.summaries))
    if not len(totals := places[places >= observed.size - len(absences.counted)]):
        return []
    absent = np.flatnonzero(absences.in_observed & absences.counted[totals[0] - observed.size])
    code, names = absences.codes[absent[0]], listed(observed.names, absent)
    message = f"The data have {code:g} in {names}, unlike the simulations."
    return [finding("unlike_data", message, "If that marks a missing value, write NaN for it.")]
