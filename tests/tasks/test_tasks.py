"""The case studies, against plain versions of their models and against quadrature."""

import random
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxabc
from benchmarks import plain_models
from jaxabc import tasks
from jaxabc.tasks._g_and_k import _gamma
from jaxabc.tasks._two_moons import _sine

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
LEVEL = 1e-3  # of each comparison, shared among its columns
SHAPES = {
    "two_moons": (2,),
    "twisted": (5,),
    "g_and_k": (20, 9),
    "boom_bust": (250,),
    "lotka_volterra": (32, 2),
    "cell": (145,),
}


def make(name):
    """A task with made-up data, which saves compiling its simulator for one draw."""
    return getattr(tasks, name)(observed=np.zeros(SHAPES[name]))


@jax.jit
def simulate_batch(model, keys, theta):
    args = () if model.args is None else (model.args,)
    return jax.vmap(lambda key, theta: model.simulator(key, theta, *args))(keys, theta)


def simulate(model, theta, n):
    batch = jax.tree.map(lambda x: np.full((n, *np.shape(x)), x, float), theta)
    return np.asarray(simulate_batch(model, jax.random.split(KEY, n), batch), float)


def assert_alike(first, second):
    """Each column has one distribution in both samples, and so has their standardised sum."""
    pooled = np.concatenate([first, second]).reshape(len(first) + len(second), -1)
    assert np.isfinite(pooled).all()
    pooled = pooled[:, pooled.std(0) > 0]
    pooled = np.column_stack([pooled, stats.zscore(pooled).sum(1)])
    first, second = np.split(pooled, [len(first)])
    level = LEVEL / (2 * pooled.shape[1])
    assert stats.ks_2samp(first, second, method="asymp").pvalue.min() > level
    assert stats.mannwhitneyu(first, second).pvalue.min() > level


def test_two_moons_simulator():
    rng, n = np.random.default_rng(0), 20_000
    x, y = (simulate(make("two_moons").model, np.array([-0.7, 0.2]), n) - [0.25, 0]).T
    x, y = x + 0.5 / 2**0.5, y - 0.9 / 2**0.5
    polar = np.column_stack([np.arctan2(y, x), np.hypot(x, y)])
    assert_alike(polar, np.c_[rng.uniform(-np.pi / 2, np.pi / 2, n), rng.normal(0.1, 0.01, n)])


@pytest.mark.parametrize("x64", [False, True])
def test_sine_is_exact_to_rounding(x64):
    with jax.enable_x64(x64):
        x = jnp.linspace(-np.pi / 2, np.pi / 2, 1001)
        exact = np.sin(np.asarray(x, float))
        np.testing.assert_allclose(_sine(x), exact, rtol=0, atol=2 * np.finfo(x.dtype).eps)


def test_twisted_simulator():
    theta = np.arange(5.0)
    plain = np.random.default_rng(0).normal(theta, size=(20_000, 5))
    assert_alike(simulate(make("twisted").model, theta, 20_000), plain)


def assert_moments_match(draws, grid, density):
    """The means of the coordinates, their squares and their product, to four standard errors."""
    draws = np.asarray(draws, float)
    weights = density / density.sum()
    centre = [(weights * x).sum() for x in grid]

    def features(x, y):
        x, y = x - centre[0], y - centre[1]
        return x, y, x * x, y * y, x * y

    for drawn, exact in zip(features(*draws.T), features(*grid), strict=True):
        assert abs(drawn.mean() - (weights * exact).sum()) < 4 * stats.sem(drawn)


# The prior's edge cuts the second posterior, and the fold between the moons the third.
@pytest.mark.parametrize("observed", [(0, 0), (-0.6, 0.5), (0.3, -0.2)])
def test_two_moons_reference(observed):
    grid = np.meshgrid(*[np.linspace(-1, 1, 2001)[1::2]] * 2)
    x = observed[0] + np.abs(grid[0] + grid[1]) / 2**0.5 - 0.25
    y = observed[1] - (grid[1] - grid[0]) / 2**0.5
    density = (x > 0) * stats.norm.pdf(np.hypot(x, y), 0.1, 0.01) / np.hypot(x, y)
    assert_moments_match(tasks.two_moons(observed=observed).reference(KEY, 20_000), grid, density)


def test_two_moons_reference_gives_up_on_impossible_data():
    assert np.isnan(tasks.two_moons(observed=[5, 5]).reference(KEY, 3)).all()


@pytest.mark.parametrize("observed", [(10, 0, 0, 0, 0), (0.3, -5, 1, 2, 3)])
def test_twisted_reference(observed):
    first, second = grid = np.meshgrid(*[np.linspace(-20, 20, 801)] * 2)
    prior = -(first**2) / 200 - (second - 0.1 * first**2 + 10) ** 2 / 2
    density = np.exp(prior - (first - observed[0]) ** 2 / 2 - (second - observed[1]) ** 2 / 2)
    draws = tasks.twisted(observed=observed).reference(KEY, 20_000)
    assert_moments_match(draws[:, :2], grid, density)
    rest = np.random.default_rng(0).normal(np.divide(observed[2:], 2), 0.5**0.5, (20_000, 3))
    assert_alike(draws[:, 2:], rest)


