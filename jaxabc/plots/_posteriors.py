"""Plots of posteriors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxabc._numerics.layout import PyTree
from jaxabc.plots._contours import contours
from jaxabc.plots._inputs import by_label, weighted_columns
from jaxabc.plots._panels import (
    TRUTH,
    grid,
    histogram,
    legend,
    literal,
    pyplot,
    range_of,
    swatches,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def marginals(
    posterior: Any,
    *others: Any,
    truth: PyTree = None,
    parameters: Sequence[str] | None = None,
) -> "Figure":
    """Weighted histograms of one posterior or several, as in a mapping from their labels."""
    samples, names, true = weighted_columns(by_label(posterior, *others), truth, parameters)
    figure, axes = grid(len(names))
    for ax, name in zip(axes, names, strict=True):
        for index, (values, weights) in enumerate(samples.values()):
            if name in values:
                histogram(ax, values[name], weights, f"C{index}")
        ax.set_xlabel(literal(name))
        if name in true:
            ax.axvline(true[name], **TRUTH)
    if len(samples) > 1:
        legend(figure, swatches(len(samples)), samples)
    return figure


def corner(
    posterior: Any, *others: Any, truth: PyTree = None, parameters: Sequence[str] | None = None
) -> "Figure":
    """Every marginal and every pair, of one posterior or several, as for `marginals`.

    A pair's contours hold 50% and 90% of it. With an integer, it gets points that grow with weight.
    """
    samples, names, true = weighted_columns(by_label(posterior, *others), truth, parameters)
    size = len(names)
    side = min(1.5 + 1.6 * size, 18)
    # With many panels an automatic layout takes very long, and upright labels collide.
    is_crowded = size > 8
    figure = pyplot().figure(figsize=(side, side), layout=None if is_crowded else "constrained")
    margins = {
        "left": 0.09,
        "bottom": 0.09,
        "right": 0.99,
        "top": 0.99,
        "hspace": 0.1,
        "wspace": 0.1,
    }
    cells = figure.add_gridspec(size, size, **margins if is_crowded else {})
    limits = {}
    for name in names:
        ends = [range_of(x[name], w, true.get(name)) for x, w in samples.values() if name in x]
        limits[name] = np.min(ends), np.max(ends)
    for row, column in zip(*np.tril_indices(size), strict=True):
        ax, x, y = figure.add_subplot(cells[row, column]), names[column], names[row]
        for index, (values, weights) in enumerate(samples.values()):
            if x == y and x in values:
                histogram(ax, values[x], weights, f"C{index}")
            elif x in values and y in values:
                contours(ax, values[x], values[y], weights, f"C{index}")
        if row != column:
            ax.set(ylim=limits[y], ylabel=literal(y) if column == 0 else "")
            if y in true:
                ax.axhline(true[y], **TRUTH)
        if x in true:
            ax.axvline(true[x], **TRUTH)
        ax.set(xlim=limits[x], xlabel=literal(x) if row == size - 1 else "")
        ax.locator_params(nbins=2 if is_crowded else 4)
        ax.tick_params(labelbottom=row == size - 1, labelleft=column == 0, labelsize="small")
        if is_crowded:
            ax.tick_params(axis="x", labelrotation=90)
            ax.xaxis.label.set(rotation=90)
            ax.yaxis.label.set(rotation=0, ha="right", va="center")
    if len(samples) > 1:
        legend(figure, swatches(len(samples)), samples, is_outside=not is_crowded)
    return figure
