"""Figures, each returned as a matplotlib `Figure`. They need the `plots` extra.

Where a function takes `parameters`, that is a list of names such as `["mu", "A[0]"]`; a name also
stands for all of its entries. A posterior may also be draws, as from `sample` or `to_pandas`.
`truth` has the prior's structure, or some of its names. An entry that is None is left out.
"""

from jaxabc.plots._posteriors import corner, marginals
from jaxabc.plots._predictive import predictive
from jaxabc.plots._runs import calibration, comparison, confusion, iterations, progress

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
