"""Telling a collapsed population from a sound one."""

from typing import Any


class ABCWarning(UserWarning):
    """A result that should not be taken at face value."""


def diagnose(size: int, ess: Any, pareto_k: Any, edge_share: Any) -> str | None:
    if not ess > 0:
        return "No population was completed; see stop_reason."
    # A heavy tail alone is common, and harmless while many particles still share the weight.
    if ess < 0.1 * size or (pareto_k > 0.7 and ess < 0.3 * size):
        return (
            f"The weights have collapsed (ESS {ess:,.0f} of {size:,}, Pareto k {pareto_k:.2f}), so "
            'the posterior is probably too narrow. Use sampler="auto", or give the sampler a '
            "larger defensive share; if that is not enough, raise num_particles."
        )
    if edge_share > 0.025:
        return (
            f"{edge_share:.0%} of the particles press against the edge of the bounded proposal, so "
            'part of the posterior is probably cut off. Use sampler="auto", unbounded marginals '
            'such as "normal", or give the sampler a defensive share.'
        )
    return None
