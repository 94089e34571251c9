"""Naming the features of the observed data that the model cannot produce.

Each is compared with its values in the simulations near the posterior.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._model.observed import Observed
from jaxabc._neural.constant_entries import never_varied
from jaxabc._numerics.rows import cycled
from jaxabc._numerics.scales import tame
from jaxabc._summaries import features
from jaxabc._summaries.features import Feature
from jaxabc._summaries.protocol import Examples

_NUMBERS, _LEAST_ROWS, _MOST_ROWS = 2**20, 100, 1000  # That are looked at.
# A misfit lies so many times further from the median than all but 0.5% of the simulations.
_LEAST_EXCESS, _LEAST_GAP = 1.6, 0.02
_MOST_FEATURES, _MOST_TRIED, _MOST_ENTRIES = 3, 2, 5
# Of those that explain a misfit, the one is named whose erasure keeps the most.
_ORDER = "correlation", "autocorrelation", "shape", "spread", "mean"


class Misfit(NamedTuple):
    feature: Feature
    how: str  # It differs from the simulations.
    excess: float = np.inf

    @property
    def is_impossible(self) -> bool:
        """Whether the model never varies it."""
        return self.excess == np.inf


def rows_needed(entries: int) -> int:
    return int(np.clip(_NUMBERS // entries, 2 * _LEAST_ROWS, _MOST_ROWS))


def near_and_observed(examples: Examples) -> np.ndarray:
    """What `misfits` takes."""
    data, count = jax.device_get(_rows(examples, most=rows_needed(examples.data.shape[1])))
    return np.vstack([data[:-1][:count], data[-1:]])


@compiled(effort=0)
def _rows(examples: Examples, *, most: int) -> tuple[Array, Array]:
    mask = examples.is_training
    return examples.data[jnp.append(cycled(mask, most), len(mask) - 1)], mask.sum()


def misfits(data: np.ndarray, observed: Observed, num_parameters: int = 0) -> list[Misfit]:
    """From flat simulations, with the observed data as the last row."""
    if len(data) <= _LEAST_ROWS:
        return []
    places = never_varied(data[:-1], data[-1])
    places = places[places < observed.layout.size][:_MOST_ENTRIES]
    how = "is {:g}, where the model always gives {:g}".format
    found = [Misfit(features.entry(observed, i), how(*data[[-1, 0], i])) for i in places]
    data = features.without([x.feature for x in found], data.astype(float))
    suspects_in = partial(_suspects, observed=observed, num_parameters=num_parameters)
    for _ in range(_MOST_FEATURES):
        known = [_subject(x) for x in found]
        suspects = [x for x in suspects_in(data) if _subject(x) not in known]
        if not suspects:
            break
        found += (best := _explanation(suspects, data, suspects_in))
        data = features.without([x.feature for x in best], data)
    return found


def _subject(misfit: Misfit) -> tuple[str, int]:
    """One lag of a channel is enough to name."""
    return misfit.feature.kind, int(misfit.feature.places[0])


def _explanation(
    suspects: list[Misfit], data: np.ndarray, suspects_in: Callable[[np.ndarray], list[Misfit]]
) -> list[Misfit]:
    """One whose erasure leaves no misfit, or else the worst. A few entries count as one."""
    entries = [x for x in suspects if x.feature.kind == "entry"]
    others = [x for x in suspects if x.feature.kind != "entry" and not _is_echo(x, suspects)]
    options = [entries[:_MOST_ENTRIES]] if 0 < len(entries) <= _MOST_ENTRIES or not others else []
    for kind in _ORDER:
        options += [[x] for x in others if x.feature.kind == kind][:_MOST_TRIED]
    for option in options:
        if not suspects_in(features.without([x.feature for x in option], data)):
            return option
    return max(options, key=lambda option: option[0].excess)


def _is_echo(misfit: Misfit, suspects: list[Misfit]) -> bool:
    """A pattern that repeats every 7 rows also does every 14."""
    own = misfit.feature
    alike = (x.feature for x in suspects if x.how == misfit.how and 1 < x.feature.lag < own.lag)
    return any(own.lag % x.lag == 0 and x.places[0] == own.places[0] for x in alike)


def _suspects(data: np.ndarray, observed: Observed, num_parameters: int) -> list[Misfit]:
    """From the worst."""
    centred = data - np.median(data[:-1], axis=0)
    unit = np.abs(centred[:-1]).mean(axis=0)
    z = tame(centred / np.where(unit > 0, unit, np.inf), np)[:, : observed.layout.size]
    found = []
    for feature in features.pooled_features(observed):
        pairs = ((word, _excess(x)) for word, x in _measures(feature, data, z))
        word, excess = max(pairs, key=lambda pair: abs(pair[1]))
        if feature.kind == "spread" and excess < -_LEAST_EXCESS:
            rest = _unexplained(z[:, feature.places], num_parameters)
            excess = min(_excess(_log_spread(rest)), 0)
        if abs(excess) > _LEAST_EXCESS:
            side = "higher" if excess > 0 else "lower"
            found.append(Misfit(feature, f"{word} {side} than in any simulation", abs(excess)))
    # An entry must stand out among all the entries of the simulations. Sparse ones are wild.
    if z.shape[1] >= features.SHORTEST:
        z = z / (np.abs(z).mean(axis=1, keepdims=True) + 0.1)
    for side, x in ("higher", z), ("lower", -z):
        usual, far = np.quantile(x[:-1].max(axis=1), [0.5, 0.995])
        is_beyond = (x[-1] > x[:-1].max(axis=0)) & (x[-1] > 3)
        excesses = is_beyond * (x[-1] - usual) / (far - usual + _LEAST_GAP)
        for i in np.argsort(-excesses)[: min(np.sum(excesses > _LEAST_EXCESS), 2 * _MOST_ENTRIES)]:
            how = f"is {data[-1, i]:g}, which is {side} than in any simulation"
            found.append(Misfit(features.entry(observed, i), how, excesses[i]))
    return sorted(found, key=lambda x: -x.excess)


def _measures(feature: Feature, data: np.ndarray, z: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Numbers for each data set, with words for them. `z` is of departures from the usual."""
    own, lag = z[:, feature.places], feature.lag
    match feature.kind:
        case "mean":
            return [("is", own.mean(axis=1))]
        case "spread":
            return [("is", _log_spread(own))]
        case "correlation":
            return [("is", np.mean(_standard(own) * _standard(z[:, feature.others]), axis=1))]
        case "autocorrelation":  # Also of the changes, for a slow wander would hide a pattern.
            both = map(_standard, (own, np.diff(own, axis=1)))
            return [("is", np.mean(x[:, lag:] * x[:, :-lag], axis=1)) for x in both]
    w = _standard(own)
    return [
        ("has a skewness", np.mean(w * np.abs(w), axis=1)),
        ("has a weight in its tails", -np.abs(w).mean(axis=1)),
        ("has a share of zeros", np.mean(data[:, feature.places] == 0, axis=1)),
    ]


def _log_spread(x: np.ndarray) -> np.ndarray:
    return np.log(x.std(axis=1) + 1e-6)


def _unexplained(z: np.ndarray, num_parameters: int) -> np.ndarray:
    """Without the directions in which the simulations vary most, one for each parameter.

    The simulations were centred on the observed data along those, so there the data lie unusually
    near their middle, however right the model is.
    """
    axes = np.linalg.svd(z[:-1], full_matrices=False)[2][:num_parameters]
    return z - z @ axes.T @ axes


def _standard(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=1, keepdims=True)) / (x.std(axis=1, keepdims=True) + 1e-9)


def _excess(values: np.ndarray) -> float:
    """Of the last, with a sign; 0 unless it is beyond all the others."""
    own, others = values[-1], values[:-1]
    if others.min() <= own <= others.max():
        return 0
    low, middle, high = np.quantile(others, [0.005, 0.5, 0.995])
    return (own - middle) / (abs((high if own > middle else low) - middle) + _LEAST_GAP)
