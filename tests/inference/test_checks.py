"""The check against fresh simulations, on likelihoods whose faults are known."""

import jax
import numpy as np
import pytest
from jaxabc._neural.tiles import cross_likelihoods, own_likelihoods

from jaxabc._densities import network
from jaxabc._densities.likelihood import Likelihood
from jaxabc._densities.region import Region
from jaxabc._neural.checks import _POWERS, _widened, coverage
from jaxabc._neural.learning import Guide
from jaxabc._neural.outliers import Reach
from jaxabc._summaries.regression import Candidate
from tests.models import KEY


def normal_likelihood(claimed_sd, unit=1.0):
    """For a summary of θ + N(0, 1) in this unit. The network gives a standard normal."""
    zero, one = np.zeros(1, "f"), np.ones(1, "f")
    layers = jax.tree.map(np.zeros_like, network._initial(KEY, one[None], 1))
    layers[-1][1][-8:] = 1  # The lightest tails.
    region = Region(zero[None], 3 * one[None], 3 * one[None, None], 1e3 * one)
    slope, standard = one[None] / claimed_sd, network.Network(layers, one > 0)
    return Likelihood(region, unit * slope, zero, slope, standard, zero[0], one[0])


def test_tiles_serve_any_number_of_rows(compilations):
    likelihood, rng = normal_likelihood(1.0), np.random.default_rng(0)
    for size in 3, 128, 300:
        points, y = rng.uniform(-1, 1, (2, size, 1)).astype("f")
        table = cross_likelihoods(likelihood, points[1:], y)
        own = own_likelihoods(likelihood, points, y)
        # Up to a constant, and to the tails of a t with 600 degrees of freedom.
        exact = -((y - points.T) ** 2) / 2
        assert np.ptp(np.c_[table, own] - np.c_[exact[:, 1:], np.diag(exact)]) < 0.01
    assert compilations.count("jit(_tile)") <= 1


@pytest.mark.parametrize("claimed_sd", [1.0, 0.5])
def test_an_overconfident_likelihood_is_tempered_back(claimed_sd):
    rng, zero = np.random.default_rng(0), np.zeros(1, "f")
    points, rivals = 2 * rng.normal(size=(2, 2048, 1)).astype("f")
    data = points + rng.normal(size=points.shape).astype("f")
    unit = np.diff(np.quantile(data, [0.16, 0.84])).astype("f") / 2
    candidate = Candidate(None, lambda data: data, data, zero, 1, None)
    guide = Guide(candidate, normal_likelihood(claimed_sd, unit), Reach(zero, np.inf, True))

    found = coverage(KEY, guide, points[:1000], data[:1000], rivals)
    if claimed_sd == 1:
        assert found.power == 1 and abs(found.share - 0.9) < 4.5 * 0.3 / 1000**0.5
    else:
        # The right power is 1/4, and the grid's steps are of 10%.
        assert found.share < 0.7 and 0.25 * 0.9**3 < found.power < 0.25 / 0.9**3


def test_a_posterior_is_not_widened_where_that_does_not_help():
    found = _widened(lambda power: 0.86 if power > 0.2 else 0.9, _POWERS, count=1000)
    assert (found.power, found.covers) == (1, False)
