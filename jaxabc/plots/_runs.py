"""Plots of how runs went, and of checks over many runs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxabc._abc.result import Result
from jaxabc._analysis.ranks import Calibration
from jaxabc._choice.choice import Choice
from jaxabc._numerics.layout import PyTree
from jaxabc._results.printing import columns
from jaxabc.plots._inputs import by_label, select, true_values
from jaxabc.plots._panels import (
    BANDS,
    TRUTH,
    bands,
    grid,
    legend,
    literal,
    quantiles,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


def progress(result: Result | Mapping[str, Result]) -> "Figure":
    """Threshold, acceptance rate and ESS by iteration, of one run or of a mapping of them."""
    labelled = by_label(result)
    figure, axes = grid(3)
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
        legend(figure, list(axes[0].lines), labelled)
    return figure


def iterations(
    result: Result, *, truth: PyTree = None, parameters: Sequence[str] | None = None
) -> "Figure":
    """Each parameter's median, and its central 50% and 90% intervals, by iteration."""
    history = _history(result)
    steps = np.arange(1, len(history.weights) + 1)
    populations = [columns(jax.tree.map(lambda x, t=t: x[t - 1], history.particles)) for t in steps]
    names, true = select(populations[0], parameters), true_values(truth, result.particles)
    figure, axes = grid(len(names))
    for ax, name in zip(axes, names, strict=True):
        pairs = zip(populations, history.weights, strict=True)
        levels = [quantiles(p[name], w, BANDS) for p, w in pairs]
        bands(ax, steps, np.transpose(levels))
        _by_iteration(ax, literal(name))
        if name in true:
            ax.axhline(true[name], **TRUTH)
    legend(figure, *axes[0].get_legend_handles_labels())
    return figure


def comparison(
    table: "DataFrame", metrics: Sequence[str] = ("num_simulations", "ess", "seconds")
) -> "Figure":
    """Columns of a table from `jaxabc.compare`: a dot for each run, and a bar at the median."""
    groups = table.groupby("sampler", sort=False)
    figure, axes = grid(len(metrics), width=3.4, height=1.2 + 0.35 * len(groups), sharey=True)
    for ax, metric in zip(axes, metrics, strict=True):
        for row, (_, runs) in enumerate(groups):
            ax.barh(row, runs[metric].median(), height=0.6, color="C0", alpha=0.3)
            ax.plot(runs[metric], [row] * len(runs), ".", color="C0")
        words = metric.removeprefix("num_").replace("_", " ")
        ax.set_xlabel("ESS" if metric == "ess" else literal(words))
        ax.locator_params(axis="x", nbins=4)
    axes[0].set_yticks(range(len(groups)), [literal(str(label)) for label, _ in groups])
    axes[0].invert_yaxis()
    return figure


def confusion(choice: Choice) -> "Figure":
    """For data simulated from each model of `jaxabc.choose`, how often each model is chosen."""
    names, shares = [literal(str(name)) for name in choice.probabilities], choice.confusion
    side = 2 + 0.7 * len(names)
    figure, [ax] = grid(1, width=side + 0.4, height=side)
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
    figure, axes = grid(len(names) + 1)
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
        ax.set(xlabel=f"rank of {literal(name)}", ylabel="data sets", xlim=(0, 1))
        held = np.mean(np.abs(2 * ranks[name] - 1) <= levels[:, None], axis=1)
        axes[-1].plot(levels, held, f"C{number}", linewidth=1)
    for name in joint:
        axes[-1].plot(levels, np.mean(ranks[name] <= levels[:, None], axis=1), "k", label=name)
        axes[-1].legend(frameon=False, loc="upper left", handlelength=1)
    axes[-1].set(xlabel="level", ylabel="coverage", xlim=(0, 1), ylim=(0, 1))
    return figure


def _history(result: Result) -> Any:
    if not isinstance(result, Result):
        raise TypeError(
            f"This plot shows the iterations of a Result from jaxabc.sample, and a "
            f"{type(result).__name__} has none. Use marginals or corner."
        )
    result._require_single("A plot")
    return jax.tree.map(lambda x: np.asarray(x)[: result.num_iterations], result.history)


def _by_iteration(ax: Any, label: str) -> None:
    ax.set(xlabel="iteration", ylabel=label)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=6)


def _log_scale(ax: Any) -> None:
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.get_major_locator().set_params(subs=(1, 2, 5) if high < 300 * low else (1,))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("{x:g}" if high < 3 * low else "")
