"""Weighted particles for pandas and ArviZ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxabc._extras import require
from jaxabc._numerics.batching import padded_size
from jaxabc._numerics.layout import PyTree, distinct, leaf_names
from jaxabc._results.pairing import paired, unpaired
from jaxabc._results.printing import columns


def to_pandas(particles: PyTree, **more: ArrayLike) -> Any:
    table = columns(particles)
    for name, values in more.items():
        while name in table:  # A parameter may be called that too.
            name += "_"
        table[name] = np.asarray(values)
    return require("pandas", extra="pandas").DataFrame(table)


class DataGroups(NamedTuple):
    """ArviZ's groups of observed and predicted data, with their labels."""

    groups: dict[str, Any]
    coords: dict[str, Any]
    dims: dict[str, Any]


def data_groups(
    summaries: tuple[Sequence[str], np.ndarray], observed: Any, predictions: PyTree
) -> DataGroups:
    """With predictions the summaries are left out, since ArviZ would look for theirs too."""
    if predictions is not None and observed is None:
        raise ValueError("This result does not keep the observed data. Pass them as observed=.")
    found = DataGroups({"observed_data": {}}, {}, {})
    if predictions is None:
        found.groups["observed_data"]["summaries"] = np.asarray(summaries[1])
        found.coords["summary"], found.dims["summaries"] = distinct(summaries[0]), ["summary"]
    arrays = unpaired(observed) if predictions is None else paired(predictions, observed)
    names = distinct((_safe(x.name) for x in arrays), ["chain", "draw", "summary", "summaries"])
    for name, (_, values, axes, draws) in zip(names, arrays, strict=True):
        if not np.isnan(values).all():
            found.groups["observed_data"][name] = values
        if draws is not None:  # ArviZ gives an observed number one axis.
            shaped = draws.reshape(1, len(draws), *(values.shape or [1]))
            found.groups.setdefault("posterior_predictive", {})[name] = shaped
        dims = found.dims[name] = [f"{name}_dim_{i}" for i in range(values.ndim)]
        for place, index in enumerate(axes):
            if index is None or not index.is_unique or index.nlevels > 1:
                continue
            own = _safe(index.name) if isinstance(index.name, str) else dims[place]
            is_taken = own in (*names, *dims, "chain", "draw")
            if not is_taken and index.equals(found.coords.get(own, index)):
                dims[place] = own
            found.coords[dims[place]] = index.rename(None)
    return found


def warning_of(result: Any) -> dict[str, str]:
    return {"warning": result.warning} if result.warning else {}


def to_arviz(
    particles: PyTree,
    weights: ArrayLike,
    num_draws: int | None,
    data: DataGroups,
    facts: dict[str, Any],
    chains: int = 1,
) -> Any:
    rows = evenly(weights, padded_size(num_draws or np.size(weights), chains))
    draws, names = variables(particles, rows.reshape(chains, -1), taken=[*data.dims, *data.coords])
    return inference_data({"posterior": draws} | data.groups, *data[1:], names, facts)


def evenly(weights: ArrayLike, n: int) -> np.ndarray:
    """`n` rows of equal weight, for ArviZ knows no weights.

    Systematic resampling adds the least noise and needs no key, and it leaves repeats side by side,
    where ArviZ's own ESS notices them.
    """
    cumulative = np.cumsum(np.asarray(weights, float))
    return np.searchsorted(cumulative, (np.arange(n) + 0.5) / n * cumulative[-1])


def _safe(name: str) -> str:
    return name.replace("/", "\N{DIVISION SLASH}")


def variables(
    particles: PyTree, rows: np.ndarray, taken: Sequence[Any]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """These rows of each leaf, by a name that ArviZ can take; and the leaves' own names.

    ArviZ drops a variable that is called like a dimension, and reads a slash as a path.
    """
    draws = [np.asarray(x)[rows] for x in jax.tree.leaves(particles)]
    given = leaf_names(particles, "theta")
    names = list(map(_safe, given))
    pairs = zip(names, draws, strict=True)
    dims = {"chain", "draw", *(f"{name}_dim_{i}" for name, x in pairs for i in range(x.ndim - 2))}
    names = distinct(f"{name}_" if name in dims or name in taken else name for name in names)
    return dict(zip(names, draws, strict=True)), dict(zip(names, given, strict=True))


def inference_data(
    groups: dict[str, Any],
    coords: dict[str, Any],
    dims: dict[str, Any],
    long_names: dict[str, str],
    facts: dict[str, Any],
) -> Any:
    arviz = require("arviz", extra="arviz")
    labels = {"coords": coords, "dims": {name: list(x) for name, x in dims.items()}}
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups, **labels) if is_old else arviz.from_dict(groups, **labels)
    data.posterior.attrs.update(facts)
    for name, own in long_names.items():
        data.posterior[name].attrs["long_name"] = own
    return data
