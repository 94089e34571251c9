"""Poisson, binomial and Gillespie draws, against exact distributions."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxabc._numerics.streams import normal_quantile, random_words, seed_from, to_uniform
from jaxabc.simulators import binomial, gillespie, poisson
from jaxabc.simulators._counts import _log_mass, search_from_mode
from jaxabc.simulators._pool import _run_in_lanes

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
DRAWS = 200_000
LEVEL = 1e-4  # of each test of fit; there are about a hundred
quick = settings(derandomize=True, deadline=None, max_examples=100, database=None)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param):
        yield np.float64 if request.param else np.float32


def assert_fits(draws, distribution):
    """A chi-square test, on bins that reach far into both tails."""
    draws = np.asarray(draws, float)
    assert np.all(draws == np.floor(draws))
    low, high = distribution.support()
    assert low <= draws.min() and draws.max() <= high
    edges = np.unique(distribution.ppf(stats.norm.cdf(np.linspace(-3.6, 3.6, 41))))
    edges = edges[distribution.sf(edges) * len(draws) > 5]
    expected = len(draws) * np.diff([0, *distribution.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(counts, expected).pvalue > LEVEL
    assert min(distribution.cdf(draws.min()), distribution.sf(draws.max() - 1)) > LEVEL / len(draws)


def test_poisson_matches_scipy(dtype):
    for i, rate in enumerate([2e-4, 0.05, 1, 3.7, 10, 42.5, 100, 100.5, 1e3, 1e6]):
        draws = poisson(jax.random.key(i), rate, (DRAWS,))
        assert draws.dtype == dtype
        assert_fits(draws, stats.poisson(rate))


def test_binomial_matches_scipy(dtype):
    cases = [(1, 0.5), (1, 0.2), (2, 0.7), (7, 0.5), (60, 0.09), (200, 0.5), (203, 0.5)]
    cases += [(1000, 0.93), (10**6, 0.3), (10**9, 3e-9), (10**9, 1e-6), (10**6, 1 - 2**-19)]
    for i, (n, p) in enumerate(cases):
        draws = binomial(jax.random.key(i), n, p, (DRAWS,))
        assert draws.dtype == dtype
        assert_fits(draws, stats.binom(n, p))


def test_counts_beyond_the_whole_numbers_of_float32(dtype):
    def assert_normal(draws, mean, variance):
        z = (np.asarray(draws, float) - mean) / variance**0.5
        rounding = np.spacing(dtype(mean)) / variance**0.5
        assert stats.kstest(z, "norm").statistic < 2.3 / DRAWS**0.5 + 0.2 * rounding
        assert abs(z.var() - 1) < 4 * (2 / DRAWS) ** 0.5

    assert_normal(poisson(KEY, 1e9, (DRAWS,)), 1e9, 1e9)
    assert_normal(binomial(KEY, 4e9, 0.25, (DRAWS,)), 1e9, 0.75e9)
    np.testing.assert_allclose(poisson(KEY, 3e38, (DRAWS,)), 3e38, rtol=1e-6)


def test_degenerate_and_invalid_counts(dtype):
    nan, inf, shape = np.nan, np.inf, (DRAWS,)
    for rate, expected in [(0, 0), (1e-30, 0), (-1, nan), (nan, nan), (inf, nan)]:
        np.testing.assert_array_equal(poisson(KEY, rate, shape), expected)
    cases = [(5, 0, 0), (5, 1, 5), (5.9, 1, 5), (0, 0.3, 0), (0, 1, 0), (1e9, 1, 1e9)]
    cases += [(n, 0.5, nan) for n in (-1, nan, inf)] + [(500, p, nan) for p in (-0.1, 1.1, nan)]
    for n, p, expected in cases:
        np.testing.assert_array_equal(binomial(KEY, n, p, shape), expected)


def test_shapes():
    assert jax.eval_shape(poisson, KEY, 1.0).shape == ()
    assert jax.eval_shape(binomial, KEY, np.ones((3, 1)), np.ones(4)).shape == (3, 4)
    assert jax.eval_shape(lambda: poisson(KEY, np.ones(4), [0, 4])).shape == (0, 4)
    with pytest.raises(ValueError, match="do not broadcast"):
        poisson(KEY, np.ones((2, 4)), (4,))
    with pytest.raises(ValueError, match="one key"):
        poisson(jax.random.split(KEY), 1.0)


def test_counts_in_a_scan_under_vmap():
    """A binomial count thinned twice is binomial; a bad neighbour in the batch changes nothing."""

    def thin(key, n):
        def step(size, key):
            return binomial(key, size, 0.6), None

        return lax.scan(step, n, jax.random.split(key, 3))[0]

    starts = jnp.tile(jnp.array([3.0, 300.0, 1e4, np.nan]), 5000)
    sizes = jax.jit(jax.vmap(thin))(jax.random.split(KEY, len(starts)), starts).reshape(-1, 4)
    for column in range(3):
        assert_fits(sizes[:, column], stats.binom(int(starts[column]), 0.6**3))
    assert np.isnan(sizes[:, 3]).all()


def means_and_trials(largest):
    poissons = st.tuples(st.floats(-9, np.log10(largest)).map(lambda x: 10**x), st.just(np.inf))
    binomials = st.tuples(st.integers(1, int(2 * largest)), st.floats(1e-9, 0.5))
    cases = poissons | binomials.map(lambda x: (x[0] * x[1], x[0]))
    return cases.map(lambda x: tuple(map(np.float32, x)))


def exact(mean, trials):
    mean, trials = float(mean), float(trials)
    return stats.poisson(mean) if trials == np.inf else stats.binom(trials, mean / trials)


search, log_mass = jax.jit(search_from_mode), jax.jit(_log_mass)


@quick
@given(means_and_trials(400))
def test_search_gives_each_count_its_share_of_the_uniforms(case):
    size = 2**16
    counts = np.asarray(search((np.arange(size, dtype=np.float32) + 0.5) / size, *case), int)
    shares = np.bincount(counts) / size
    np.testing.assert_allclose(shares, exact(*case).pmf(np.arange(len(shares))), atol=2 / size)


@pytest.mark.parametrize("trials", [np.inf, 10.0])
def test_search_resolves_a_tiny_mean(trials):
    uniforms = np.resize(np.float32([0.99e-9, 1.01e-9]), 2**16)
    np.testing.assert_array_equal(search(uniforms, *np.float32([1e-9, trials]))[:2], [1, 0])


@quick
@given(means_and_trials(4e6), st.floats(-6, 6))
def test_log_mass_is_accurate_in_float32(case, z):
    (mean, trials), distribution = case, exact(*case)
    k = np.float32(np.clip(np.round(mean + z * distribution.std()), 0, trials))
    assert log_mass(mean, trials, k, k - mean) == pytest.approx(
        distribution.logpmf(float(k)), rel=2e-5, abs=2e-5
    )


@quick
@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_random_words_are_threefry(numbers):
    a, b, row, column = words = np.uint32(numbers)
    np.testing.assert_array_equal(
        random_words((a, b), row, column), threefry_2x32(words[:2], words[2:])
    )


def test_extreme_words_stay_inside(dtype):
    uniforms = to_uniform(jnp.array([0, 2**32 - 1], jnp.uint32))
    assert 0 < uniforms[0] < 1e-9 and 1 - 1e-7 < float(uniforms[1]) < 1
    assert np.isfinite(normal_quantile(jnp.array([0.0, 1.0]))).all()


TIMES = np.array([0.0, 0.5, 0.5, 3.0])


def queue(key, arrival, max_events=100_000):
    """Arrivals at a constant rate, each of which leaves at rate 1: Poisson at every time."""
    return gillespie(key, lambda x: [arrival, x[0]], [[1], [-1]], [0], TIMES, max_events=max_events)


queues = jax.jit(jax.vmap(queue))


def assert_same(actual, expected):
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


def test_gillespie_matches_immigration_and_death(dtype):
    paths = queues(jax.random.split(KEY, 10_000), jnp.full(10_000, 40.0))
    assert paths.states.dtype == dtype and not paths.failed.any()
    np.testing.assert_array_equal(paths.states[:, 0], 0)
    np.testing.assert_array_equal(paths.states[:, 1], paths.states[:, 2])
    for row in 1, 3:
        assert_fits(paths.states[:, row, 0], stats.poisson(40 * -np.expm1(-TIMES[row])))
    assert_fits((paths.num_events + paths.states[:, -1, 0]) / 2, stats.poisson(40 * 3))


def test_gillespie_matches_a_chain_that_dies_out():
    """A -> B -> 2 C. Molecules are independent, so each count is binomial."""

    def chain(key):
        stoichiometry = [[-1, 1, 0], [0, -1, 2]]
        return gillespie(
            key, lambda x: x[:2] * jnp.array([1, 2]), stoichiometry, [50, 0, 0], [1, 99]
        )

    states = jax.jit(jax.vmap(chain))(jax.random.split(KEY, 10_000)).states
    a, b = np.exp(-1), np.exp(-1) - np.exp(-2)
    for counts, p in zip((states[:, 0] / np.array([1, 1, 2])).T, (a, b, 1 - a - b), strict=True):
        assert_fits(counts, stats.binom(50, p))
    np.testing.assert_array_equal(states[:, 1], np.tile([0, 0, 100], (10_000, 1)))


def test_the_cap_fails_exactly_the_paths_that_exceed_it():
    keys, rates = jax.random.split(KEY, 300), jnp.full(300, 20.0)
    free = queues(keys, rates)
    capped = jax.jit(jax.vmap(partial(queue, max_events=100)))(keys, rates)
    assert (free.num_events == 100).any() and (free.num_events == 101).any()
    np.testing.assert_array_equal(capped.failed, free.num_events > 100)
    np.testing.assert_array_equal(capped.num_events, np.minimum(free.num_events, 100))
    np.testing.assert_array_equal(capped.states[:, :3], free.states[:, :3])
    last = np.where(capped.failed, np.nan, free.states[:, 3, 0])
    np.testing.assert_array_equal(capped.states[:, 3, 0], last)


def test_bad_values_fail_the_path():
    @jax.jit
    def path(rates, initial, times):
        return gillespie(KEY, lambda x: rates, [[1], [1]], [initial], times)

    def fails(rates=(1.0, 0.0), initial=0.0, times=(1.0, 2.0)):
        result = path(rates, initial, times)
        assert result.failed == np.isnan(result.states[-1, 0])
        return result.failed

    assert not fails() and not fails(rates=(-0.0, -0.0))
    for bad in -1.0, np.nan, np.inf:
        assert fails(rates=(5.0, bad)) and fails(times=(1.0, bad))
    assert fails(times=(2.0, 1.0)) and fails(initial=np.nan) and fails(rates=(1e30, 0.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stoichiometry": [[1, 0]]}, "reactions, species"),
        ({"initial": 0}, "reactions, species"),
        ({"times": []}, "times must be"),
        ({"propensities": lambda x: [1.0, 2.0]}, "one for each row"),
        ({"propensities": lambda x: 1.0}, "one for each row"),
        ({"max_events": -1}, "max_events"),
    ],
)
def test_bad_arguments_are_explained(change, message):
    good = {"propensities": lambda x: x, "stoichiometry": [[1]], "initial": [1], "times": [1]}
    with pytest.raises(ValueError, match=message):
        gillespie(KEY, **good | change)


@pytest.mark.parametrize("kind", ["threefry2x32", "philox4x32", "philox2x32", "rbg"])
def test_every_word_of_a_key_reaches_the_seed(kind):
    size = len(jax.random.key_data(jax.random.key(0, impl=kind)))
    keys = jax.random.wrap_key_data(np.eye(size + 1, size, dtype=np.uint32), impl=kind)
    assert len(np.unique(np.transpose(jax.vmap(seed_from)(keys)), axis=0)) == size + 1


def test_a_draw_depends_on_its_key_alone():
    """With rbg keys, for which JAX's own samplers depend on the batch."""
    keys = jax.random.split(jax.random.key(1, impl="rbg"), 300)
    rates = jnp.tile(jnp.array([2.0, 300.0, 99.0]), 100)
    draw = jax.jit(jax.vmap(lambda key, rate: (queue(key, rate), poisson(key, rate))))
    paths, counts = draw(keys, rates)
    assert_same(jax.tree.map(lambda x: x[::-1], draw(keys[::-1], rates[::-1])), (paths, counts))
    assert_fits(paths.states[1::3, 3, 0], stats.poisson(300 * -np.expm1(-3)))
    assert_fits(counts[2::3], stats.poisson(99))


