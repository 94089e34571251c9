"""Why a population should not be trusted, in words."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._abc import adequacy
from jaxabc._abc.engine.state import State
from jaxabc._driver.reasons import StopReason
from jaxabc._findings import Finding, listed
from jaxabc._results.rounding import rounding


@np.errstate(all="ignore")
def pareto_k(weights: Any) -> Any:
    """The shape of a generalised Pareto fit to the largest weights along the last axis.

    The estimator is Zhang and Stephens's (2009), with the tail length and the weak prior of
    Vehtari et al. (2024). Weights too even to have a tail give -inf.
    """
    xp: Any = jnp if isinstance(weights, jax.core.Tracer) else np  # NumPy has nothing to compile.
    size = math.ceil(min(weights.shape[-1] / 5, 3 * math.sqrt(weights.shape[-1])))
    largest = xp.sort(xp.asarray(weights, float))[..., -size - 1 :]
    excess = (largest[..., 1:] - largest[..., :1]) / largest[..., -1:]
    quartile = xp.maximum(excess[..., max(int(size / 4 + 0.5) - 1, 0), None], 1e-20)

    points = 30 + int(math.sqrt(size))
    grid = 1 - xp.sqrt(points / (xp.arange(1, points + 1) - 0.5))
    rates = 1 / excess[..., -1:] + grid / (3 * quartile)
    shapes = xp.log1p(-rates[..., None] * excess[..., None, :]).mean(-1)
    log_likelihood = xp.nan_to_num(size * (xp.log(-rates / shapes) - shapes - 1), nan=-xp.inf)
    likelihood = xp.exp(log_likelihood - log_likelihood.max(-1, keepdims=True))
    rate = (rates * likelihood).sum(-1) / likelihood.sum(-1)
    k = xp.log1p(-rate[..., None] * excess).mean(-1)
    return xp.where(excess[..., -1] < 1e-4, -xp.inf, (size * k + 5) / (size + 10))[()]


def diagnose(size: int, ess_history: np.ndarray, pareto_k: Any, edge_share: Any) -> Finding | None:
    if not len(ess_history):
        return Finding("no_population", "No population was completed; see stop_reason.", "")
    ess = ess_history[-1]
    # A collapsed population's ESS wavers, so one fair value does not show that it has recovered.
    is_low = ess < 0.25 * size and ess_history[-3:].min() < 0.1 * size
    # Hundreds of effective particles with light tails are sound, however many others there are.
    is_low &= not (ess > 500 and pareto_k < 0.5)
    # A heavy tail alone is common, and harmless while many particles still share the weight.
    if is_low or (pareto_k > 0.7 and ess < 0.5 * size):
        return Finding(
            "collapsed_weights",
            f"The weights have collapsed (ESS {ess:,.0f} of {size:,}, Pareto k {pareto_k:.2f}), so "
            "the posterior is probably too narrow.",
            "Raise the sampler's defensive share or num_particles. In place of one of the paper's "
            'samplers, use sampler="auto".',
        )
    # A Gaussian posterior in a triangle of its own variance has 0.05, and a flat one 0.15.
    if edge_share > 0.09:
        return Finding(
            "cut_off",
            f"{edge_share:.0%} of the posterior lies at the edge of the bounded proposal, so part "
            "of it is probably cut off.",
            'Use sampler="auto", unbounded marginals such as "normal", or give the sampler a '
            "defensive share.",
        )
    return None


def inadequacy(
    state: State, parameters: dict[str, np.ndarray], names: Callable[[], Sequence[str]]
) -> Finding | None:
    """Why the ABC posterior is not the posterior. `names` gives those of the summaries."""
    population, archive = jax.device_get((state.population, state.ledger.archive))
    observed, near = np.asarray(state.observed), population.summaries
    kept = archive.summaries[: archive.size]
    if (is_ignored := np.isinf(state.metric.scale)).any():
        near, kept = (np.where(is_ignored, observed, x) for x in (near, kept))
    particles, weights = np.column_stack(list(parameters.values())), np.exp(population.log_weights)
    if places := adequacy.out_of_reach(near, kept, observed):
        return Finding(
            "out_of_reach",
            f"No simulation came near the observed {listed(names(), places)}. Either the "
            "model cannot produce these data, or they lie far in the prior's tail and the "
            "threshold is still too wide.",
            "Check the model with jaxabc.predict, or use jaxabc.infer.",
        )
    if coarse := rounding(near, kept, observed, population.particles, names):
        return coarse
    if int(state.stop_reason) == StopReason.PRECISION or not population.distances.any():
        return None
    differences = near.astype(float) - observed
    effect = adequacy.threshold_effect(particles, weights, differences, population.distances)
    if effect is None:
        return None
    place, shift, width = effect
    changes = [f"move by {shift:.2g} sds or more"] * int(shift > 0.3)
    changes += [f"be {width:.2g} times narrower"] * int(width > 1.2)
    return Finding(
        "wide_threshold",
        f"The threshold still matters: with a smaller one, {list(parameters)[place]} would "
        f"{' and '.join(changes)}.",
        "Correct for it with jaxabc.refine, use jaxabc.infer, or go on with more simulations.",
    )
