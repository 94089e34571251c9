import jax
import numpy as np
import pytest

from benchmarks.abc_gibbs import abc_gibbs
from tests.models import KEY

pytestmark = pytest.mark.slow


def test_a_normal_hierarchy():
    """With noise of sd 1, each observation is N(mean, 2), and each location lies halfway to it."""

    def simulate(key, theta):
        return (theta["locations"] + jax.random.normal(key, (5,)))[:, None]

    observed = np.array([2.0, 3.5, 4.0, 4.5, 6.0])
    draws = abc_gibbs(KEY, simulate, observed[:, None], 4000, 500)
    found = np.column_stack([draws["mean_location"], draws["locations"]])[20:]
    mean, sd = np.r_[4, (observed + 4) / 2], np.sqrt([2 / 5] + [1 / 2 + 1 / 10] * 5)
    error = 4.5 * sd / (len(found) / 3) ** 0.5  # Successive means have a correlation of 1/2.
    np.testing.assert_array_less(np.abs([found.mean(0) - mean, found.std(0) - sd]), [error] * 2)