def test_gillespie_is_the_same_under_every_transformation():
    keys, rates = jax.random.split(KEY, 300), jnp.tile(jnp.array([2.0, 300.0, 30.0]), 100)
    paths = queues(keys, rates)
    assert_same(jax.jit(queue)(keys[100], rates[100]), jax.tree.map(lambda x: x[100], paths))

    # The rates are mapped at one level only, and the keys at both.
    grid = keys.reshape(100, 3)
    nested = jax.jit(jax.vmap(jax.vmap(queue), (0, None)))(grid, rates[:3])
    assert_same(nested.states.reshape(paths.states.shape), paths.states)
    nested = jax.jit(jax.vmap(jax.vmap(queue, (0, None)), (1, 0), 1))(grid, rates[:3])
    assert_same(nested.states.reshape(paths.states.shape), paths.states)

    def in_a_loop(keys, rates):
        def body(carry):
            return carry[0] + 1, jax.vmap(queue)(keys, rates * carry[0]).states

        return lax.while_loop(lambda c: c[0] < 2, body, (1, jnp.zeros_like(paths.states)))[1]

    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "draws"), jax.P("draws")
    sharded = jax.shard_map(in_a_loop, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    assert_same(jax.jit(sharded)(keys, rates), paths.states)


def test_draws_are_constants_to_grad():
    def loss(rate):
        keys = jax.random.split(KEY, 3)
        total = jax.vmap(queue, (0, None))(keys, rate).states.sum() + poisson(KEY, rate)
        return rate * total

    value, gradient = jax.jit(jax.value_and_grad(loss))(8.0)
    assert gradient == value / 8 > 0


def test_a_long_draw_does_not_hold_up_the_batch():
    lengths = jnp.full(200, 10).at[::50].set(1000)
    calls = []

    def step(_, left):
        jax.debug.callback(lambda: calls.append(1))  # once for all the lanes
        return left - 1

    left = _run_in_lanes(lambda left: left > 0, step, 8, [], [], lengths)
    jax.effects_barrier()
    np.testing.assert_array_equal(left, 0)
    assert 1000 <= len(calls) <= lengths.sum() / 8 + 1000
