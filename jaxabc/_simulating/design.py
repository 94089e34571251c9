"""The parameters of a table of simulations: their points, and whether the prior drew them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import Program
from jaxabc._findings import Finding, finding
from jaxabc._model.arrays import as_array, as_tree
from jaxabc._model.drawing import from_prior
from jaxabc._model.labels import fields, has_names, is_pandas
from jaxabc._model.space import TracedPrior, evaluate
from jaxabc._results.printing import columns

_DRAWS, _CHANCE = 10_000, 1e-6  # Of a false alarm.


def points_of(key: Array, prior: TracedPrior, parameters: Any) -> tuple[Any, Any, list[Finding]]:
    """The points, which of them the prior allows, and what is amiss."""
    drawn = evaluate(prior.space, from_prior(key, prior.space, _DRAWS))[0]
    own = columns(prior.layout.unflatten(drawn))
    flat = _by_name(parameters, own, prior)
    with np.errstate(invalid="ignore"):
        leaves = prior.layout.split(flat)
    log_prior, points = jax.device_get(_locate(prior.locator(), leaves))
    is_whole = np.isclose(points, np.round(points))[:, np.array(prior.space.discrete)]
    is_allowed = np.isfinite(log_prior) & np.isfinite(points).all(axis=1) & is_whole.all(axis=1)
    is_allowed &= np.isclose(np.hstack([x.reshape(len(x), -1) for x in leaves]), flat).all(axis=1)
    if not is_allowed.any():
        raise ValueError(
            "The prior allows none of the table's parameters. Check that the columns are in the "
            "prior's units, and not their logarithms, say."
        )
    reasons = []
    # A draw on a bound may round to the other side.
    if (outside := np.sum(~is_allowed)) > 1e-3 * len(flat):
        reasons.append(f"{outside:,} draws lie outside it and are left out")
    reasons += _differences(flat[is_allowed], np.column_stack(list(own.values())), list(own))
    message = f"The table was not drawn from this prior: {'; '.join(reasons)}."
    return points, is_allowed, [finding("table_not_from_prior", message)] if reasons else []


def _by_name(parameters: Any, own: dict[str, np.ndarray], prior: TracedPrior) -> np.ndarray:
    """A column for each of the prior's `own`. Fixed parameters may be left out."""
    if is_pandas(parameters):
        frame = parameters if parameters.ndim == 2 else parameters.to_frame()
        given = {str(name): column for name, column in (fields(frame) or {}).items()}
    else:
        given = columns(as_tree(parameters))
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


@compiled()
def _locate(locate: Program, leaves: list[Array]) -> list[Array]:
    return jax.vmap(locate)(list(map(jnp.asarray, leaves)))
