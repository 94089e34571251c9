"""Observed data beside data sets that were drawn."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxabc._extras import require
from jaxabc._numerics.layout import PyTree
from jaxabc._results.pairing import Paired, paired
from jaxabc.plots._panels import BANDS, TRUTH, bands, grid, histogram, legend, literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES, _LEAST_SQUARE, _MOST_FRAMES, _MOST_TICKS = 12, 8, 4, 20


def predictive(replicates: PyTree, observed: Any) -> "Figure":
    """The observed data against data sets from `jaxabc.predict`, or forecasts from `jaxabc.impute`.

    A number gets a histogram. A series gets its median and its central 50% and 90% intervals, and
    so does each of a matrix's few columns. A wider or a square matrix is shown as an image: as
    observed, one draw, and the mean and sd of all. Dates and names come from `observed`, if it is
    of pandas or xarray.
    """
    panels = [panel for each in paired(replicates, observed) for panel in _panels(each)]
    images = [x for x in panels if x.observed.ndim == 2]
    others = [x for x in panels if x.observed.ndim < 2]
    count = 4 * len(images) + len(others)
    figure, axes = grid(count, width={1: 6, 2: 5}.get(count, 3.2), across=4 if images else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Of entries that are always NaN.
        for place, image in enumerate(images):
            _image(axes[4 * place : 4 * place + 4], image)
        for ax, panel in zip(axes[4 * len(images) :], others, strict=True):
            (_series if panel.observed.ndim else _number)(ax, panel)
    entries = {y: x for ax in axes for x, y in zip(*ax.get_legend_handles_labels(), strict=True)}
    if entries:
        legend(figure, list(entries.values()), entries)
    return figure


def _panels(whole: Paired) -> Iterator[Paired]:
    """Numbers, series and images."""
    name, observed, axes, draws = whole
    shape, draws = observed.shape, np.where(np.isfinite(draws), draws, np.nan)
    is_square = shape[1:] == shape[:1] >= (_LEAST_SQUARE,) and _labels(axes[1]) is None
    if observed.size == 1:
        yield Paired(name, observed.reshape(()), [], draws.ravel())
    elif len(shape) == 1 or (len(shape) == 2 and (min(shape) > _MOST_LINES or is_square)):
        yield whole._replace(draws=draws)
    else:
        axis = 1 if len(shape) == 2 and shape[1] <= _MOST_LINES else int(np.argmin(shape))
        shown = shape[axis] if sorted(shape)[1] <= _MOST_LINES or len(shape) == 2 else _MOST_FRAMES
        for place in np.unique(np.linspace(0, shape[axis] - 1, shown).round().astype(int)):
            where = ", ".join(str(place) if i == axis else ":" for i in range(len(shape)))
            labels = _labels(axes[axis])
            own = f"{name}[{where}]" if labels is None else f"{name}: {labels[place]}"
            others, drawn = axes[:axis] + axes[axis + 1 :], draws.take(place, axis + 1)
            part = Paired(own.removeprefix("data: "), observed.take(place, axis), others, drawn)
            yield from _panels(part)


def _labels(index: Any) -> list[str] | None:
    """None for numbers and dates."""
    if index is None or index.dtype.kind in "iufM" or index.inferred_type in ("period", "date"):
        return None
    return list(map(str, index))


def _positions(axis: Any, index: Any, length: int) -> Any:
    """Those of the entries. It labels that axis of a panel."""
    axis.set_label_text(literal(str(getattr(index, "name", None) or "index")))
    if (labels := _labels(index)) is not None:
        step = -(-length // _MOST_TICKS)
        axis.set_ticks(range(0, length, step), list(map(literal, labels[::step])))
        is_crowded = axis.axis_name == "x" and len("".join(labels)) > 30
        axis.set_tick_params(labelrotation=90 * is_crowded)
    if index is None or labels is not None:
        return np.arange(length)
    if index.dtype.kind not in "iuf":
        dates = require("matplotlib.dates", extra="plots")
        axis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        axis.set_label_text(literal(str(index.name or "date")))
        return dates.date2num(index.to_timestamp() if index.inferred_type == "period" else index)
    return np.asarray(index)


def _number(ax: Any, panel: Paired) -> None:
    finite = panel.draws[~np.isnan(panel.draws)]
    histogram(ax, finite, np.ones(len(finite)), "C0", "predicted")
    if not np.isnan(panel.observed):
        ax.axvline(panel.observed.item(), label="observed", **TRUTH)
    ax.set_xlabel(literal(panel.name))


def _series(ax: Any, panel: Paired) -> None:
    x = _positions(ax.xaxis, panel.axes[0], len(panel.observed))
    order = np.argsort(x, kind="stable")
    bands(ax, x[order], np.nanquantile(panel.draws[:, order], BANDS, axis=0))
    if not np.isnan(panel.observed).all():
        ax.plot(x, panel.observed, ".", color=TRUTH["color"], label="observed")
    ax.set_ylabel(literal(panel.name))


def _image(axes: Any, panel: Paired) -> None:
    name, observed, labels, draws = panel
    shown = {"observed": observed, "one draw": draws[0], "mean": np.nanmean(draws, axis=0)}
    low, high = np.nanquantile(np.stack([*shown.values()]), [0.005, 0.995])
    shown["sd"] = np.nanstd(draws, axis=0)
    for ax, (title, values) in zip(axes, shown.items(), strict=True):
        colours = {"cmap": "magma", "vmin": 0} if title == "sd" else {"vmin": low, "vmax": high}
        rows, columns = map(_positions, (ax.yaxis, ax.xaxis), labels, observed.shape)
        half = [np.ptp(x) / (len(x) - 1) / 2 * np.sign(x[-1] - x[0]) for x in (columns, rows)]
        extent = columns[0] - half[0], columns[-1] + half[0], rows[-1] + half[1], rows[0] - half[1]
        image = ax.imshow(values, extent=extent, aspect="auto", interpolation="nearest", **colours)
        ax.set_title(literal(title if name == "data" else f"{name}: {title}"), fontsize="medium")
        ax.figure.colorbar(image, ax=ax)
        for axis, index in zip((ax.yaxis, ax.xaxis), labels, strict=True):
            axis.label.set_visible(index is not None)
