"""Whether an array of the data is a set of rows, a series or an image.

The simulations tell: an axis has an order if shuffling it makes neighbours less alike.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

KINDS = "set", "series", "image"
SIMULATIONS = 128  # That are looked at.
_SHORTEST, _MOST_VIEWS = 12, 4
_FEW, _MOST_IN_A_SERIES, _MOST_IN_A_SET = 8, 16, 32  # Channels.
_SHUFFLES, _LEAST_SCORE, _MOST_LAGS, _LONGEST = 16, 6.5, 12, 256


class View(NamedTuple):
    """Some of the data, as rows that have a value in each channel."""

    kind: str
    places: np.ndarray  # (channels, rows), in the flat data
    lags: tuple[int, ...]  # How far back a row's neighbours are.
    width: int = 0  # If the rows are those of an image or of many series: how many make a line.


def stated_kinds(structure: str | Mapping[str, str] | None, names: Sequence[str]) -> list[str]:
    """What the user has stated of each array; empty for one that is left to be found."""
    if not isinstance(structure, Mapping):
        structure = dict.fromkeys(names, structure or "")
    if unknown := [name for name in structure if name not in names]:
        raise ValueError(f"structure names {unknown}, and the data's arrays are {list(names)}.")
    kinds = [str(structure.get(name, "")).strip().lower() for name in names]
    if unknown := [kind for kind in kinds if kind and kind not in KINDS]:
        raise ValueError(f'structure has {unknown[0]!r}. Give "set", "series" or "image".')
    return kinds


def find_views(
    data: np.ndarray, shapes: Sequence[tuple[int, ...]], stated: Sequence[str] = ()
) -> list[View]:
    """From flat simulations, the largest first. Arrays of one length are channels of one view."""
    data = data[np.isfinite(data).all(axis=1)][:SIMULATIONS]
    views, start = [], 0
    columns: dict[int, list[tuple[np.ndarray, str]]] = {}
    for number, shape in enumerate(shapes):
        places = start + np.arange(math.prod(shape), dtype=np.int32).reshape(shape).squeeze()
        start += places.size
        if places.size < _SHORTEST:
            continue
        kind = stated[number] if number < len(stated) else ""
        if view := _lines(data, places, kind):
            views.append(view)
        elif (table := _as_channels(places, kind)).shape[1] >= _SHORTEST:
            columns.setdefault(table.shape[1], []).extend((column, kind) for column in table)
    for own in columns.values():
        views += _of_channels(data, np.array([x for x, _ in own]), {kind for _, kind in own})
    return sorted(views, key=lambda view: -view.places.size)[:_MOST_VIEWS]


def _as_channels(places: np.ndarray, kind: str) -> np.ndarray:
    """Its rows lie along the longer axis; or the first, if the user has said what they are."""
    table = places.reshape(len(places), -1)
    return table.T if len(table) >= (_SHORTEST if kind else table.shape[1]) else table


def _lines(data: np.ndarray, places: np.ndarray, kind: str) -> View | None:
    """An image, or many series side by side. None for a table of a few channels."""
    if places.ndim == 3 and sorted(places.shape)[0] <= _FEW < sorted(places.shape)[1]:
        places = np.moveaxis(places, np.argmin(places.shape), 0)
    else:
        places = places.reshape(1, len(places), -1)
    table = places[0]
    if min(table.shape) <= (2 if kind == "image" else _FEW):
        return None
    if kind:
        is_ordered = [kind != "set", kind == "image"]
    else:
        is_ordered = [_has_order(data[:, x]) for x in (table.T, table)]
    channels = len(_as_channels(table, kind))
    most = _MOST_IN_A_SERIES if any(is_ordered) else _MOST_IN_A_SET
    if len(places) == 1 and channels <= most and not all(is_ordered):
        return None
    if sum(is_ordered) == 1:
        places = places.mT if is_ordered[0] else places
        return View("series", places.reshape(len(places), -1), (1, 2, 3, 4), places.shape[2])
    width = places.shape[2]
    lags = tuple(dict.fromkeys((1, 2, width - 1, width, width + 1)))
    return View("image", places.reshape(len(places), -1), lags, width)


def _of_channels(data: np.ndarray, places: np.ndarray, stated: set[str]) -> list[View]:
    is_series = bool(stated - {"", "set"}) or ("" in stated and _has_order(data[:, places]))
    kind, most = ("series", _FEW) if is_series else ("set", _MOST_IN_A_SET)
    views = []
    for first in range(0, len(places), most):
        own = places[first : first + most]
        order = max(min(4 // len(own), own.shape[1] // 8), 1) * is_series
        views.append(View(kind, own, tuple(range(1, order + 1))))
    return views


def _has_order(x: np.ndarray) -> bool:
    """Along the last axis of (simulations, lines, length). With few simulations, it may have."""
    if len(x) < 16:
        return True
    axis = 1 if x.shape[1] > x.shape[2] else 2  # A short line says little of its own mean.
    x = _standardised(x[:, : 4 * _FEW, :_LONGEST].astype(float), axis)
    if axis == 2 and x.shape[1] <= _FEW // 2:  # The past may act on how two channels go together.
        first, second = np.triu_indices(x.shape[1], 1)
        x = np.hstack([x, _standardised(x[:, first] * x[:, second], axis)])
    x = np.stack([x, _standardised(np.abs(x), axis)], axis=1).astype(np.float32)
    length, rng = x.shape[-1], np.random.default_rng(0)
    lags = range(1, min(max(length // 4, 1), _MOST_LAGS) + 1)

    def likeness(x: np.ndarray) -> np.ndarray:
        """The size of the correlations at each lag: between a few channels, or over all lines."""
        if x.shape[2] > _FEW + 2:
            products = (np.einsum("nklt,nklt->nk", x[..., k:], x[..., :-k]) for k in lags)
        else:
            x = x.reshape(len(x), -1, length)
            products = (x[..., k:] @ x[..., :-k].mT for k in lags)
        return np.sqrt([(y**2).mean(0) / (length - k) for k, y in zip(lags, products, strict=True)])

    # All simulations share a shuffle, for a covariate gives them all the same chance pattern.
    shuffled = np.vstack([likeness(x.take(rng.permutation(length), -1)) for _ in range(_SHUFFLES)])
    excess = likeness(x) - shuffled.mean(axis=0)
    return bool(np.any(excess > _LEAST_SCORE * shuffled.std(axis=0) + 1e-6))


def _standardised(x: np.ndarray, axis: int) -> np.ndarray:
    x = x - np.median(x, axis, keepdims=True)
    x = np.clip(x / (np.abs(x).mean(axis, keepdims=True) + 1e-300), -4, 4)
    return (x - x.mean(axis, keepdims=True)) / (x.std(axis, keepdims=True) + 1e-6)
