"""When weights are not to be trusted."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxabc._abc.diagnostics import diagnose, pareto_k


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(k):
    weights = stats.genpareto(k).rvs(100_000, random_state=0)
    error = (1 + k) / (3 * 100_000**0.5) ** 0.5
    assert abs(pareto_k(weights / weights.sum()) - k) < 4 * error
    np.testing.assert_allclose(jax.jit(pareto_k)(weights), pareto_k(weights), atol=1e-3)
    assert pareto_k(np.full(100, 0.01)) == -np.inf


@pytest.mark.parametrize(
    ("ess", "k", "warns"), [(900, 0.45, False), (900, 0.6, True), (300, 0.45, True)]
)
def test_a_small_share_of_a_large_population_can_be_sound(ess, k, warns):
    assert bool(diagnose(10_000, np.full(3, ess), k, edge_share=0)) == warns
