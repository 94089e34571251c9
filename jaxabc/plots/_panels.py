"""What the plots share: grids, legends, histograms and bands."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxabc._extras import require

BANDS = 0.05, 0.25, 0.5, 0.75, 0.95
TRUTH = {"color": "C3", "linestyle": "--", "linewidth": 1.2}


def pyplot() -> Any:
    return require("matplotlib.pyplot", extra="plots")


def grid(
    count: int, width: float = 3, height: float = 2.5, across: int | None = None, **options: Any
) -> tuple[Any, Any]:
    across = across or (count if count <= 4 else min(math.ceil(math.sqrt(count)), 6))
    down = math.ceil(count / across)
    size = (max(width * across, 4), height * down + 0.3)
    figure, axes = pyplot().subplots(
        down, across, figsize=size, layout="constrained", squeeze=False, **options
    )
    for ax in axes.flat:
        ax.spines[["top", "right"]].set_visible(False)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, axes.flat[:count]


def legend(figure: Any, handles: list[Any], labels: Iterable[Any], is_outside: bool = True) -> None:
    # Matplotlib would drop a label that starts with an underscore.
    blanks = ["-"] * len(handles)
    place = "outside " * is_outside + "upper center"
    across = 4 if figure.get_figwidth() >= 6 else 2
    drawn = figure.legend(handles, blanks, loc=place, ncols=across, frameon=False)
    for text, label in zip(drawn.get_texts(), labels, strict=True):
        text.set_text(literal(str(label)))


def swatches(count: int) -> list[Any]:
    return [pyplot().Line2D([], [], color=f"C{index}") for index in range(count)]


def literal(name: str) -> str:
    return name.replace("$", r"\$")  # Or matplotlib reads it as mathematics.


def quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    return np.quantile(values.astype(float), levels, weights=weights, method="inverted_cdf")


def range_of(values: np.ndarray, weights: np.ndarray, true: float | None = None) -> Any:
    """The range without stray points of negligible weight."""
    ends = [*quantiles(values, weights, [0.001, 0.999]), *([] if true is None else [true])]
    margin = 0.05 * np.ptp(ends) or 0.5
    return min(ends) - margin, max(ends) + margin


def histogram(
    ax: Any, values: np.ndarray, weights: np.ndarray, color: str, label: str = ""
) -> None:
    if np.all(values == np.round(values)) and np.ptp(values) <= 60:
        edges = np.arange(values.min() - 0.5, values.max() + 1)
    else:
        ess = weights.sum() ** 2 / np.sum(weights**2)
        low, high = range_of(values, weights)
        edges = np.linspace(low, high, int(np.clip(math.sqrt(ess), 12, 50)))
    density = np.histogram(values, edges, weights=weights, density=True)[0]
    ax.stairs(density, edges, fill=True, color=color, alpha=0.3)
    ax.stairs(density, edges, color=color, label=label)
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=5)


def bands(ax: Any, x: np.ndarray, values: np.ndarray) -> None:
    """`values` has a row for each of the `BANDS`."""
    ax.plot(x, values[2], color="C0", marker="." if len(x) < 20 else "", label="median")
    for low, high, label, alpha in ((1, 3, "50% interval", 0.4), (0, 4, "90% interval", 0.18)):
        ax.fill_between(
            x, values[low], values[high], color="C0", alpha=alpha, linewidth=0, label=label
        )
