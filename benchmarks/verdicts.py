"""Judging a posterior by a reference's 5%, 50% and 95% quantiles."""

from typing import Any

import numpy as np

LEVELS = [0.05, 0.5, 0.95]


def verdict(found: np.ndarray, reference: np.ndarray, has_warned: bool) -> list[str]:
    """From both quantiles, as rows: the worst shift in sds, the widths, and a word."""
    width, true_width = found[2] - found[0], reference[2] - reference[0]
    gaps, ratios = np.abs(found[1] - reference[1]), width / true_width
    shift = np.max(gaps / (true_width / 3.29))
    is_right = shift <= 0.5 and ratios.min() >= 0.75 and ratios.max() <= 1.35
    misleads = not has_warned and (ratios.min() < 0.7 or np.any(gaps > width / 2))
    word = "right" if is_right else "misleads" if misleads else "not right"
    return [f"{shift:.2f}", f"{ratios.min():.2f} to {ratios.max():.2f}", word]


def within_error(table: Any, reference: np.ndarray) -> tuple[int, int]:
    """How many medians, and how many widths, are within the errors of `posterior.table()`."""
    low, middle, high = table[["5%", "50%", "95%"]].to_numpy().T
    ratios = (high - low) / (reference[2] - reference[0])
    medians = np.abs(middle - reference[1]) <= table["error"]
    widths = np.abs(np.log(ratios)) <= np.log1p(table["width_error"])
    return int(medians.sum()), int(widths.sum())
