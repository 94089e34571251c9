"""The check against fresh simulations, on likelihoods whose faults are known."""

import jax
import numpy as np
import pytest

from jaxabc._inference.checks import _POWERS, _widened, coverage
from jaxabc._inference.guide import Guide
from jaxabc._inference.reach import Reach
from jaxabc._learning import network
from jaxabc._learning.likelihood import Likelihood
from jaxabc._learning.region import Region
from jaxabc._learning.regression import Candidate
from tests.models import KEY


@pytest.mark.parametrize("claimed_sd", [1.0, 0.5])
def test_an_overconfident_likelihood_is_tempered_back(claimed_sd):
    """The summary is θ + N(0, 1), and the network gives a standard normal."""
    rng, zero, one = np.random.default_rng(0), np.zeros(1, "f"), np.ones(1, "f")
    points, rivals = 2 * rng.normal(size=(2, 2048, 1)).astype("f")
    data = points + rng.normal(size=points.shape).astype("f")
    unit = np.diff(np.quantile(data, [0.16, 0.84])).astype("f") / 2
    layers = jax.tree.map(np.zeros_like, network._initial(KEY, one[None], 1))
    layers[-1][1][-8:] = 1  # The lightest tails.
    region, slope = Region(zero[None], 3 * one[None], 3 * one[None, None], 1e3 * one), one[None]
    slope = slope / claimed_sd
    standard = network.Network(layers, one > 0)
    likelihood = Likelihood(region, unit * slope, zero, slope, standard, zero[0], one[0])
    candidate = Candidate(None, lambda data: data, data, zero, 1, None)
    guide = Guide(candidate, likelihood, Reach(zero, np.inf, True))

    found = coverage(KEY, guide, points[:1000], data[:1000], rivals)
    if claimed_sd == 1:
        assert found.power == 1 and abs(found.share - 0.9) < 4.5 * 0.3 / 1000**0.5
    else:
        # The right power is 1/4, and the grid's steps are of 10%.
        assert found.share < 0.7 and 0.25 * 0.9**3 < found.power < 0.25 / 0.9**3


def test_a_posterior_is_not_widened_where_that_does_not_help():
    found = _widened(lambda power: 0.86 if power > 0.2 else 0.9, _POWERS, count=1000)
    assert (found.power, found.covers) == (1, False)
