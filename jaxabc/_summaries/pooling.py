"""Statistics pooled over the entries of an array, as candidates for a regression to combine.

Near one parameter the best summary is the score. For independent draws, series and images that is
a sum, over entries, of a function of each entry and its neighbours. The statistics here are sums
of a basis of such functions, placed where the observed data lie.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg
from jaxabc._numerics.layout import static
from jaxabc._numerics.scales import tame
from jaxabc._summaries.structure import View

_KNOTS, _KNOTS_IN_A_VIEW, _UNITS = 24, 96, 32
_MOST_SINGLES = 24
_MEMORIES, _WINDOW = np.array([0.0, 0.5, 0.8, 0.95]), 32  # Of running variances.


class Reference(NamedTuple):
    """What a view takes from the observed data."""

    rows: Any  # (channels, length), the view's places in the flat data
    centre: Any  # (channels, 1)
    unit: Any  # (channels, 1)
    knots: Any  # (channels, knots + 2)
    innovations: Any  # (channels, 1 + lags × channels + channels), from `lagged` to white noise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pooling:
    """From flat data to groups of statistics."""

    references: list[Reference]
    lags: tuple[tuple[int, ...], ...] = static()  # For each view, how far back its neighbours are.
    tables: tuple[tuple[int, int, int], ...] = static()  # Start, rows and columns of each matrix.
    size: int = static()
    singles: tuple[int, ...] = static(default=())  # The places of a few entries beside the views.

    @classmethod
    def around(cls, observed: np.ndarray, views: list[View]) -> "Pooling":
        references = [_reference(observed, view.places, view.lags) for view in views]
        tables = tuple(filter(None, map(_table, views)))
        lags = tuple(view.lags for view in views)
        return cls(references, lags, tables, len(observed), _singles(len(observed), views))

    def __call__(self, data: Array) -> Array:
        return jnp.concatenate([data[:0], *self._groups(data)])

    def split(self, flat: Array) -> list[Array]:
        """The groups in what a call gave."""
        return jnp.split(flat, np.cumsum(self.widths, dtype=int))[:-1]

    @property
    def widths(self) -> list[int]:
        """Of the groups."""
        return [len(x) for x in _groups.call(self, np.zeros(self.size, "f")).output_shapes()]

    def _groups(self, data: Array) -> list[Array]:
        kinds: list[list[Array]] = [[], [], [], []]
        for reference, lags in zip(self.references, self.lags, strict=True):
            x = (data[reference.rows] - reference.centre) / reference.unit
            kinds[0].append(_marginal(tame(x), reference.knots))
            kinds[0] += [] if lags else [_extremes(tame(x), reference.knots)]
            kinds[1].append(_linear(jnp.clip(x, -1e12, 1e12), lags))
            kinds[2] += [conditional(tame(x), lags, reference.innovations)] if lags else []
        for start, rows, columns in self.tables:
            table = data[start : start + rows * columns].reshape(rows, columns)
            kinds[3] += [_margins(table, axis) for axis in (0, 1) if table.shape[1 - axis] <= 128]
        return [jnp.concatenate(kind) for kind in kinds if kind]


_groups = compiled()(Pooling._groups)


def _singles(size: int, views: list[View]) -> tuple[int, ...]:
    """Such as a count of the rows. A regression on all the entries would drown them in noise."""
    places = set(range(size)).difference(*(view.places.ravel().tolist() for view in views))
    return tuple(sorted(places)) if views and len(places) <= _MOST_SINGLES else ()


def _table(view: View) -> tuple[int, int, int] | None:
    if not view.width or len(view.places) > 1:
        return None
    lines, is_by_rows = view.places.size // view.width, np.diff(view.places[0, :2]) == 1
    return int(view.places[0, 0]), *((lines, view.width) if is_by_rows else (view.width, lines))


def _reference(observed: np.ndarray, rows: np.ndarray, lags: tuple[int, ...]) -> Reference:
    values = observed[rows].astype(float)
    centre = np.median(values, axis=1, keepdims=True)
    unit = 1.25 * np.abs(values - centre).mean(axis=1, keepdims=True)
    unit = np.where(unit > 0, unit, np.maximum(np.abs(centre), 1))
    x = np.clip((values - centre) / unit, -8, 8)
    levels = 0.5 - 0.5 * np.cos(
        np.linspace(0, np.pi, np.clip(_KNOTS_IN_A_VIEW // len(x), 4, _KNOTS) + 2)
    )
    knots = np.quantile(x, levels, axis=1).T
    design = lagged(np, x, lags)
    moments = design @ design.T / x.shape[1] + (1e-3 + 2 / x.shape[1]) * np.eye(len(design))
    innovations = np.linalg.inv(np.linalg.cholesky(moments))[-len(x) :]
    return Reference(rows, *(a.astype(observed.dtype) for a in (centre, unit, knots, innovations)))


def _shifted(xp: Any, x: Any, lag: int) -> Any:
    """The first entry stands in for those before it."""
    return xp.concatenate([xp.repeat(x[:, :1], lag, axis=1), x[:, :-lag]], axis=1)


def lagged(xp: Any, x: Any, lags: tuple[int, ...]) -> Any:
    """Rows of ones, of each channel's neighbours, and of the channels themselves."""
    return xp.concatenate([xp.ones_like(x[:1]), *(_shifted(xp, x, lag) for lag in lags), x])


def step(x: Array) -> Array:
    """A smooth sign that is cheaper than `tanh`."""
    return x * jax.lax.rsqrt(1 + x * x)


def _mean(x: Array) -> Array:
    """Along the last axis. As a product it is several times faster on a CPU."""
    return x @ jnp.full(x.shape[-1], 1 / x.shape[-1], x.dtype)


