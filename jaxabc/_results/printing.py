"""A posterior as a table, for terminals and for notebooks."""

import html
import math
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxabc._numerics.layout import Layout, PyTree
from jaxabc._results import angles
from jaxabc._results.errors import LEVELS

HEADER = "mean", "sd", *(f"{level:.0%}" for level in LEVELS)


def columns(particles: PyTree) -> dict[str, np.ndarray]:
    """A named column for each scalar parameter."""
    particles = jax.tree.map(np.asarray, particles)
    names = Layout.of(particles, leading=1).names("theta")
    values = [column for x in jax.tree.leaves(particles) for column in x.reshape(len(x), -1).T]
    return dict(zip(names, values, strict=True))


def statistics(particles: PyTree, weights: ArrayLike, turning: Any = ()) -> dict[str, list[float]]:
    """For each scalar parameter, those that `HEADER` names. `turning` are the angles."""
    named, shares = columns(particles), np.asarray(weights, float)
    if not (named and np.isfinite(shares).all()):
        return {}
    values = np.stack([*named.values()], axis=1, dtype=float)
    starts = angles.starts_of(named, turning)
    mean = np.average(values, axis=0, weights=shares)
    sd = np.average((values - mean) ** 2, axis=0, weights=shares) ** 0.5
    if turning:
        mean, sd = angles.mean_and_sd(values, shares, starts, (mean, sd))
        values = angles.around(values, mean, starts)
    quantiles = np.quantile(values, LEVELS, axis=0, weights=shares, method="inverted_cdf")
    return dict(zip(named, np.vstack([mean, sd, quantiles]).T.tolist(), strict=True))


def posterior_rows(found: dict[str, list[float]]) -> list[list[str]]:
    rows = [["", *HEADER]]
    for name, (mean, sd, *quantiles) in found.items():
        # Enough digits to show the spread, however far from zero it lies.
        digits = 3 + int(math.log10(max(abs(mean) / sd, 1))) if sd > 1e-12 * abs(mean) else 6
        rows.append(
            [name, f"{mean:.{digits}g}", f"{sd:.3g}", *(f"{x:.{digits}g}" for x in quantiles)]
        )
    return rows


def as_text(rows: list[list[str]], notes: list[str]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return "\n".join([*lines, "", *notes])


def as_html(rows: list[list[str]], notes: list[str]) -> str:
    def line(row: list[str], tag: str) -> str:
        cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row[1:])
        return f"<tr><th>{html.escape(row[0])}</th>{cells}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    text = "<br>".join(map(html.escape, notes))
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table><p>{text}</p>"


def cause_of_failure(first: str | None) -> str:
    return f"The first cause: {first}" if first else "They gave NaN or infinity"
