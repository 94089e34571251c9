"""Every sampler against the paper's equations, and against known posteriors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc import samplers
from jaxabc.samplers._names import BY_NAME, for_parameters
from tests.models import (
    DISTINCT,
    FIXED,
    KEY,
    OBSERVED,
    SAMPLERS,
    THRESHOLDS,
    assert_moments,
    linear,
    linear_truth,
)
from tests.samplers import plain

GAUSSIAN = [name for name in SAMPLERS if name != "auto" and not name.startswith("cop")]


def population(d, size=150, iteration=2):
    rng = np.random.default_rng(d)
    theta = 3 + rng.normal(size=(size, d)) @ (np.eye(d) + 0.3 * rng.normal(size=(d, d)))
    summaries = theta @ rng.normal(size=(d, 2)) + rng.normal(size=(size, 2))
    weights = rng.gamma(5, size=size)
    observed = summaries.mean(0) + 0.3
    distances = np.linalg.norm(summaries - observed, axis=1)
    last = samplers.Population(
        theta, np.log(weights / weights.sum()), summaries, distances, np.int32(iteration)
    )
    return last, observed, np.median(distances)


def draw_and_evaluate(sampler, last, observed, threshold, n):
    @jax.jit
    def run(last):
        proposal = sampler.propose(last, observed, threshold)
        draws = proposal.sample(KEY, n)
        return draws, proposal.log_prob(draws[:100])

    return map(np.asarray, run(last))


@pytest.mark.parametrize(
    ("name", "d", "blocks"),
    [
        *((name, 3, None) for name in GAUSSIAN),
        ("standard", 9, None),
        ("fullcond", 4, [[0, 2], [1], [3]]),
        ("fullcondopt", 4, [[3, 0], [1, 2]]),
    ],
)
def test_proposal_follows_the_equations(name, d, blocks):
    last, observed, threshold = population(d)
    sampler = type(BY_NAME[name])(blocks=blocks) if blocks else BY_NAME[name]
    n = 40_000
    draws, log_prob = draw_and_evaluate(sampler, last, observed, threshold, n)
    mixture = plain.components(name, last, observed, threshold, blocks)
    np.testing.assert_allclose(log_prob, np.log(plain.density(mixture, draws[:100])), atol=5e-3)

    mean = sum(w * m for w, m, _ in mixture)
    covariance = sum(w * (c + np.outer(m - mean, m - mean)) for w, m, c in mixture)
    centred = draws - mean
    products = centred[:, :, None] * centred[:, None]
    assert np.all(np.abs(centred.mean(0)) < 4.5 * centred.std(0) / n**0.5)
    assert np.all(np.abs(products.mean(0) - covariance) < 4.5 * products.std(0) / n**0.5)


@pytest.mark.parametrize("sampler", [samplers.Auto(), samplers.Blocked(defensive=0.3)])
def test_defended_proposals_draw_from_the_density_that_they_report(sampler):
    last, observed, threshold = population(2, size=600)

    @jax.jit
    def run(last):
        last = last._replace(log_prior=lambda x: -0.02 * jnp.sum(x**2, axis=1))
        proposal = sampler.propose(last, observed, threshold)
        draws = proposal.sample(KEY, 50_000)
        return draws, proposal.log_prob(draws)

    draws, log_prob = run(last)
    ratios = stats.multivariate_normal([3, 3], 0.5).pdf(draws) / np.exp(log_prob)
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / len(ratios) ** 0.5


@pytest.mark.parametrize("name", DISTINCT)
@pytest.mark.slow
def test_weights_and_posterior_of_several_parameters_in_float64(name, float64):
    algorithm = jaxabc.sequential(linear(2), sampler=name, num_particles=500, **FIXED)
    state, _ = algorithm.step(KEY, algorithm.init(KEY, OBSERVED[2]))
    for threshold in THRESHOLDS[1:]:
        last = state.population
        state, info = algorithm.step(KEY, state)
        if name == "auto":
            continue
        x = np.asarray(info.particles)
        mixture = plain.components(name.removeprefix("cop-"), last, OBSERVED[2], threshold)
        if name.startswith("cop"):
            q = np.exp(plain.copula_log_density(x, *mixture[0][1:], "gaussian", ["triangular"] * 2))
        else:
            q = plain.density(mixture, x)
        weights = stats.norm.pdf(x).prod(1) / q
        np.testing.assert_allclose(info.weights, weights / weights.sum(), rtol=1e-7)

    assert state.done and info.particles.dtype == np.float64
    mean, sd, _ = linear_truth(2, THRESHOLDS[-1])
    x, w = np.asarray(info.particles), np.asarray(info.weights)
    error = 4.5 * sd / np.sqrt(info.ess)
    assert np.all(np.abs(w @ x - mean) < error)
    assert np.all(np.abs(np.sqrt(w @ (x - w @ x) ** 2) - sd) < error)


@pytest.mark.filterwarnings("ignore:The weights have collapsed")
@pytest.mark.parametrize("name, d", [(x, 1) for x in DISTINCT] + [(x, 2) for x in SAMPLERS])
def test_recovers_a_known_posterior(name, d):
    result = jaxabc.sample(KEY, linear(d), OBSERVED[d], sampler=name, **FIXED)
    assert result.weights.dtype == np.float32 and result.ess > 100
    assert_moments(result, *linear_truth(d, THRESHOLDS[-1])[:2])
    if d == 2:  # The same compilation serves the harder cases.
        check_a_deterministic_simulator(name)
        if name in {"olcm", "blockedopt", "cop-blockedopt", "fullcondopt", "auto"}:
            check_a_step_that_no_particle_survives(name)


def check_a_deterministic_simulator(name):
    result = jaxabc.sample(KEY, linear(noise=0.0), OBSERVED[2], sampler=name, **FIXED)
    assert result.ess > 300
    assert_moments(result, *linear_truth(2, THRESHOLDS[-1], noise=0.0)[:2])


def check_a_step_that_no_particle_survives(name):
    options = FIXED | {"thresholds": [4.0, 4.0, 4.0, 0.01]}
    result = jaxabc.sample(KEY, linear(noise=0.02), OBSERVED[2], sampler=name, **options)
    assert result.history.distances[-2].min() > result.threshold
    mean, sd, _ = linear_truth(2, 0.01, noise=0.02)
    assert_moments(result, mean, sd)


def test_blocks_by_name_and_by_index_agree():
    names = ["a", "b[0]", "b[1]", "c.d"]
    by_name = for_parameters(samplers.FullCond(blocks=[("b", "c.d")]), names)
    assert by_name == samplers.FullCond(blocks=[(1, 2, 3)])
    with pytest.raises(ValueError, match="overlap"):
        for_parameters(samplers.FullCond(blocks=[("b",), (1, 0)]), names)
    with pytest.raises(ValueError, match="no parameter"):
        for_parameters(samplers.FullCondOpt(blocks=[(0, 4)]), names)


class Box(NamedTuple):
    half_width: jax.Array

    def sample(self, key, n):
        return self.half_width * jax.random.uniform(key, (n, 2), minval=-1)

    def log_prob(self, x):
        return jnp.full(len(x), -2 * jnp.log(2 * self.half_width))


class BoxSampler(NamedTuple):
    half_width: jax.Array

    def propose(self, population, observed, threshold):
        return Box(self.half_width)


def test_a_users_own_sampler():
    result = jaxabc.sample(KEY, linear(), OBSERVED[2], sampler=BoxSampler(np.float32(4)), **FIXED)
    assert_moments(result, *linear_truth(2, THRESHOLDS[-1])[:2])

    with pytest.warns(jaxabc.ABCWarning, match="almost nothing inside"):
        broken = BoxSampler(np.float32("nan"))
        result = jaxabc.sample(KEY, linear(), OBSERVED[2], sampler=broken, **FIXED)
    assert (result.stop_reason, result.num_iterations) == (jaxabc.StopReason.INVALID_PROPOSAL, 1)


def test_an_edit_to_a_users_sampler_is_not_ignored():
    class Adjustable:
        def propose(self, population, observed, threshold):
            return Box(self.half_width)

    sampler = Adjustable()
    for sampler.half_width in (4.0, 1.0):
        result = jaxabc.sample(KEY, linear(), OBSERVED[2], sampler=sampler, **FIXED)
        assert (np.abs(result.particles).max() <= 1) == (sampler.half_width == 1)
