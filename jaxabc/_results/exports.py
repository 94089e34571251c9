"""Weighted particles for pandas and ArviZ."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxabc._extras import require
from jaxabc._numerics.batching import padded_size
from jaxabc._numerics.layout import PyTree, distinct, leaf_names
from jaxabc._results.printing import columns


def to_pandas(particles: PyTree, **more: ArrayLike) -> Any:
    table = columns(particles)
    for name, values in more.items():
        while name in table:  # A parameter may be called that too.
            name += "_"
        table[name] = np.asarray(values)
    return require("pandas", extra="pandas").DataFrame(table)


def to_arviz(
    particles: PyTree,
    weights: ArrayLike,
    num_draws: int | None,
    observed: tuple[Sequence[str], np.ndarray],
    facts: dict[str, float],
    chains: int = 1,
) -> Any:
    # ArviZ knows no weights. Systematic resampling adds the least noise and needs no key, and it
    # leaves repeats side by side, where ArviZ's own ESS notices them.
    cumulative = np.cumsum(np.asarray(weights, float))
    n = padded_size(num_draws or len(cumulative), chains)
    rows = np.searchsorted(cumulative, (np.arange(n) + 0.5) / n * cumulative[-1])
    draws, names = variables(particles, rows.reshape(chains, -1), taken=["summaries"])
    groups = {"posterior": draws, "observed_data": {"summaries": np.asarray(observed[1])}}
    coords, dims = {"summary": distinct(observed[0])}, {"summaries": ["summary"]}
    return inference_data(groups, coords, dims, names, facts)


def variables(
    particles: PyTree, rows: np.ndarray, taken: Sequence[Any]
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """These rows of each leaf, by a name that ArviZ can take; and the leaves' own names.

    ArviZ drops a variable that is called like a dimension, and reads a slash as a path.
    """
    draws = [np.asarray(x)[rows] for x in jax.tree.leaves(particles)]
    given = leaf_names(particles, "theta")
    names = [name.replace("/", "\N{DIVISION SLASH}") for name in given]
    pairs = zip(names, draws, strict=True)
    dims = {"chain", "draw", *(f"{name}_dim_{i}" for name, x in pairs for i in range(x.ndim - 2))}
    names = distinct(f"{name}_" if name in dims or name in taken else name for name in names)
    return dict(zip(names, draws, strict=True)), dict(zip(names, given, strict=True))


def inference_data(
    groups: dict[str, Any],
    coords: dict[str, Any],
    dims: dict[str, Any],
    long_names: dict[str, str],
    facts: dict[str, float],
) -> Any:
    arviz = require("arviz", extra="arviz")
    labels = {"coords": coords, "dims": {name: list(x) for name, x in dims.items()}}
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups, **labels) if is_old else arviz.from_dict(groups, **labels)
    data.posterior.attrs.update(facts)
    for name, own in long_names.items():
        data.posterior[name].attrs["long_name"] = own
    return data
