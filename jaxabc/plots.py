"""Figures, each returned as a matplotlib `Figure`. They need the `plots` extra.

Where a function takes `parameters`, that is a list of names such as `["mu", "A[0]"]`; a name also
stands for all of its entries. A posterior may also be draws, as from `sample` or `to_pandas`.
`truth` has the prior's structure, or some of its names. An entry that is None is left out.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxabc._abc.result import Result
from jaxabc._analysis.plotted import by_label, select, true_values, weighted_columns
from jaxabc._analysis.ranks import Calibration
from jaxabc._choice.choice import Choice
from jaxabc._extras import require
from jaxabc._model.arrays import as_tree
from jaxabc._model.labels import fields, is_pandas
from jaxabc._model.names import respelled
from jaxabc._model.observed import conform
from jaxabc._numerics.layout import Layout, PyTree
from jaxabc._results.printing import columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = [
    "calibration",
    "comparison",
    "confusion",
    "corner",
    "iterations",
    "marginals",
    "predictive",
    "progress",
]

_POINTS = {"alpha": 0.35, "linewidths": 0, "rasterized": True}
_TRUTH = {"color": "C3", "linestyle": "--", "linewidth": 1.2}


def marginals(
    posterior: Any,
    *others: Any,
    truth: PyTree = None,
    parameters: Sequence[str] | None = None,
) -> "Figure":
    """Weighted histograms of one posterior or several, as in a mapping from their labels."""
    samples, names, true = weighted_columns(by_label(posterior, *others), truth, parameters)
    figure, axes = _grid(len(names))
    for ax, name in zip(axes, names, strict=True):
        for index, (values, weights) in enumerate(samples.values()):
            if name in values:
                _histogram(ax, values[name], weights, f"C{index}")
        ax.set_xlabel(_literal(name))
        if name in true:
            ax.axvline(true[name], **_TRUTH)
    if len(samples) > 1:
        _legend(figure, _swatches(len(samples)), samples)
    return figure


def corner(
    posterior: Any, *others: Any, truth: PyTree = None, parameters: Sequence[str] | None = None
) -> "Figure":
    """Every marginal and every pair, of posteriors as for `marginals`. Weights size the points."""
    samples, names, true = weighted_columns(by_label(posterior, *others), truth, parameters)
    size = len(names)
    side = min(1.5 + 1.6 * size, 18)
    # With many panels an automatic layout takes very long, and upright labels collide.
    is_crowded = size > 8
    figure = _pyplot().figure(figsize=(side, side), layout=None if is_crowded else "constrained")
    margins = {
        "left": 0.09,
        "bottom": 0.09,
        "right": 0.99,
        "top": 0.99,
        "hspace": 0.1,
        "wspace": 0.1,
    }
    grid = figure.add_gridspec(size, size, **margins if is_crowded else {})
    limits = {}
    for name in names:
        ends = [_limits(x[name], w, true.get(name)) for x, w in samples.values() if name in x]
        limits[name] = np.min(ends), np.max(ends)
    for row, column in zip(*np.tril_indices(size), strict=True):
        ax, x, y = figure.add_subplot(grid[row, column]), names[column], names[row]
        for index, (values, weights) in enumerate(samples.values()):
            if x == y and x in values:
                _histogram(ax, values[x], weights, f"C{index}")
            elif x in values and y in values:
                areas = np.minimum(weights * len(weights), 10) * min(12 / size, 5)
                ax.scatter(values[x], values[y], areas, f"C{index}", **_POINTS)
        if row != column:
            ax.set(ylim=limits[y], ylabel=_literal(y) if column == 0 else "")
            if y in true:
                ax.axhline(true[y], **_TRUTH)
        if x in true:
            ax.axvline(true[x], **_TRUTH)
        ax.set(xlim=limits[x], xlabel=_literal(x) if row == size - 1 else "")
        ax.locator_params(nbins=2 if is_crowded else 4)
        ax.tick_params(labelbottom=row == size - 1, labelleft=column == 0, labelsize="small")
        if is_crowded:
            ax.tick_params(axis="x", labelrotation=90)
            ax.xaxis.label.set(rotation=90)
            ax.yaxis.label.set(rotation=0, ha="right", va="center")
    if len(samples) > 1:
        _legend(figure, _swatches(len(samples)), samples, is_outside=not is_crowded)
    return figure


def progress(result: Result | Mapping[str, Result]) -> "Figure":
    """Threshold, acceptance rate and ESS by iteration, of one run or of a mapping of them."""
    labelled = by_label(result)
    figure, axes = _grid(3)
    for ax, field in zip(axes, ("threshold", "acceptance_rate", "ess"), strict=True):
        for each in labelled.values():
            values = getattr(_history(each), field)
            ax.plot(np.arange(1, len(values) + 1), values, marker=".")
        _by_iteration(ax, "ESS" if field == "ess" else field.replace("_", " "))
        if field == "ess":
            ax.set_ylim(bottom=0)
        elif all(np.min(line.get_ydata()) > 0 for line in ax.lines):
            _log_scale(ax)
    if len(labelled) > 1:
        _legend(figure, list(axes[0].lines), labelled)
    return figure


def iterations(
    result: Result, *, truth: PyTree = None, parameters: Sequence[str] | None = None
) -> "Figure":
    """Each parameter's median, and its central 50% and 90% intervals, by iteration."""
    history = _history(result)
    steps = np.arange(1, len(history.weights) + 1)
    populations = [columns(jax.tree.map(lambda x, t=t: x[t - 1], history.particles)) for t in steps]
    names, true = select(populations[0], parameters), true_values(truth, result.particles)
    figure, axes = _grid(len(names))
    for ax, name in zip(axes, names, strict=True):
        pairs = zip(populations, history.weights, strict=True)
        bands = [_quantiles(p[name], w, [0.05, 0.25, 0.5, 0.75, 0.95]) for p, w in pairs]
        _bands(ax, steps, np.transpose(bands))
        _by_iteration(ax, _literal(name))
        if name in true:
            ax.axhline(true[name], **_TRUTH)
    return figure


