"""Warnings that an ABC posterior is not the posterior."""

import jax
import numpy as np
import pytest

import jaxabc
from jaxabc._abc import adequacy
from jaxabc._numerics.scales import Pairs, median_deviation
from jaxabc._results.rounding import unresolved
from tests.models import FIXED, KEY, Y, linear, linear_truth, normal_prior

pytestmark = pytest.mark.filterwarnings("error::jaxabc.ABCWarning")


def with_matrix(matrix, noise):
    model = linear(noise=noise)
    return model.replace(args=model.args | {"matrix": np.array(matrix, float)})


@pytest.mark.parametrize(
    ("matrix", "observed", "names"),
    [
        ([[1, 1], [0, 0]], [0.5, 1.0], r"observed summary\[1\]\."),
        # Each can be reached alone.
        ([[1, 1], [1, 1]], [0.6, -0.6], r"observed summary\[.\], summary\[.\]\."),
    ],
)
def test_data_that_the_model_cannot_make(matrix, observed, names):
    with pytest.warns(jaxabc.ABCWarning, match=names):
        jaxabc.sample(KEY, with_matrix(matrix, 0.1), observed, max_simulations=20_000)


@pytest.mark.parametrize("noise", [0.05, 0.1, 0.3, 1.0])
def test_the_threshold_warns_when_the_posterior_is_too_wide(noise):
    ratio = np.max(linear_truth(2, 0.4, noise)[1] / linear_truth(2, 1e-6, noise)[1])
    assert not 1.25 < ratio < 1.5
    if ratio < 1.35:
        assert jaxabc.sample(KEY, linear(noise=noise), Y, **FIXED).warning is None
        return
    with pytest.warns(
        jaxabc.ABCWarning, match=r"threshold still matters.*jaxabc\.refine"
    ) as caught:
        jaxabc.sample(KEY, linear(noise=noise), Y, **FIXED)
    said = float(str(caught[0].message).split(" times narrower")[0].split()[-1])
    assert abs(said / ratio - 1) < 0.15 and caught[0].filename == __file__


def nearest(summaries, observed, *others):
    distances = np.linalg.norm(summaries - observed, axis=1)
    rows = np.random.default_rng(0).permutation(np.argsort(distances)[:1000])
    return [x[rows] for x in (summaries, distances, *others)]


def test_a_distance_on_raw_noise_favours_no_noise():
    rng = np.random.default_rng(0)
    sd = rng.uniform(0.2, 2, (100_000, 1))
    observed = rng.normal(size=30)
    near, distances, sd = nearest(sd * rng.normal(size=(len(sd), 30)), observed, sd)
    assert adequacy.threshold_effect(sd, np.ones(1000), near - observed, distances) is not None


@pytest.mark.parametrize("size", [1, 3, 40])
@pytest.mark.parametrize("law", ["normal", "standard_cauchy", "poisson"])
def test_summaries_that_say_nothing_are_quiet(law, size):
    """Of 20 data sets, at a rate of 5%, four or more warn once in 60 times."""
    rng = np.random.default_rng(size)
    kept, theta = getattr(rng, law)(size=(20_000, size)).astype("f"), rng.normal(size=(20_000, 2))
    warned = 0
    for observed in getattr(rng, law)(size=(20, size)).astype("f"):
        near, distances, particles = nearest(kept, observed, theta)
        effect = adequacy.threshold_effect(particles, np.ones(1000), near - observed, distances)
        found = (
            adequacy.out_of_reach(near, kept, observed),
            unresolved(near, kept, observed),
        )
        warned += any([effect, *found])
    assert warned < 4


def test_a_count_too_large_for_its_float():
    model = jaxabc.Model(normal_prior(1), lambda key, t: 1e9 + 50 * (t + jax.random.normal(key)))
    with pytest.warns(jaxabc.ABCWarning, match="float32 cannot tell apart"):
        jaxabc.rejection(KEY, model, [1e9], 1.0, distance=jaxabc.Euclidean(None))


@pytest.mark.filterwarnings("error")
def test_an_observed_zero_in_float64_is_resolved():
    counts = np.random.default_rng(0).poisson(0.5, (1000, 1)).astype(float)
    assert unresolved(counts, counts, np.zeros(1)) == []


def test_the_scale_of_sparse_counts_is_not_that_of_an_explosion():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(-2, 6, (1000, 1)).clip(max=20))).astype("f")
    scale = median_deviation(Pairs(counts, counts, np.ones(1000, bool)), np.zeros(1, "f"))
    assert np.mean(counts == 0) > 0.5 and counts.mean() > 1e4
    assert abs(scale[0] - np.quantile(counts[counts > 0], 0.25)) <= 1
