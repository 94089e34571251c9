"""Populations that start with the survivors of the last one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxabc
from jaxabc import samplers
from tests.models import OBSERVED, UNSCALED, assert_same, linear, linear_truth, normal_prior

pytestmark = pytest.mark.slow

# The last step is so small that more would survive than may be kept.
THRESHOLDS = [1.0, 0.3, 0.27, 0.24, 0.22, 0.2, 0.199]
SIZE = 300
OPTIONS = {"thresholds": THRESHOLDS, "distance": UNSCALED, "num_particles": SIZE}
# The evidence inherits the excess, and the weights must not.
MODEL = linear().replace(prior=normal_prior(2, excess=3.0))


def run(seed, **changes):
    return jaxabc.sample(jax.random.key(seed), MODEL, OBSERVED[2], **OPTIONS | changes)


def kept(result):
    """How many particles of each iteration after the first were in the one before."""
    # Whole rows: in float32, one coordinate of two different draws is now and then the same.
    rows = [set(map(tuple, population)) for population in np.asarray(result.history.particles)]
    return np.array([len(new & old) for old, new in itertools.pairwise(rows)])


def test_estimates_are_unbiased_and_as_precise_as_the_ess_says():
    results = [run(seed) for seed in range(100)]
    mean, sd, evidence = linear_truth(2, THRESHOLDS[-1])
    errors = np.array([r.mean() - mean for r in results])
    squares = np.array([r.weights @ (r.particles - mean) ** 2 - sd**2 for r in results])
    evidences = np.exp([r.log_evidence - 3 for r in results]) - evidence
    for x in errors, squares, evidences:
        np.testing.assert_array_less(np.abs(x.mean(0)), 4 * x.std(0) / len(x) ** 0.5)
    scores = errors / sd * np.sqrt([[r.ess] for r in results])
    np.testing.assert_array_less(scores.std(0), 1 + 4 / (2 * len(scores)) ** 0.5)


def test_survivors_stay_and_only_fresh_draws_are_counted():
    result = run(0)
    history = result.history
    survivors = (history.distances[:-1] <= history.threshold[1:, None]).sum(axis=1)
    np.testing.assert_array_equal(kept(result), [0, *survivors[1:-1], 0.9 * SIZE])
    accepted = history.acceptance_rate * history.num_trials
    np.testing.assert_allclose(accepted[1:], SIZE - kept(result), rtol=1e-5)
    assert len(np.unique(result.particles, axis=0)) == SIZE
    assert result.distances.max() <= result.threshold


def test_resuming_is_exact():
    assert_same(run(0, resume=run(0, max_iterations=4)), run(0))


@pytest.mark.parametrize(
    "changes",
    [
        {"thresholds": [3.0, 2.0, 1.9, 1.8, 1.7, 1.6, 1.5]},
        {"thresholds": [1.0, *[0.3] * 6]},
        {"sampler": "hybrid"},
        {"sampler": samplers.Hybrid(recycle=True), "kernel": "epanechnikov"},
        {"sampler": samplers.Hybrid(recycle=True), "distance": jaxabc.Euclidean(adapt=True)},
    ],
    ids=["cheap draws", "same threshold", "the paper's", "smooth kernel", "changing scale"],
)
def test_where_nothing_is_recycled(changes):
    assert not kept(run(0, **changes)).any()


def test_the_percentile_rule_is_not_misled_by_the_fewer_trials():
    rule = jaxabc.Percentile(1, initial=1.0)
    history = run(
        0, thresholds=rule, max_iterations=5, sampler=samplers.Hybrid(recycle=True)
    ).history
    # Were the percentile taken of the fresh trials alone, it would lie too low among the particles.
    shares = (history.distances[:-1] <= history.threshold[1:, None]).mean(axis=1)
    by_percentile = ~jnp.isclose(history.threshold[1:], 0.95 * history.threshold[:-1])
    assert by_percentile[2:].any()
    expected = 0.01 / history.acceptance_rate[:-1]
    np.testing.assert_allclose(shares[by_percentile], expected[by_percentile], atol=2 / SIZE)