def predictive(replicates: PyTree, observed: Any) -> "Figure":
    """The observed data against data sets from `jaxabc.predict`.

    A scalar gets a histogram. A series gets its median and its central 50% and 90% intervals; so
    does each column of a matrix.
    """
    if is_pandas(replicates):  # It has a row for each data set.
        by_name = replicates.ndim == 2 and fields(observed) is not None
        replicates = as_tree(fields(replicates) if by_name else replicates)
    if len({np.shape(x)[:1] for x in jax.tree.leaves(replicates)}) > 1:
        raise ValueError(
            "The data sets differ in length, so they have no common axis. Plot a summary: stack "
            "its values on each of them, and give its value on the observed data."
        )
    if isinstance(replicates, dict) and is_pandas(observed) and observed.ndim == 2:
        columns_given = respelled(dict(observed.items()), replicates)
        if replicates.keys() < columns_given.keys():  # The others may be covariates.
            observed = observed.dropna(how="all").set_axis(list(columns_given), axis=1)
            observed = observed[list(replicates)]
    layout = Layout.of(replicates, leading=1)
    panels = []
    for name, draws, data in zip(
        layout.leaf_names("data"),
        map(np.asarray, jax.tree.leaves(replicates)),
        jax.tree.leaves(conform(observed, layout)),
        strict=True,
    ):
        if data.ndim < 2:
            panels.append((name, draws, data))
        else:
            draws, data = draws.reshape(*draws.shape[:2], -1), data.reshape(len(data), -1)
            panels += [(f"{name}[:, {j}]", draws[..., j], data[:, j]) for j in range(data.shape[1])]
    figure, axes = _grid(len(panels), width=5 if len(panels) <= 2 else 3)
    for ax, (name, draws, data) in zip(axes, panels, strict=True):
        draws = np.where(np.isfinite(draws), draws, np.nan)
        if data.size == 1:
            finite = draws[~np.isnan(draws)]
            _histogram(ax, finite, np.ones(len(finite)), "C0", "predicted")
            ax.axvline(data.item(), label="observed", **_TRUTH)
            ax.set_xlabel(_literal(name))
        else:
            index = np.arange(len(data))
            _bands(ax, index, np.nanquantile(draws, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0))
            ax.plot(index, data, ".", color=_TRUTH["color"], label="observed")
            ax.set(xlabel="index", ylabel=_literal(name))
    _legend(figure, *axes[0].get_legend_handles_labels())
    return figure


def comparison(
    table: "DataFrame", metrics: Sequence[str] = ("num_simulations", "ess", "seconds")
) -> "Figure":
    """Columns of a table from `jaxabc.compare`: a dot for each run, and a bar at the median."""
    groups = table.groupby("sampler", sort=False)
    figure, axes = _grid(len(metrics), width=3.4, height=1.2 + 0.35 * len(groups), sharey=True)
    for ax, metric in zip(axes, metrics, strict=True):
        for row, (_, runs) in enumerate(groups):
            ax.barh(row, runs[metric].median(), height=0.6, color="C0", alpha=0.3)
            ax.plot(runs[metric], [row] * len(runs), ".", color="C0")
        words = metric.removeprefix("num_").replace("_", " ")
        ax.set_xlabel("ESS" if metric == "ess" else _literal(words))
        ax.locator_params(axis="x", nbins=4)
    axes[0].set_yticks(range(len(groups)), [_literal(str(label)) for label, _ in groups])
    axes[0].invert_yaxis()
    return figure


def confusion(choice: Choice) -> "Figure":
    """For data simulated from each model of `jaxabc.choose`, how often each model is chosen."""
    names, shares = [_literal(str(name)) for name in choice.probabilities], choice.confusion
    side = 2 + 0.7 * len(names)
    figure, [ax] = _grid(1, width=side + 0.4, height=side)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(shares):
        colour = "white" if share > 0.6 else "black"
        ax.text(column, row, f"{share:.0%}", ha="center", va="center", color=colour)
    ax.set_xticks(range(len(names)), names, rotation=30 * (len(names) > 3))
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="chosen", ylabel="simulated from")
    return figure