def test_g_and_k_matches_sorting():
    locations = np.linspace(-3, 8, 20)
    theta = {"mean_location": 0.0, "locations": locations}
    fast = simulate(make("g_and_k").model, theta, 1000)
    plain = plain_models.g_and_k(np.random.default_rng(0), np.tile(locations, (1000, 1)))
    assert_alike(fast, plain)

    def by_unit(octiles):
        centred = (octiles - locations[:, None]).reshape(-1, 9)
        return np.column_stack([centred, np.diff(centred)])

    assert_alike(by_unit(fast), by_unit(plain))


def test_gamma_series():
    z = np.linspace(-5.5, 5.5, 101)
    np.testing.assert_allclose(_gamma(124, z), stats.gamma(124).isf(stats.norm.sf(z)), rtol=4e-7)


def test_g_and_k_takes_samples():
    samples = np.random.default_rng(0).permuted(np.arange(1, 20_001).reshape(20, 1000), axis=1).T
    octiles = np.array([1, *np.arange(125.5, 900, 125), 1000]) + 1000 * np.arange(20)[:, None]
    np.testing.assert_array_equal(tasks.g_and_k(observed=pd.DataFrame(samples)).observed, octiles)


@pytest.mark.parametrize(
    "values", [(0.4, 50, 0.09, 0.05), (0.95, 79.5, 0.55, 0.9), (0.05, 12, 0.97, 0.5)]
)
def test_boom_bust_matches_numpy(values):
    model, n = make("boom_bust").model, 3000
    theta = dict(zip(("growth_rate", "capacity", "survival", "immigration"), values, strict=True))
    fast = simulate(model, theta, n)
    columns = {name: np.full(n, value) for name, value in theta.items()}
    plain = plain_models.boom_bust(np.random.default_rng(0), **columns)
    summaries = plain_models.boom_bust_summaries(fast)
    assert_alike(summaries, plain_models.boom_bust_summaries(plain))
    assert_alike(fast[:, [0, -1]], plain[:, [0, -1]])
    own = jax.jit(jax.vmap(model.summary))(fast)
    own = np.hstack([own["sizes"], own["differences"], own["ratios"]])
    np.testing.assert_allclose(own, summaries, rtol=1e-3, atol=1e-4)


# At the second the predators die out, and about half of the paths then explode.
@pytest.mark.parametrize(("rates", "n"), [((1, 0.005, 0.6), 150), ((0.25, 0.001, 2), 24)])
def test_lotka_volterra_matches_a_plain_loop(rates, n):
    names = "log_prey_birth", "log_predation", "log_predator_death"
    fast = simulate(make("lotka_volterra").model, dict(zip(names, np.log(rates), strict=True)), 600)
    rng = random.Random(0)
    plain = np.array([plain_models.lotka_volterra(rng, *rates) for _ in range(n)])
    ended = [np.isfinite(paths).all(axis=(1, 2)) for paths in (fast, plain)]
    assert stats.fisher_exact([[x.sum(), (~x).sum()] for x in ended]).pvalue > LEVEL
    assert_alike(fast[ended[0]], plain[ended[1]])


def test_lotka_volterra_summaries():
    counts = np.random.default_rng(0).poisson(5, (32, 2)).cumsum(0).astype(float)
    summaries = make("lotka_volterra").model.summary(jnp.asarray(counts))
    acf = np.transpose([np.correlate(x, x, "full")[31:] / 32 for x in stats.zscore(counts).T])
    expected = {
        "mean": counts.mean(0),
        "log_variance": np.log(counts.var(0, ddof=1) + 1),
        "autocorrelation_1": acf[1],
        "autocorrelation_2": acf[2],
        "cross_correlation": np.corrcoef(counts.T)[0, 1],
    }
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-5), summaries, expected)


# The second freezes within a few images, and the third packs cells against the far walls.
@pytest.mark.parametrize(
    ("motility", "proliferation", "in_corner", "n"),
    [(0.36, 0.001, False, 60), (1.0, 0.2, False, 500), (0.6, 0.03, True, 100)],
)
def test_cell_matches_a_plain_loop(motility, proliferation, in_corner, n):
    corner = [(26 - row, 35 - column) for row in range(10) for column in range(11)]
    model = tasks.cell(observed=np.zeros(145), start=corner if in_corner else None).model
    fast = simulate(model, {"motility": motility, "proliferation": proliferation}, 500)
    rng = random.Random(0)
    plain = [plain_models.cell(rng, motility, proliferation, model.args, 144) for _ in range(n)]
    assert_alike(fast, np.array(plain))


