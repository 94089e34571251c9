"""What a trained network gives."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from tests.amortised.models import DATA, MEAN, assert_draws, exact, trained
from tests.models import FILES, KEY, assert_lowers, assert_same, linear

GAPS = np.where(np.arange(40) % 3 == 1, np.nan, DATA)


@pytest.mark.parametrize("data", [DATA, -DATA, DATA[:10]], ids=["all", "low", "few"])
def test_one_training_serves_any_length(data):
    draws = trained().sample(KEY, data, 4000)
    assert_draws(draws["mu"], *exact(data))
    assert np.all(draws["known"] == 2) and trained().num_simulations == 20_000


def test_one_training_serves_any_gaps():
    rng = np.random.default_rng(0)
    whole = rng.normal(rng.normal(size=(50, 1)), 2, (50, 40))
    data = np.where(rng.random(whole.shape) < 1 / 3, np.nan, whole)
    draws = np.array([trained().sample(KEY, x, 4000)["mu"] for x in data])
    means, sds = np.transpose(list(map(exact, data)))
    # Few simulations have so many gaps, so one data set may be half an sd off. The prior is 2 off.
    assert np.mean(np.abs(draws.mean(axis=1) - means) / sds) < 0.45
    assert np.mean(np.abs(draws.std(axis=1) / sds - 1)) < 0.15


def test_a_short_data_set_is_the_same_however_it_is_given():
    padded = np.r_[DATA[:25], np.full(15, np.nan)]
    forms = padded, np.ma.masked_invalid(padded), list(DATA[:25]), pd.DataFrame({"y": DATA[:25]})
    for data in forms:
        assert_same(trained().sample(KEY, data, 5), trained().sample(KEY, DATA[:25], 5))


def test_the_density_is_normalised_and_is_that_of_the_draws():
    grid = np.linspace(-2, 4, 601)
    masses = 0.01 * np.exp(trained().log_prob({"mu": grid}, DATA))
    assert masses.sum() == pytest.approx(1, abs=1e-3)
    draws = trained().sample(KEY, DATA, 4000)["mu"]
    assert stats.kstest(draws, lambda x: np.interp(x, grid + 0.005, masses.cumsum())).pvalue > 1e-3


def test_it_works_under_jit_and_vmap():
    def mean(trained, data):
        return trained.sample(KEY, data, 100)["mu"].mean()

    both = np.stack([DATA, GAPS])
    found = jax.jit(jax.vmap(mean, (None, 0)))(trained(), both)
    np.testing.assert_allclose(found, [mean(trained(), x) for x in both], atol=1e-4)
    assert_lowers(jax.jit(lambda data: mean(trained(), data)), DATA)


def test_gradients_in_the_data_and_the_parameters_are_the_exact_posteriors():
    mean, sd = exact(GAPS)
    slopes = jax.grad(lambda data: trained().sample(KEY, data, 200)["mu"].mean())(GAPS)
    assert np.all(slopes[np.isnan(GAPS)] == 0)
    assert slopes.sum() == pytest.approx(1 - sd**2, abs=0.25)
    score = jax.vmap(jax.grad(lambda mu: trained().log_prob({"mu": mu}, GAPS)))
    grid = np.float32(mean + sd * np.linspace(-1.5, 1.5, 31))
    assert np.polyfit(grid, score(grid), 1)[0] == pytest.approx(-(sd**-2), rel=0.4)


def test_its_posterior_is_the_usual_one_and_states_its_error(tmp_path):
    posterior, (mean, sd) = trained().posterior(KEY, DATA), exact(DATA)
    assert_draws(posterior.sample(KEY, 4000)["mu"], mean, sd)
    row = posterior.table().loc["mu"]
    # The error holds nine times in ten, and twice the error all but always.
    assert abs(row["50%"] - mean) / 2 < row["error"] < 0.5 * sd and posterior.diagnostics == []
    assert jaxabc.predict(KEY, MEAN, posterior, 3).shape == (3, 40)
    posterior.save(tmp_path / "one")
    for stored in jaxabc.load(tmp_path / "one"), jaxabc.load(tmp_path / "one", MEAN):
        assert stored.table().equals(posterior.table())
        assert stored.log_prob({"mu": mean}) == pytest.approx(stats.norm(0, sd).logpdf(0), abs=0.3)


@pytest.mark.parametrize("data", [DATA + 12, 0.05 * DATA, np.r_[DATA[1:], 60]])
def test_data_that_the_model_cannot_give_warn(data):
    with pytest.warns(jaxabc.ABCWarning, match="unlike all that the network was trained on"):
        assert "outside_training" in [x.code for x in trained().posterior(KEY, data).diagnostics]


@pytest.mark.filterwarnings("ignore::jaxabc.ABCWarning")
def test_the_models_own_data_seldom_warn():
    data = jaxabc.simulate(jax.random.key(5), MEAN, 40).data
    found = [trained().posterior(KEY, x[: 10 + i]).warning for i, x in enumerate(data)]
    assert sum(map(bool, found)) <= 4


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros(41), r"trained for up to \(40,\)"),
        (np.zeros((20, 2)), "Mismatch in the observed data"),
        (np.r_[np.inf, DATA[1:]], "NaN or infinite"),
        (np.full(40, np.nan), "empty, or all NaN"),
    ],
)
def test_data_that_it_cannot_take_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        trained().sample(KEY, data, 1)


def test_traced_data_that_it_cannot_take_give_nan():
    assert np.isnan(jax.jit(trained().sample, static_argnums=2)(KEY, DATA * np.inf, 2)["mu"]).all()
    with pytest.raises(TypeError, match="use sample or log_prob"):
        jax.jit(trained().posterior)(KEY, DATA)


def test_a_file_and_a_pickle_give_the_same_draws(tmp_path):
    trained().save(path := tmp_path / "trained")
    expected = trained().sample(KEY, GAPS, 5)["mu"]
    for stored in jaxabc.load(path), jaxabc.load(path, MEAN), pickle.loads(pickle.dumps(trained())):
        np.testing.assert_allclose(stored.sample(KEY, GAPS, 5)["mu"], expected, atol=1e-5)
        assert "Trained on 20,000 simulations, over the whole prior" in str(stored)
    with pytest.raises(ValueError, match="another prior for mu"):
        jaxabc.load(path, MEAN.replace(prior={"mu": tfd.Normal(0.0, 2.0), "known": 2.0}))


def test_a_stored_network_opens_whole():
    stored = jaxabc.load(FILES / "amortised-v3.npz")
    found = stored.log_prob({"mu": np.array([0.5, 1.2])}, GAPS)
    np.testing.assert_allclose(found, [-0.589, -1.475], atol=0.005)
    # It has only 600 simulations. The stated error holds nine times in ten; twice it is 3.3 sds.
    with warnings.catch_warnings(action="ignore"):
        row = stored.posterior(KEY, GAPS).table().loc["mu"]
    assert abs(row["50%"] - exact(GAPS)[0]) < 2 * row["error"] < 0.5
    assert stored.num_simulations == 600


def test_calibration_takes_it_with_a_simulator_or_a_held_out_table():
    table = jaxabc.simulate(jax.random.key(1), MEAN, 300)
    short = jaxabc.Simulations(table.parameters, table.data[:, :15])
    for model, options in (MEAN, {}), (MEAN.replace(simulator=None), {"simulations": short}):
        found = jaxabc.calibrate(KEY, model, 300, method=trained(), **options)
        assert found.coverage(0.8)["mu"] == pytest.approx(0.8, abs=3.5 * 0.4 / 300**0.5)
    shifted = jaxabc.Simulations(table.parameters, table.data + 0.4)
    assert "too high" in str(jaxabc.calibrate(KEY, MEAN, method=trained(), simulations=shifted))
    with pytest.raises(ValueError, match="other parameters"):
        jaxabc.calibrate(KEY, linear(), method=trained())
    with pytest.raises(TypeError, match="already trained"):
        jaxabc.calibrate(KEY, MEAN, method=trained(), max_simulations=1000)


@pytest.mark.slow
def test_integers_and_bounds():
    def simulate(key, theta):
        return jnp.array([theta["count"], theta["share"]]) + 0.7 * jax.random.normal(key, (2,))

    prior = {"count": tfd.Poisson(2.0), "share": tfd.Uniform(0.0, 1.0)}
    found = jaxabc.amortise(KEY, jaxabc.Model(prior, simulate), max_simulations=5000)
    counts, data = np.arange(12), np.array([0.2, 1.4])
    masses = stats.poisson(2).pmf(counts) * stats.norm(counts, 0.7).pdf(data[0])
    draws = found.sample(KEY, data, 4000)
    shares = np.bincount(np.int32(draws["count"]), minlength=12) / 4000
    np.testing.assert_allclose(shares, masses / masses.sum(), atol=4.5 * 0.5 / 500**0.5)
    share = stats.truncnorm(-2, -0.4 / 0.7, 1.4, 0.7)
    assert_draws(draws["share"], share.mean(), share.std())
    grid = {"count": counts[:, None], "share": (np.arange(200) + 0.5) / 200}
    np.testing.assert_allclose(np.exp(found.log_prob(grid, data)).mean(1), shares, atol=0.04)
    for theta in (0.5, 0.5), (-1, 0.5), (1, 1.5):
        assert found.log_prob(dict(zip(prior, theta, strict=True)), data) == -np.inf
    for absurd in [-1e6, 1e9], [1e9, -1e6]:
        wild = found.sample(KEY, absurd, 500)
        assert all(np.isfinite(prior[name].log_prob(wild[name])).all() for name in prior)


@pytest.mark.slow
def test_two_modes_and_a_constraint():
    def log_prob(theta):
        return jnp.where(theta[1] > -jnp.abs(theta[0]), -jnp.sum(theta**2) / 2, -jnp.inf)

    def simulate(key, theta):
        return jnp.array([jnp.abs(theta[0]), theta[1]]) + 0.3 * jax.random.normal(key, (2,))

    prior = jaxabc.Prior(lambda key: jax.random.normal(key, (2,)), log_prob)
    found = jaxabc.amortise(KEY, jaxabc.Model(prior, simulate), max_simulations=10_000)
    draws, rng = np.array(found.sample(KEY, [1.0, -0.9], 4000)), np.random.default_rng(0)
    truth = rng.normal(np.array([1.0, -0.9]) / 1.09, 0.3 / 1.09**0.5, (100_000, 2))
    truth = truth[truth[:, 1] > -truth[:, 0]]
    assert np.all(draws[:, 1] > -np.abs(draws[:, 0])) and 0.35 < np.mean(draws[:, 0] > 0) < 0.65
    assert_draws(np.c_[np.abs(draws[:, 0]), draws[:, 1]], truth.mean(0), truth.std(0), ess=81)


def test_its_posterior_takes_a_derived_column_and_another_prior(tmp_path):
    posterior = trained().posterior(KEY, DATA).derive(twice=lambda theta: 2 * theta["mu"])
    (mean, sd), prior = exact(DATA), MEAN.prior["mu"]
    assert_draws(posterior.sample(KEY, 4000)["twice"], 2 * mean, 2 * sd)
    # This prior is the old one times a second likelihood, as exact as the first and centred lower.
    product = jaxabc.Prior(
        lambda key: prior.sample(seed=key),
        lambda mu: prior.log_prob(mu) - ((mu - mean + sd) / sd) ** 2 / 2,
    )
    posterior.with_prior(MEAN.prior | {"mu": product}).save(tmp_path / "changed.npz")
    draws = jaxabc.load(tmp_path / "changed.npz").sample(KEY, 4000)
    assert_draws(draws["twice"], 2 * mean - sd, 2**0.5 * sd)
