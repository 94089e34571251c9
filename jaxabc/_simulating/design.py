"""The parameters of a table of simulations: their points, and whether the prior drew them."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._compiling.program import on_rows
from jaxabc._findings import Finding, finding
from jaxabc._model.arrays import as_array, as_tree
from jaxabc._model.drawing import from_prior
from jaxabc._model.labels import fields, has_names, is_pandas, is_xarray
from jaxabc._model.names import respelled
from jaxabc._model.space import TracedPrior, evaluate
from jaxabc._model.spreadsheets import naming_faults
from jaxabc._results.printing import columns

_DRAWS, _CHANCE = 10_000, 1e-6  # Of a false alarm.


def points_of(key: Array, prior: TracedPrior, parameters: Any) -> tuple[Any, Any, list[Finding]]:
    """The points, which of them the prior allows, and what is amiss."""
    drawn = evaluate(prior.space, from_prior(key, prior.space, _DRAWS))[0]
    own = columns(prior.layout.unflatten(drawn))
    with naming_faults("table's parameters", parameters):
        flat = _by_name(parameters, own, prior)
    with np.errstate(invalid="ignore"):
        leaves = prior.layout.split(flat)
    log_prior, points = jax.device_get(on_rows(prior.locator(), leaves))
    is_whole = np.isclose(points, np.round(points))[:, np.array(prior.space.discrete)]
    is_allowed = np.isfinite(log_prior) & np.isfinite(points).all(axis=1) & is_whole.all(axis=1)
    is_allowed &= np.isclose(np.hstack([x.reshape(len(x), -1) for x in leaves]), flat).all(axis=1)
    if not is_allowed.any():
        raise ValueError(f"The prior allows none of the table's parameters. {_why_none(flat, own)}")
    reasons = []
    # A draw on a bound may round to the other side.
    if (outside := np.sum(~is_allowed & ~np.isnan(flat).all(axis=1))) > 1e-3 * len(flat):
        reasons.append(f"{outside:,} draws lie outside it and are left out")
    reasons += _differences(flat[is_allowed], np.column_stack(list(own.values())), list(own))
    message = f"The table was not drawn from this prior: {'; '.join(reasons)}."
    return points, is_allowed, [finding("table_not_from_prior", message)] if reasons else []


def _by_name(parameters: Any, own: dict[str, np.ndarray], prior: TracedPrior) -> np.ndarray:
    """A column for each of the prior's `own`. Fixed parameters may be left out."""
    if is_xarray(parameters) and parameters.ndim == 2 and parameters.dims[1] in parameters.coords:
        parameters = parameters.to_pandas()
    if is_pandas(parameters):
        frame = parameters if parameters.ndim == 2 else parameters.to_frame()
        given = {str(name): column for name, column in (fields(frame) or {}).items()}
    else:
        given = columns(as_tree(parameters))
    given = respelled(given, own)
    free = [name for name, draws in own.items() if draws.min() < draws.max()]
    is_nameless = not has_names(prior.layout.example) or len(prior.layout.shapes) == 1
    if is_nameless and not given.keys() & own.keys() and len(given) == len(own):
        given = dict(zip(own, given.values(), strict=True))
    if missing := [name for name in free if name not in given]:
        raise ValueError(
            f"The table has the parameters {list(given)[:12]}, and lacks {missing[:12]}. Give them "
            "in the prior's structure, or as a DataFrame with these names."
        )
    rows = len(given[free[0]])
    found = [as_array(given[x]) if x in given else np.full(rows, own[x][0]) for x in own]
    return np.column_stack(found).astype(float)


def _why_none(table: np.ndarray, drawn: dict[str, np.ndarray]) -> str:
    for column, (name, own) in zip(table.T, drawn.items(), strict=True):
        low, high = own.min(), own.max()
        if np.isnan(column).all():
            return f"The column {name!r} is empty. Check the file."
        if low == high and not np.isclose(column, low).any():
            return f"It fixes {name} at {low:g}, and the table has {np.nanmedian(column):g}."
        if not np.any((low <= column) & (column <= high)) and low < high:
            return (
                f"Its draws of {name} lie from {low:.3g} to {high:.3g}, and the table has none "
                "there. Check that the column is in the prior's units, and not its logarithm, say."
            )
    return "Check that the columns are in the prior's units, and not their logarithms, say."


def _differences(table: np.ndarray, drawn: np.ndarray, names: list[str]) -> list[str]:
    """The plainest in one parameter's distribution, or else in the rank correlation of two."""
    from scipy import stats

    varies = np.ptp(drawn, axis=0) > 0
    table, drawn, names = table[:, varies], drawn[:, varies], np.array(names)[varies].tolist()
    chances = stats.ks_2samp(table.astype(drawn.dtype), drawn, method="asymp").pvalue
    if chances.min() < _CHANCE / len(names):
        return [f"{names[chances.argmin()]} has another distribution"]
    with np.errstate(all="ignore"):
        first, second = (np.corrcoef(stats.rankdata(x, axis=0).T) for x in (table, drawn))
    gaps = np.nan_to_num(np.atleast_2d(np.abs(first - second)))
    if gaps.max() < stats.norm.isf(_CHANCE / gaps.size) * np.sqrt(
        1.5 / len(table) + 1.5 / len(drawn)
    ):
        return []
    a, b = divmod(int(gaps.argmax()), len(names))
    return [f"{names[a]} and {names[b]} have another correlation"]
