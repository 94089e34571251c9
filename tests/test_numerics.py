import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxabc._numerics import batching, counts, linalg, random, weighted
from jaxabc._results.diagnostics import diagnose, pareto_k
from jaxabc._thresholds import Outlook, Percentile, as_schedule
from tests.models import KEY

seeds = st.integers(0, 2**31)


@given(start=st.integers(0, 2**45), step=st.integers(0, 2**30))
def test_counts_are_exact(start, step):
    total = counts.add(counts.of(start), step)
    assert counts.value(total) == start + step
    assert counts.as_float(counts.of(start + step + 7) - total) == 7


@given(seed=seeds, exponent=st.integers(-25, 25), offset=st.sampled_from([0, 1e3, -1e5]))
def test_moments_hold_at_any_scale(seed, exponent, offset):
    rng = np.random.default_rng(seed)
    x = ((offset + rng.normal(size=(50, 2))) * 10.0**exponent).astype("f")
    w = rng.dirichlet(np.ones(50))
    mean = w @ x.astype(float)
    sd = np.sqrt(w @ (x - mean) ** 2)
    np.testing.assert_allclose(weighted.mean(jnp.asarray(x), w), mean, rtol=2e-7, atol=1e-5 * sd[0])
    np.testing.assert_allclose(weighted.std(jnp.asarray(x), w), sd, rtol=1e-3)


@given(seed=seeds, q=st.floats(0, 1))
def test_quantile_matches_numpy(seed, q):
    rng = np.random.default_rng(seed)
    x, w = rng.normal(size=40).astype("f"), rng.dirichlet(np.ones(40))
    expected = np.quantile(x, q, weights=w, method="inverted_cdf")
    assert weighted.quantile(jnp.asarray(x), jnp.asarray(w), q) == expected


@given(seed=seeds, rank=st.integers(0, 6))
def test_cholesky_exists_at_any_rank(seed, rank):
    root = np.random.default_rng(seed).normal(size=(6, rank))
    factor = np.asarray(jax.jit(linalg.cholesky)(root @ root.T))
    assert np.all(np.diag(factor) > 0)
    np.testing.assert_allclose(factor @ factor.T, root @ root.T, atol=5e-3)


@given(seed=seeds, level=st.floats(0.5, 99), threshold=st.floats(0.05, 0.9))
def test_percentile_rule_needs_only_the_accepted_distances(seed, level, threshold):
    everything = np.random.default_rng(seed).uniform(size=5000).astype("f")
    everything = everything[: np.flatnonzero(everything <= threshold)[99] + 1]
    accepted = everything[everything <= threshold]
    plan = as_schedule(Percentile(level)).next(
        Outlook(threshold, 1, accepted, accepted, len(everything), np.inf)
    )
    percentile = np.percentile(everything, level)
    expected = percentile if percentile <= accepted.max() else 0.95 * threshold
    np.testing.assert_allclose(plan.threshold, expected, rtol=1e-4)


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_recovers_a_known_tail(k):
    weights = stats.genpareto(k).rvs(100_000, random_state=0)
    error = (1 + k) / (3 * 100_000**0.5) ** 0.5
    assert abs(pareto_k(weights / weights.sum()) - k) < 4 * error
    np.testing.assert_allclose(jax.jit(pareto_k)(weights), pareto_k(weights), atol=1e-3)
    assert pareto_k(np.full(100, 0.01)) == -np.inf


@pytest.mark.parametrize("x64", [False, True])
def test_random_draws_have_their_laws_and_streams_are_unrelated(x64):
    n = 100_000

    @jax.jit
    def draw():
        nested = random.fold(random.fold(KEY, 1), 2), random.fold(random.fold(KEY, 2), 1)
        keys = [KEY, jax.random.key(1), *random.split(KEY, 3), *nested]
        per_draw = jax.vmap(jax.random.uniform)(random.split(KEY, n))
        streams = jnp.stack([random.uniform(key, (n,)) for key in keys] + [per_draw])
        return streams, random.normal(KEY, (n,)), random.chi_square(KEY, 5, n)

    with jax.enable_x64(x64):
        streams, normals, squares = map(np.asarray, draw())
    for draws, law in [(normals, stats.norm), (squares, stats.chi2(5))]:
        assert stats.kstest(draws, law.cdf).pvalue > 1e-4
    assert all(stats.kstest(stream, "uniform").pvalue > 1e-4 for stream in streams)
    lagged = np.vstack([streams[:, 1:], streams[:, :-1]])
    assert np.abs(np.corrcoef(lagged) - np.eye(len(lagged))).max() < 4.5 / n**0.5


def test_working_bytes_counts_what_is_alive_at_once():
    def chain(x):
        y = jnp.outer(x, x)
        for _ in range(20):
            y = jnp.sin(y)
        return y.sum()

    assert 4e6 <= batching.working_bytes(jax.make_jaxpr(chain)(jnp.ones(1000))) < 13e6


@pytest.mark.parametrize(
    ("ess", "k", "warns"), [(900, 0.45, False), (900, 0.6, True), (300, 0.45, True)]
)
def test_a_small_share_of_a_large_population_can_be_sound(ess, k, warns):
    assert bool(diagnose(10_000, np.full(3, ess), k, edge_share=0)) == warns
