"""Observed entries that differ from a value which every simulation has.

No summary learns from a constant, so nothing else would notice them.
"""

import numpy as np

from jaxabc._findings import Finding, finding, listed
from jaxabc._model.observed import Observed

_NUMBERS, _LEAST_ROWS, _MOST_ROWS = 2**24, 100, 4096  # That are looked at.
_CHANCE = 0.01


def never_varied(data: np.ndarray, observed: Observed) -> list[Finding]:
    """From the latest rows of flat simulations."""
    rows = data[-int(np.clip(_NUMBERS // observed.size, 2 * _LEAST_ROWS, _MOST_ROWS)) :]
    if len(rows := rows[np.isfinite(rows).all(axis=1)]) < _LEAST_ROWS:
        return []
    own, usual = np.asarray(observed.summaries), np.sort(rows[:3], axis=0)[1]
    counts = (deviates := rows != usual).sum(axis=0)
    # In sparse data, a simulation too is often the only one with some entry.
    if deviates[:, counts == 1].any(axis=1).mean() > _CHANCE:
        return []
    is_typed_alike = np.isclose(own, usual, rtol=0.01, atol=1e-6 * np.abs(own).max())
    places, absences = np.flatnonzero((counts == 0) & ~is_typed_alike), observed.absences
    if absences and len(totals := places[places >= observed.size - len(absences.counted)]):
        absent = np.flatnonzero(absences.in_observed & absences.counted[totals[0] - observed.size])
        code, names = absences.codes[absent[0]], listed(observed.names, absent)
        message = f"The data have {code:g} in {names}, unlike the simulations."
        return [finding("unlike_data", message, "If that marks a missing value, write NaN for it.")]
    if not len(places := places[places < observed.layout.size]):
        return []
    message = (
        f"The model never varies {listed(observed.names, places)}, and the data differ there: "
        f"{own[places[0]]:g}, for {usual[places[0]]:g}. The posterior ignores that."
    )
    return [finding("unlike_data", message, "Mend the model, or write NaN there to leave it out.")]
