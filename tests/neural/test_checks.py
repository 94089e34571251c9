"""The check against fresh simulations, on likelihoods whose faults are known."""

import jax
import numpy as np
import pytest

from jaxabc._densities import network
from jaxabc._densities.likelihood import Likelihood
from jaxabc._densities.region import Region
from jaxabc._neural import checks
from tests.models import KEY


def normal_likelihood(claimed_sd):
    """For a summary of θ + N(0, 1). The network gives a standard normal."""
    zero, one = np.zeros(1, "f"), np.ones(1, "f")
    standard = jax.tree.map(np.zeros_like, network.initial(KEY, one, one > 0, 1))
    standard.layers[-1][1][-8:] = 1  # The lightest tails.
    region = Region(zero[None], 3 * one[None], 3 * one[None, None], 1e3 * one)
    slope, standard = one[None] / claimed_sd, standard._replace(in_use=one > 0)
    return Likelihood(region, slope, zero, slope, standard, zero[0], one[0])


def trial(points, summaries, size):
    return checks._Trial(points, summaries, np.int32(size), np.ones(len(points), bool))


@pytest.mark.parametrize("size", [3, 300])
def test_every_summary_meets_every_point(size):
    points, y = np.random.default_rng(0).uniform(-1, 1, (2, 1024, 1)).astype("f")
    table = checks.cross_likelihoods(normal_likelihood(1.0), trial(points, y, size))
    exact = -((y - points.T) ** 2) / 2
    # Up to the tails of a t with 600 degrees of freedom.
    np.testing.assert_allclose(table[:size], (exact - exact.max(1)[:, None])[:size], atol=0.01)


@pytest.mark.parametrize("claimed_sd", [1.0, 0.5])
def test_an_overconfident_likelihood_is_tempered_back(claimed_sd):
    rng = np.random.default_rng(0)
    points = 2 * rng.normal(size=(1024, 1)).astype("f")
    fresh = trial(points, points + rng.normal(size=points.shape).astype("f"), 1000)
    table = checks.cross_likelihoods(normal_likelihood(claimed_sd), fresh)
    found = checks._coverage(KEY, table, points, fresh.size)
    if claimed_sd == 1:
        assert found.power == 1 and abs(found.share - 0.9) < 4.5 * 0.3 / 1000**0.5
    else:
        # The right power is 1/4, and the grid's steps are of 10%.
        assert found.share < 0.7 and 0.25 * 0.9**3 < found.power < 0.25 / 0.9**3


def test_a_posterior_is_not_widened_where_that_does_not_help():
    powers = np.array(checks._POWERS)
    found = checks.widened(np.where(powers > 0.2, 0.86, 0.9), np.zeros(len(powers)), count=1000)
    assert (found.power, found.covers) == (1, False)
