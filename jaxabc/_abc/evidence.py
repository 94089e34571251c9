"""Evidence: Bayes factors from two runs, and a smooth estimate that has gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._abc.distance import given_scale
from jaxabc._abc.result import Result, check_result
from jaxabc._compiling.cache import compiled
from jaxabc._densities.mixture import cover
from jaxabc._driver.arguments import whole_number
from jaxabc._model.identity import check_same_prior
from jaxabc._model.model import Model
from jaxabc._model.observing import observe_compiled
from jaxabc._model.probe import Probe
from jaxabc._model.simulation import Simulator, simulate_summaries
from jaxabc._model.space import Space
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import linalg, random, weighted
from jaxabc._numerics.layout import PyTree
from jaxabc._numerics.settings import usual_settings
from jaxabc.samplers import Population

_NEGLIGIBLE = 80  # A log weight so far below the largest.


def log_bayes_factor(first: Result, second: Result) -> float:
    """The log of the first model's evidence over the second's, given the summaries.

    It refuses runs that accepted different sets of summaries, whose evidences do not compare.
    """

    def acceptance_region(result: Result) -> list[Any]:
        result._require_single("log_bayes_factor")
        return [result._state.observed, result.threshold, *result._state.metric]

    pairs = zip(acceptance_region(first), acceptance_region(second), strict=True)
    if not all(a.shape == b.shape and np.allclose(a, b, rtol=1e-5, atol=0) for a, b in pairs):
        raise ValueError(
            "The runs differ in their observed summaries, final threshold or scale. Run the second "
            "model with distance=jaxabc.Euclidean(first.scale) and "
            "thresholds=jaxabc.Percentile(25, final=float(first.threshold))."
        )
    return float(first.log_evidence - second.log_evidence)


class Smoothed(NamedTuple):
    """An importance sample under a Gaussian kernel. Its weights and evidence have gradients."""

    log_evidence: Array
    particles: PyTree
    weights: Array
    ess: Array

    @usual_settings()
    def expectation(self, function: Callable[[PyTree], PyTree] = lambda theta: theta) -> PyTree:
        """The posterior mean of `function(theta)`, and by default of the parameters."""
        values = jax.vmap(function)(self.particles)
        with linalg.exact_matmul():
            return jax.tree.map(lambda x: jnp.tensordot(self.weights, x, 1), values)


@usual_settings()
def smooth(
    key: Array,
    model: Model,
    result: Result,
    observed: Any,
    *,
    bandwidth: Any = None,
    num_draws: int = 10_000,
) -> Smoothed:
    """The log evidence and posterior under a Gaussian kernel, for `jax.grad`.

    It draws parameters around `result`, simulates them with `model`, and weights them by the
    normal density of their summaries around the observed ones. That is differentiable in
    `observed`, `model.args` and the simulator's own arrays, if the simulator is.

    Args:
        result: a finished run, for the same or for nearby data and `args`.
        bandwidth: the kernel's standard deviation in the summaries' own units: one number, or one
            for each. By default the kernel has the variance of the run's acceptance region.
        num_draws: how many simulations to run.
    """
    check_result(model, result)
    kind, population = random.key_kind(key := random.as_key(key)), result._state.population
    traced = TracedModel(model, kind, result._provenance.unconstrained, with_derivatives=True)
    check_same_prior(traced.prior, result.particles, Probe(population.particles))
    if traced.simulator is None:
        raise TypeError("smooth needs a simulator written in JAX, and this is a HostSimulator.")
    traced, data = observe_compiled(traced, observed)
    n, target = whole_number("num_draws", num_draws), data.summaries
    if bandwidth is not None:
        widths = given_scale(bandwidth, data, "bandwidth")
    elif result._provenance.distance in {"robust", "mad", "fixed"}:
        widths = jax.lax.stop_gradient(result.threshold * result.scale) / (len(target) + 2) ** 0.5
    else:
        raise ValueError("The run's distance has no unit for each summary. Give a bandwidth.")
    space = traced.prior.space
    smoothed = _smooth(key, traced.simulator, space, population, target, widths, data.gaps, n=n)
    return smoothed._replace(particles=traced.prior.layout.unflatten(smoothed.particles))


@compiled()
def _smooth(
    key: Array,
    simulator: Simulator,
    space: Space,
    population: Population,
    target: Array,
    widths: Array,
    gaps: Array | None,
    *,
    n: int,
) -> Smoothed:
    population = jax.lax.stop_gradient(population)
    drawing, simulating = random.split(key)
    with linalg.exact_matmul():
        proposal = cover(population.particles, population.weights, variance_ratio=2.0)
        draws = proposal.sample(drawing, n)
        log_ratios = jax.vmap(space.log_prob)(draws) - proposal.log_prob(draws)
    keys = random.split(simulating, n, random.key_kind(key))

    # A draw outside the support has no weight, and a particle is simulated in its place.
    points = jnp.where(jnp.isfinite(log_ratios)[:, None], draws, population.particles[0])

    def log_kernel(inputs: tuple[Any, ...], rows: Any) -> Array:
        simulator, target, widths = inputs
        summaries = simulate_summaries(simulator, space, keys[rows], points[rows])
        terms = jax.scipy.stats.norm.logpdf(summaries, target, widths)
        return terms.sum(axis=1, where=None if gaps is None else ~gaps)

    # A failure's gradient is NaN even with no weight, so the best draw is simulated in its place.
    inputs = simulator, target, widths
    trial = jax.lax.stop_gradient(log_ratios) + log_kernel(
        jax.lax.stop_gradient(inputs), slice(None)
    )
    trial = jnp.where(jnp.isfinite(trial), trial, -jnp.inf)
    counts = trial > trial.max() - _NEGLIGIBLE
    rows = jnp.where(counts, jnp.arange(n), jnp.argmax(trial))
    log_weights = jnp.where(counts, log_ratios[rows] + log_kernel(inputs, rows), -jnp.inf)
    weights = jax.nn.softmax(log_weights)
    log_evidence = jax.nn.logsumexp(log_weights) - jnp.log(n)
    return Smoothed(
        log_evidence, jax.vmap(space.parameters)(points), weights, weighted.ess(weights)
    )
