"""The regions that hold half and nine tenths of a pair of parameters."""

from typing import Any

import numpy as np

from jaxabc.plots._panels import quantiles

_CELLS, _WIDTHS = 128, (0.8, 1.3, 2.0, 3.0, 4.5, 7.0)  # Of the kernel, in cells.


def contours(ax: Any, x: np.ndarray, y: np.ndarray, weights: np.ndarray, color: str) -> None:
    """Where there is no density, as for an integer, it shows points that grow with weight."""
    points, weights = np.stack([x, y])[:, weights > 0], weights[weights > 0]
    is_few = min(len(np.unique(values)) for values in points) < 30
    if is_few or not abs(np.corrcoef(points)[0, 1]) < 1 - 1e-9:
        places, which = np.unique(points, axis=1, return_inverse=True)
        masses = np.bincount(which.ravel(), weights)
        areas = masses / masses.max() * np.clip(4000 / len(masses), 4, 80)
        ax.scatter(*places, areas, color, alpha=0.35, linewidths=0, rasterized=True)
        return
    # Smoothing in sheared coordinates keeps a ridge as narrow as it is.
    bulk = np.stack([values.clip(*quantiles(values, weights, [0.01, 0.99])) for values in points])
    covariance = np.cov(bulk, aweights=weights)
    slope = covariance[0, 1] / (covariance[0, 0] or 1)
    (across, up), heights, at_points = _density(points[0], points[1] - slope * points[0], weights)
    levels = np.unique([*quantiles(at_points, weights, [0.1, 0.5]), 2 * heights.max()])
    surface = across, up + slope * across, heights
    ax.contourf(*surface, levels, colors=[(color, 0.18), (color, 0.4)])
    ax.contour(*surface, levels[:-1], colors=color, linewidths=1)


def _density(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[Any, Any, Any]:
    """A grid, the density on it, and that at each point. The kernel is cross-validated."""
    from scipy.ndimage import gaussian_filter

    ends = [quantiles(values, weights, [0.005, 0.995]) for values in (x, y)]
    edges = [np.linspace(a - 0.2 * (b - a), b + 0.2 * (b - a), _CELLS + 1) for a, b in ends]
    first, second = (
        np.histogram2d(x[half], y[half], edges, weights=weights[half])[0]
        for half in np.array_split(np.arange(len(x)), 2)
    )
    scores = [
        np.sum(second * np.log(gaussian_filter(first, w) + 1e-3 / _CELLS**2)) for w in _WIDTHS
    ]
    # The kernel that predicts best leaves ragged lines.
    heights = gaussian_filter(first + second, 1.5 * _WIDTHS[np.argmax(scores)], mode="constant")
    cells = tuple(np.searchsorted(e, values) for e, values in zip(edges, (x, y), strict=True))
    centres = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    return centres, heights, np.pad(heights, 1)[cells]