def calibration(found: Calibration, parameters: Sequence[str] | None = None) -> "Figure":
    """A histogram of each parameter's ranks, and how often regions of each level hold the truth.

    A calibrated method stays mostly within the grey bands, which chance leaves 1 time in 100.
    """
    from scipy.stats import binom

    ranks = found._columns()
    own = columns(found.ranks)
    names, joint = select(own, parameters), list(ranks)[len(own) :]
    if not (count := len(ranks[names[0]])):
        raise ValueError("Every run failed, so there are no ranks. See its stop_reasons.")
    figure, axes = _grid(len(names) + 1)
    bins, levels = int(np.clip(count // 15, 4, 20)), np.linspace(0, 1, 101)
    chance = {"color": "0.88", "linewidth": 0}
    axes[-1].fill_between(levels, *np.divide(binom.interval(0.99, count, levels), count), **chance)
    for number, (ax, name) in enumerate(zip(axes, names, strict=False)):
        ax.axhspan(*binom.interval(0.99, count, 1 / bins), **chance)
        ax.hist(
            ranks[name],
            np.linspace(0, 1, bins + 1),
            histtype="step",
            color=f"C{number}",
            linewidth=1.5,
        )
        ax.set(xlabel=f"rank of {_literal(name)}", ylabel="data sets", xlim=(0, 1))
        held = np.mean(np.abs(2 * ranks[name] - 1) <= levels[:, None], axis=1)
        axes[-1].plot(levels, held, f"C{number}", linewidth=1)
    for name in joint:
        axes[-1].plot(levels, np.mean(ranks[name] <= levels[:, None], axis=1), "k", label=name)
        axes[-1].legend(frameon=False, loc="upper left", handlelength=1)
    axes[-1].set(xlabel="level", ylabel="coverage", xlim=(0, 1), ylim=(0, 1))
    return figure


def _pyplot() -> Any:
    return require("matplotlib.pyplot", extra="plots")


def _grid(count: int, width: float = 3, height: float = 2.5, **options: Any) -> tuple[Any, Any]:
    across = count if count <= 4 else min(math.ceil(math.sqrt(count)), 6)
    down = math.ceil(count / across)
    size = (max(width * across, 4), height * down + 0.3)
    figure, axes = _pyplot().subplots(
        down, across, figsize=size, layout="constrained", squeeze=False, **options
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, axes.flat[:count]


def _legend(
    figure: Any, handles: list[Any], labels: Iterable[Any], is_outside: bool = True
) -> None:
    # Matplotlib would drop a label that starts with an underscore.
    blanks = ["-"] * len(handles)
    place = "outside " * is_outside + "upper center"
    legend = figure.legend(handles, blanks, loc=place, ncols=4, frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(_literal(str(label)))


def _swatches(count: int) -> list[Any]:
    return [_pyplot().Line2D([], [], color=f"C{index}") for index in range(count)]


def _by_iteration(ax: Any, label: str) -> None:
    ax.set(xlabel="iteration", ylabel=label)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=6)


def _log_scale(ax: Any) -> None:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.get_major_locator().set_params(subs=(1, 2, 5) if high < 300 * low else (1,))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("{x:g}" if high < 3 * low else "")


def _literal(name: str) -> str:
    return name.replace("$", r"\$")  # Or matplotlib reads it as mathematics.


def _history(result: Result) -> Any:
    if not isinstance(result, Result):
        raise TypeError(
            f"This plot shows the iterations of a Result from jaxabc.sample, and a "
            f"{type(result).__name__} has none. Use marginals or corner."
        )
    result._require_single("A plot")
    return jax.tree.map(lambda x: np.asarray(x)[: result.num_iterations], result.history)


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    return np.quantile(values.astype(float), levels, weights=weights, method="inverted_cdf")


def _limits(values: np.ndarray, weights: np.ndarray, true: float | None = None) -> Any:
    """The range without stray points of negligible weight."""
    ends = [*_quantiles(values, weights, [0.001, 0.999]), *([] if true is None else [true])]
    margin = 0.05 * np.ptp(ends) or 0.5
    return min(ends) - margin, max(ends) + margin


def _histogram(
    ax: Any, values: np.ndarray, weights: np.ndarray, color: str, label: str = ""
) -> None:
    if np.all(values == np.round(values)) and np.ptp(values) <= 60:
        edges = np.arange(values.min() - 0.5, values.max() + 1)
    else:
        ess = weights.sum() ** 2 / np.sum(weights**2)
        low, high = _limits(values, weights)
        edges = np.linspace(low, high, int(np.clip(math.sqrt(ess), 12, 50)))
    density = np.histogram(values, edges, weights=weights, density=True)[0]
    ax.stairs(density, edges, fill=True, color=color, alpha=0.3)
    ax.stairs(density, edges, color=color, label=label)
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=5)


def _bands(ax: Any, x: np.ndarray, quantiles: np.ndarray) -> None:
    for low, high in ((0, 4), (1, 3)):
        ax.fill_between(x, quantiles[low], quantiles[high], color="C0", alpha=0.25, linewidth=0)
    ax.plot(x, quantiles[2], color="C0", marker="." if len(x) < 20 else "", label="predicted")