def shape_of(x: Array) -> Array:
    """A coarse distribution function of each standardised row."""
    return _mean(step(2 * (x[:, None] - np.linspace(-1.5, 1.5, 5, dtype=np.float32)[:, None])))


def random_weights(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(rows, columns)).astype(np.float32)


def _marginal(x: Array, knots: Array) -> Array:
    """A smoothed distribution function of each channel, and of random mixtures of channels."""
    widths = jnp.maximum((knots[:, 2:] - knots[:, :-2]) / 2, 0.2)
    steps = _mean(step((x[:, None] - knots[:, 1:-1, None]) / widths[:, :, None]))
    parts = [steps.ravel(), x.mean(1), (x * x).mean(1), x.min(1), x.max(1)]
    if len(x) > 1:
        weights = random_weights(2 * _UNITS, len(x) + 1) / len(x) ** 0.5
        parts.append(_mean(step(1.5 * (weights[:, 1:] @ x + weights[:, :1]))))
    return jnp.concatenate(parts)


def _extremes(x: Array, knots: Array) -> Array:
    """Soft minima and maxima of each channel, on the scale of its outermost values."""
    gaps = jnp.maximum(jnp.stack([knots[:, 3] - knots[:, 0], knots[:, -1] - knots[:, -4]], 1), 0.01)
    sides = jnp.stack([-x, x], axis=1) / gaps[..., None]
    peaks = sides.max(axis=2, keepdims=True)
    terms = jnp.exp(jnp.maximum(sides - peaks, -10))
    softened = [peaks[..., 0] + jnp.log(_mean(terms**power)) / power for power in (1, 4)]
    return jnp.concatenate(softened).ravel()


def _linear(x: Array, lags: tuple[int, ...]) -> Array:
    """An autoregression, a spectrum and a shape. They hold however far off the scale is."""
    channels = len(x)
    mean = x.mean(axis=1, keepdims=True)
    sd = jnp.sqrt(((x - mean) ** 2).mean(axis=1, keepdims=True) + 1e-12)
    w = (x - mean) / sd
    design = lagged(jnp, w, lags)[:, max(lags, default=0) :]
    moments = design @ design.T / design.shape[1] + 1e-5 * jnp.eye(len(design))
    factor = linalg.plain_cholesky(moments)
    inverse = linalg.inverse_factor(factor)
    noise = jnp.diag(factor)[-channels:, None]
    # Each channel less its prediction from the neighbours and earlier channels, in the units of x.
    equations = inverse[-channels:] * noise * sd
    slopes = equations[:, 1:] / jnp.tile(sd[:, 0], len(lags) + 1)
    intercepts = slopes @ jnp.tile(mean[:, 0], len(lags) + 1) - equations[:, 0]
    parts = [
        jnp.arcsinh(mean),
        jnp.log(sd),
        jnp.log(noise * sd),
        jnp.arcsinh(slopes if lags else slopes[np.tril_indices(channels, -1)]),
        jnp.arcsinh(intercepts),
        *([spectrum(w)] if lags else []),
        shape_of(w),
    ]
    return jnp.concatenate([part.ravel() for part in parts])


def spectrum(x: Array) -> Array:
    power = jnp.abs(linalg.rfft(x)) ** 2
    edges = np.unique(np.geomspace(1, power.shape[1], 13).astype(int))
    bands = np.digitize(np.arange(power.shape[1]), edges)[:, None] == np.arange(1, len(edges))
    return jnp.log(power @ bands.astype(np.float32) / x.shape[1] + 1e-6)


def conditional(x: Array, lags: tuple[int, ...], innovations: Array, weights: Any = 1) -> Array:
    """Moments of each entry's surprise, times random functions of what came before it."""
    channels, length = x.shape
    design = lagged(jnp, x, lags)
    errors = innovations @ design
    variances = 0.4 + running_means(errors**2)
    surprise = errors * jax.lax.rsqrt((variances[0] + variances[1]) / 3)
    square = jnp.minimum(surprise**2, 25)
    moments = [jnp.ones_like(x[:1]), surprise, square, jnp.abs(surprise), step(2 * surprise)]
    volatility = jnp.log(variances).reshape(-1, length)
    levels = design[1 : 1 + 2 * channels if len(lags) > 1 else 1 + channels]
    units = _UNITS // (2 if channels == 1 else 4)

    def functions(inputs: Array) -> Array:
        matrix = random_weights(units, len(inputs) + 1) / len(inputs) ** 0.5
        return step(matrix[:, 1:] @ inputs + matrix[:, :1])

    context = design[:1], functions(volatility), functions(1.5 * levels)
    columns = (weights * jnp.concatenate(moments)).T
    return jnp.concatenate([x @ columns for x in context]).ravel()[1:] / length


def running_means(x: Array) -> Array:
    """For each memory, of the entries before each; those before the first count as 1."""
    channels, length = x.shape
    ages = _WINDOW - 1 + np.arange(_WINDOW) - np.arange(2 * _WINDOW)[:, None]
    weights = _MEMORIES[:, None, None] ** np.abs(ages) * ((ages >= 0) & (ages < _WINDOW))
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    # In windows, so that one product does the work of a loop over the entries.
    x = jnp.pad(x, [(0, 0), (_WINDOW, -length % _WINDOW)], constant_values=1)
    windows = x.reshape(channels, -1, _WINDOW)
    pairs = jnp.concatenate([windows[:, :-1], windows[:, 1:]], axis=2)
    return jnp.stack([(pairs @ each).reshape(channels, -1)[:, :length] for each in weights])


def _margins(table: Array, axis: int) -> Array:
    return jnp.concatenate([table.mean(axis), jnp.log(table.std(axis) + 1e-20)])
