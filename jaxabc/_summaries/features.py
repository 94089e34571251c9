"""Features of data that a scientist would name, and how each is erased from a data set.

A fit without a feature erases it from the observed data and from every simulation alike. So it is
a sound posterior, given what is left.
"""

import dataclasses
import difflib
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from jaxabc._model.observed import Observed
from jaxabc._numerics.layout import static
from jaxabc._summaries.structure import View

SHORTEST, _MOST_CHANNELS, _MOST_PAIRED, _MOST_LAGS = 12, 32, 8, 14


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Feature:
    places: Any  # Of the entries that erasing it changes,
    others: Any  # and of those that it relates them to.
    kind: str = static()
    name: str = static()
    lag: int = static()

    def among(self, views: Sequence[View]) -> "Feature":
        """Summaries of a set ignore its order, so it has no autocorrelation to erase."""
        is_in_set = any(x.kind == "set" and self.places[0] in x.places for x in views)
        is_moot = is_in_set and self.kind == "autocorrelation"
        return dataclasses.replace(self, kind="ignored") if is_moot else self

    def erased(self, x: Any, xp: Any) -> Any:
        """From flat data sets in rows, to their new values at `places`."""
        own, length = x[:, self.places], len(self.places)
        mean, sd = own.mean(axis=1, keepdims=True), own.std(axis=1, keepdims=True)
        match self.kind:
            case "entry":
                return (
                    xp.median(x[:, self.others], 1)[:, None] if len(self.others) else 0
                ) + 0 * own
            case "mean":
                return own - mean
            case "spread":
                return mean + (own - mean) / (sd + 1e-30)
            case "shape":  # Normal scores keep the order, the mean and the spread.
                shuffle = np.random.default_rng(0).permutation(length)  # It breaks ties.
                ranks = xp.argsort(xp.argsort(own[:, shuffle], axis=1, stable=True), axis=1)
                scores = xp.asarray(ndtri((np.arange(length) + 0.5) / length), own.dtype)
                return mean + sd * scores[ranks[:, np.argsort(shuffle)]]
            case "correlation":
                return xp.roll(own, length // 2, axis=1)
            case "autocorrelation":  # As weekly means do for a pattern of weekdays.
                size = max(self.lag, 2)
                starts = np.minimum(np.arange(0, length, size), length - size)
                return own[:, starts[:, None] + np.arange(size)].mean(2)[
                    :, np.arange(length) // size
                ]
        return own


def without(features: Sequence[Feature], data: Any, xp: Any = np) -> Any:
    """Flat data sets in rows. What is not finite stays so."""
    for feature in features:
        new, old = feature.erased(data, xp), data[:, feature.places]
        new = xp.where(xp.isfinite(old), new, old).astype(data.dtype)
        if xp is np:
            data = data.copy()
            data[:, feature.places] = new
        else:
            data = data.at[:, feature.places].set(new)
    return data


def channels(observed: Observed) -> dict[str, np.ndarray]:
    """The places of each long array, or of each of its few columns, by name."""
    found, layout, start = {}, observed.layout, 0
    for number, (stem, shape) in enumerate(zip(layout.leaf_names(""), layout.shapes, strict=True)):
        places = start + np.arange(math.prod(shape), dtype=np.int32).reshape(shape).squeeze()
        start, whole = start + places.size, f"`{stem}`" if stem else "the data"
        if places.ndim == 2 and min(places.shape) <= _MOST_CHANNELS:
            axis = int(places.shape[1] <= places.shape[0])
            for i, column in enumerate(places.T if axis else places):
                label = _label(observed, number, axis, i)
                found[label or f"{('row', 'column')[axis]} {i} of {whole}"] = column
        else:
            own = observed.names[places.flat[0]].rpartition("[")[0] if observed.labels else ""
            found[f"`{own}`" if own and not stem else whole] = places.ravel()
    return {name: places for name, places in found.items() if len(places) >= SHORTEST}


def _label(observed: Observed, leaf: int, axis: int, place: int) -> str | None:
    axes = observed.axes[leaf] if observed.axes else ()
    if len(axes) != 2 or axes[axis] is None or not isinstance(label := axes[axis][place], str):
        return None
    stem = observed.layout.leaf_names("")[leaf]
    return f"`{stem and stem + '.'}{label}`"


def pooled_features(observed: Observed) -> Iterator[Feature]:
    named, none = channels(observed), np.zeros(0, np.int32)
    for name, places in named.items():
        for kind in "mean", "spread":
            yield Feature(places, none, kind, f"the {kind} of {name}", 0)
        yield Feature(places, none, "shape", f"the shape of the distribution of {name}", 0)
        for lag in range(1, min(len(places) // 4, _MOST_LAGS) + 1):
            text = f"the autocorrelation of {name} at lag {lag}"
            yield Feature(places, none, "autocorrelation", text, lag)
    for (a, first), (b, second) in itertools.combinations(list(named.items())[:_MOST_PAIRED], 2):
        if len(first) == len(second):
            yield Feature(second, first, "correlation", f"the correlation of {a} and {b}", 0)


def entry(observed: Observed, place: int) -> Feature:
    """It is erased by the median of its channel."""
    own = next((x for x in channels(observed).values() if place in x), np.zeros(0, np.int32))
    name = _entry_name(observed.names[place])
    return Feature(np.array([place], np.int32), own[own != place], "entry", name, 0)


def _entry_name(name: str) -> str:
    plain = re.fullmatch(r"summary\[(\d+)\]", name)
    return f"entry {plain[1]}" if plain else f"entry `{name.removeprefix('summary') or name}`"


def named(names: str | Sequence[str] | None, observed: Observed) -> list[Feature]:
    """The features that a user has named, whatever the case, the quotes or the articles."""

    def plain(text: str) -> str:
        return " ".join(x for x in re.sub("[`'\"]", "", str(text).lower()).split() if x != "the")

    if not (names := [names] if isinstance(names, str) else list(names or [])):
        return []
    pooled = {plain(x.name): x for x in pooled_features(observed)}
    places = {
        plain(_entry_name(x)): i for i, x in enumerate(observed.names[: observed.layout.size])
    }
    if unknown := [name for name in names if plain(name) not in pooled.keys() | places.keys()]:
        near = difflib.get_close_matches(plain(unknown[0]), [*pooled, *places][:2000], 3, 0)
        raise ValueError(
            f"without has {unknown[0]!r}, which is no feature of these data. Give a name from "
            f"posterior.diagnostics. The nearest are {near}."
        )
    return [pooled.get(x) or entry(observed, places[x]) for x in dict.fromkeys(map(plain, names))]