def test_cells_stand_still_or_fail_at_the_edges_of_the_prior():
    run = partial(simulate, make("cell").model, n=500)
    assert (run({"motility": 0, "proliferation": 0}) == [0] * 144 + [110]).all()
    frozen = run({"motility": 0, "proliferation": 1})
    assert (frozen[:, :-1].sum(1) == 110).all() and (frozen[:, -1] == 220).all()
    for bad in -0.5, 1.5, np.nan:
        assert np.isnan(run({"motility": bad, "proliferation": 0.5})).all()


def test_boom_bust_fails_at_impossible_parameters():
    for bad in -1, 1e30, np.nan:
        theta = {"growth_rate": 1, "capacity": bad, "survival": 0.5, "immigration": 1}
        assert np.isnan(simulate(make("boom_bust").model, theta, 3000)).all()


def plain_prior(name, rng, n):
    """Draws, flat and in the order of the sorted names, and their log densities."""
    if name == "twisted":
        z = rng.normal(size=(n, 5))
        draws = np.column_stack([10 * z[:, 0], z[:, 1] + 10 * z[:, 0] ** 2 - 10, z[:, 2:]])
        return draws, stats.norm.logpdf(z).sum(1) - np.log(10)
    if name == "g_and_k":
        mean, z = rng.uniform(-10, 10, (n, 1)), rng.normal(size=(n, 20))
        return np.hstack([mean + z, mean]), stats.norm.logpdf(z).sum(1) - np.log(20)
    low, high = np.transpose(
        {
            "two_moons": [(-1, 1)] * 2,
            "boom_bust": [(10, 80), (0, 1), (0, 1), (0, 1)],
            "lotka_volterra": [(-6, 2)] * 3,
            "cell": [(0, 1)] * 2,
        }[name]
    )
    return rng.uniform(low, high, (n, len(low))), np.full(n, -np.log(high - low).sum())


@pytest.mark.parametrize("name", SHAPES)
def test_prior(name):
    prior = make(name).model.prior
    draws = jax.jit(jax.vmap(prior.sample))(jax.random.split(KEY, 5000))
    unravel = ravel_pytree(jax.tree.map(lambda x: x[0], draws))[1]
    plain, log_density = plain_prior(name, np.random.default_rng(0), 5000)
    assert_alike(np.column_stack(jax.tree.leaves(draws)), plain)
    log_prob = jax.jit(jax.vmap(lambda flat: prior.log_prob(unravel(flat))))
    np.testing.assert_allclose(log_prob(plain), log_density, atol=1e-3)
    if name != "twisted":
        plain[:, -1] += 1.01 * np.ptp(plain[:, -1]) * np.sign(np.arange(5000) % 2 - 0.5)
        assert np.isneginf(log_prob(plain)).all()


@pytest.mark.parametrize("name", SHAPES)
def test_own_data_fit_the_model_and_the_settings(name):
    task = getattr(tasks, name)()
    assert task.observed.shape == SHAPES[name] and np.isfinite(task.observed).all()
    assert jax.tree.structure(task.model) == jax.tree.structure(make(name).model)  # one compilation
    algorithm = jaxabc.sequential(task.model, sampler="olcm", **task.settings)
    jax.eval_shape(algorithm.init, KEY, task.observed)
    if task.reference is None:
        assert np.isfinite(task.model.prior.log_prob(task.true_parameters))
        np.testing.assert_array_equal(getattr(tasks, name)().observed, task.observed)


@pytest.mark.parametrize("name", SHAPES)
def test_users_data(name):
    build, data = getattr(tasks, name), np.random.default_rng(0).integers(0, 9, SHAPES[name])
    for form in data.tolist(), pd.DataFrame(data):
        task = build(observed=form)
        np.testing.assert_array_equal(task.observed, data)
        assert task.true_parameters is None
    with pytest.raises(ValueError, match="observed has shape"):
        build(observed=data[1:])
    with pytest.raises(ValueError, match="missing"):
        build(observed=data * np.nan)
    with pytest.raises(ValueError, match="not an array of numbers"):
        build(observed="data.csv")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_summaries": 144}, "145, 289 or 433"),
        ({"num_summaries": 433, "observed": np.zeros(145)}, "change num_summaries"),
        ({"start": [1, 2]}, "start has shape"),
        ({"start": [[27, 0]]}, "not on the lattice"),
        ({"start": [[0.5, 0]]}, "not on the lattice"),
        ({"start": [[1, 2], [1, 2]]}, "two cells on one site"),
    ],
)
def test_cell_explains_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        tasks.cell(**options)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("x64", "kind"), [(False, "rbg"), (True, "philox4x32")])
def test_lowers_for_accelerators(name, x64, kind):
    with jax.enable_x64(x64):
        model = make(name).model
        keys = jax.random.split(jax.random.key(0, impl=kind), 8)
        theta = jax.eval_shape(jax.vmap(model.prior.sample), keys)
        traced = simulate_batch.trace(model, keys, theta)
        text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in text
    assert ("f64" in text) == x64 and ("f32" in text) != x64
