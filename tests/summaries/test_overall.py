import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxabc._summaries.overall import Overall, _bin_means
from jaxabc._summaries.structure import View

PLACES = np.arange(60, dtype=np.int32).reshape(2, 30)
SET = Overall.of(
    View("set", PLACES, ()), np.float32(np.random.default_rng(0).normal(size=(99, 60)))
)
of_set, bin_means = jax.jit(SET.__call__), jax.jit(_bin_means)


@given(st.integers(0, 1000), st.integers(1, 20))
def test_bin_means_are_those_of_the_quantile_function(seed, count):
    x = np.random.default_rng(seed).normal(size=count)
    expected = np.sort(x).repeat(4).reshape(4, -1).mean(axis=1)
    found = bin_means(np.r_[np.full(20 - count, np.inf), x], np.linspace(0, 1, 5))
    np.testing.assert_allclose(found, expected, atol=1e-5)


@given(st.integers(0, 1000), st.integers(5, 30))
def test_a_sets_statistics_ignore_the_order_of_its_rows_and_its_gaps(seed, count):
    rng = np.random.default_rng(seed)
    rows = np.where(np.arange(30) < count, rng.normal(size=(2, 30)), np.nan)
    found = of_set(rows.ravel())
    assert np.isfinite(found).all()
    np.testing.assert_allclose(of_set(rng.permutation(rows, axis=1).ravel()), found, atol=1e-3)
