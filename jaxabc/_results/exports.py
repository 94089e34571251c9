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
    arviz = require("arviz", extra="arviz")
    # ArviZ knows no weights. Systematic resampling adds the least noise and needs no key, and it
    # leaves repeats side by side, where ArviZ's own ESS notices them.
    cumulative = np.cumsum(np.asarray(weights, float))
    n = padded_size(num_draws or len(cumulative), chains)
    rows = np.searchsorted(cumulative, (np.arange(n) + 0.5) / n * cumulative[-1])
    draws = [np.asarray(x)[rows.reshape(chains, -1)] for x in jax.tree.leaves(particles)]
    given = leaf_names(particles, "theta")
    names = _variable_names(given, [x.ndim - 2 for x in draws])
    groups = {
        "posterior": dict(zip(names, draws, strict=True)),
        "observed_data": {"summaries": np.asarray(observed[1])},
    }
    labels = {"coords": {"summary": distinct(observed[0])}, "dims": {"summaries": ["summary"]}}
    is_old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups, **labels) if is_old else arviz.from_dict(groups, **labels)
    data.posterior.attrs.update(facts)
    for name, own in zip(names, given, strict=True):
        data.posterior[name].attrs["long_name"] = own
    return data


def _variable_names(names: list[str], ranks: list[int]) -> list[str]:
    """ArviZ drops a variable that is called like a dimension, and reads a slash as a path."""
    names = [name.replace("/", "\N{DIVISION SLASH}") for name in names]
    own = (f"{name}_dim_{i}" for name, rank in zip(names, ranks, strict=True) for i in range(rank))
    taken = {"chain", "draw", "summaries", *own}
    return distinct(f"{name}_" if name in taken else name for name in names)
