"""Findings: the reasons not to trust a result, each with a code that a program can test."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class ABCWarning(UserWarning):
    """A result that should not be taken at face value."""


class Finding(NamedTuple):
    """One reason not to trust a result.

    Attributes:
        code: a name that stays the same between releases, such as `"unlike_data"`.
        message: what was found.
        remedy: what to do about it.
    """

    code: str
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".strip()


_CHECK = "Check the model with jaxabc.predict."
_GO_ON = "Raise max_simulations, and pass this posterior as resume=."

# Those that a posterior can have: the message without a run's details, and the remedy.
OF_POSTERIORS = {
    "stopped_early": ("The run stopped early.", "Pass the result as resume= to go on."),
    "args_lose_digits": ("An array in args loses digits in float32.", ""),
    "ignores_key": (
        "The simulator draws random numbers but ignores its key, so every simulation has the "
        "same noise.",
        "Draw with its first argument, and make fixed draws outside it.",
    ),
    "unlike_data": (
        "The observed data are unlike all that the model simulates near this posterior, so it "
        "rests on extrapolation.",
        _CHECK,
    ),
    "sparse_table": (
        "Few of the table's simulations lie near the posterior, so it may be off.",
        "Use a larger table, or give the model its simulator and go on from this one.",
    ),
    "not_settled": (
        "The posterior was still contracting or moving when the simulations ended.",
        _GO_ON,
    ),
    "poor_coverage": (
        "On fresh simulations, a parameter's 90% intervals held too seldom.",
        "Raise max_simulations.",
    ),
    "table_not_from_prior": (
        "The table was not drawn from this prior.",
        "The posterior is for the prior as given, and sound only where the table covers it.",
    ),
    "rounding": (
        "Floating-point numbers cannot tell apart some values near the observed ones, so the "
        "posterior may be too wide.",
        "Subtract a common offset from the simulated and observed data, or call "
        'jax.config.update("jax_enable_x64", True) first.',
    ),
    "unlike_summaries": (
        "The observed summaries are unlike all that the model simulates near this posterior, so "
        "refine is extrapolating.",
        _CHECK,
    ),
    "sparse_run": (
        "The refined posterior is not well covered by the run's simulations.",
        'Run with sampler="auto" and a larger max_simulations, or use the result unrefined.',
    ),
    "out_of_reach": ("No simulation came near some of the observed summaries.", _CHECK),
    "not_normal": (
        "Some simulated summaries are far from normal, so the posterior may be off.",
        'Use method="semiparametric", or transform them.',
    ),
    "chain_stuck": (
        "A chain stuck, so the posterior may be too narrow.",
        "Start again with a larger max_simulations or simulations_per_step, or fewer summaries.",
    ),
    "chains_disagree": ("The chains disagree.", _GO_ON),
    "few_draws": ("The chains are worth few independent draws.", _GO_ON),
    "prior_border": (
        "The new data push against the border of the earlier posterior that is the prior. Its "
        "density is not known so far out, so this posterior may be off.",
        "Fit all the data together, and check that one model can explain them.",
    ),
    "prior_rounding": (
        "The prior draws in float32, which cannot resolve a posterior as narrow as this.",
        "Give the prior its arguments in float64.",
    ),
    "table_not_from_simulator": (
        "The table was made by another simulator than the model's, or with other args.",
        "The posterior rests on the table's. Simulate a new table if they differ in distribution.",
    ),
    "repeated_rows": ("Many of the table's rows repeat others.", "Each is counted once."),
    "nan_as_gaps": (
        "NaN in the data was taken as missing, yet some simulations have it.",
        "If it is missing, pass a masked array. If the model makes it, write -999 for it in the "
        "simulator and the data.",
    ),
    "misfit": ("The model cannot produce a feature of the data that moves the posterior.", _CHECK),
    "slight_misfit": ("The data are somewhat unlike the model's simulations.", _CHECK),
    "large_error": ("The posterior may be far from what more simulations would give.", _GO_ON),
    "outside_training": (
        "This data set lies outside what the network was trained on.",
        "Train with it in around=, or fit it with jaxabc.infer.",
    ),
    "unlike_rows": (
        "The model can hardly produce some rows of the table.",
        "Such rows can move the whole posterior. Check them, and leave them out or give the model "
        "a share of outliers.",
    ),
    "divergences": (
        "Many of the sampler's steps diverged, so it may miss a narrow region.",
        "Give more informative priors, above all for the groups' sds.",
    ),
    "prior_beyond_simulations": (
        "The new prior moves the posterior to where little was simulated, so it may be off.",
        "Fit the model again with that prior.",
    ),
}
NOTES = {"slight_misfit"}  # They are worth knowing, and raise no warning.


def finding(code: str, message: str | None = None, remedy: str | None = None) -> Finding:
    usual = OF_POSTERIORS[code]
    return Finding(code, message or usual[0], usual[1] if remedy is None else remedy)


def as_warning(findings: Iterable[Finding]) -> str | None:
    return " ".join(str(x) for x in findings if x.code not in NOTES) or None


def warn(findings: Iterable[Finding], stacklevel: int = 4) -> None:
    """By default at the line that called an entry point, whose decorator adds a level."""
    if message := as_warning(findings):
        warnings.warn(message, ABCWarning, stacklevel=stacklevel)


def listed(names: Sequence[str], places: Any) -> str:
    more = f" and {len(places) - 5} more" if len(places) > 5 else ""
    return ", ".join(names[place] for place in places[:5]) + more
