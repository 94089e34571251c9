"""Other priors, derived columns, a run's simulations, and a guide, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from tests.models import FILES, KEY, RAW_WORTH, UNSCALED, Y, assert_same, linear

PRIOR = {"a": dist.Normal(0.0, 3.0), "b": dist.Uniform(0.0, 2.0), "noise": 0.3}
DATES = pd.date_range("2026-05-01", periods=3, name="day")
OBSERVED = pd.Series([0.5, 1.8, np.nan], DATES, name="level")
ESS = 3000 * RAW_WORTH


def simulate(key, theta):
    means = jnp.array([theta["a"], theta["b"], theta["a"]])
    return means + theta["noise"] * jax.random.normal(key, (3,))


MODEL = jaxabc.Model(PRIOR, simulate)


def exact(prior):
    """The means and sds of a and b, by quadrature."""
    found = []
    for name, y in ("a", 0.5), ("b", 1.8):
        grid = np.linspace(*prior[name].icdf(np.array([1e-5, 1 - 1e-5])), 4001)
        density = np.exp(prior[name].log_prob(grid)) * stats.norm.pdf(y, grid, 0.3)
        mean = np.average(grid, weights=density)
        found.append([mean, np.average((grid - mean) ** 2, weights=density) ** 0.5])
    return np.transpose(found)


def assert_exact(posterior, prior):
    table, (means, sds) = posterior.table().loc[["a", "b"]], exact(prior)
    assert np.all(abs(table[["mean", "sd"]].to_numpy().T - [means, sds]) < 4.5 * sds / ESS**0.5)


@pytest.fixture(scope="module")
def posterior():
    return jaxabc.infer(KEY, MODEL, OBSERVED, max_simulations=3000)


def test_with_prior_gives_the_posterior_and_the_density_under_it(posterior, tmp_path):
    other = PRIOR | {"a": dist.Normal(0.0, 0.25), "b": dist.Uniform(1.0, 1.7)}
    changed = posterior.with_prior(other)
    changed.save(tmp_path / "changed.npz")
    loaded = jaxabc.load(tmp_path / "changed.npz", MODEL)
    table = changed.table()
    assert_exact(changed, other)
    assert loaded.table().equals(table) and 0 < table["error"]["a"] < 0.1
    assert loaded.sample(KEY, 500)["b"].max() < 1.7 and "Under a new prior" in str(loaded)
    a, b = np.meshgrid(np.linspace(-1, 1.4, 60), np.linspace(1.005, 1.695, 70))
    mass = np.exp(loaded.log_prob({"a": a, "b": b})).sum() * (2.4 / 59) * 0.01
    assert abs(mass - 1) < 0.03 and changed.log_prob({"a": 0.2, "b": 1.9}) == -np.inf
    assert_exact(posterior, PRIOR)


@pytest.mark.slow
def test_with_prior_warns_beyond_the_simulations_and_refuses_another_model(posterior):
    with pytest.warns(jaxabc.ABCWarning, match="values that the old one ruled out"):
        posterior.with_prior(PRIOR | {"b": dist.Uniform(0.0, 4.0)})
    with pytest.warns(jaxabc.ABCWarning, match="where little was simulated"):
        far = posterior.with_prior(PRIOR | {"a": dist.Normal(4.0, 0.1)})
    assert [x.code for x in far.diagnostics] == ["prior_beyond_simulations"]
    assert not posterior.diagnostics
    for change in {"noise": 0.4}, {"a": 0.5}, {"b": dist.Poisson(1.0)}:
        with pytest.raises(ValueError, match="fixed or whole"):
            posterior.with_prior(PRIOR | change)
    with pytest.raises(ValueError, match="Give a whole prior"):
        posterior.with_prior({"a": PRIOR["a"]})
    with pytest.raises(ValueError, match="rules out all"):
        posterior.with_prior(PRIOR | {"b": dist.Uniform(3.0, 4.0)})


@pytest.mark.slow
def test_chains_are_reweighted(tmp_path):
    chains = jaxabc.synthetic_likelihood(KEY, MODEL, OBSERVED, max_simulations=400_000)
    other = PRIOR | {"a": dist.Normal(0.0, 0.4)}
    chains.with_prior(other).save(tmp_path / "changed.npz")
    assert_exact(loaded := jaxabc.load(tmp_path / "changed.npz"), other)
    assert abs(loaded.sample(KEY, 4000)["a"].mean() - loaded.mean()["a"]) < 4.5 * 0.24 / 4000**0.5
    heights = loaded.log_prob({"a": np.array([0.32, 0.8]), "b": 1.7})
    assert abs(heights[0] - heights[1] - 2) < 0.6  # The second lies two sds out.
    with pytest.warns(jaxabc.ABCWarning, match="where little was simulated"):
        chains.with_prior(PRIOR | {"a": dist.Normal(2.0, 0.1)})
    with pytest.raises(AttributeError, match="keeps its simulations"):
        _ = chains.simulations


def test_derived_columns_are_everywhere_and_change_nothing_else(posterior, tmp_path):
    derived = posterior.derive(twice=lambda x: 2 * x["a"], high=lambda x: x["twice"] > 1)
    derived.save(tmp_path / "derived.npz")
    copies = jaxabc.load(tmp_path / "derived.npz", MODEL), pickle.loads(pickle.dumps(derived))
    for each in derived, *copies:
        table = each.table()
        np.testing.assert_allclose(table.loc["twice"][:5], 2 * table.loc["a"][:5], rtol=1e-5)
        assert 1.5 < table["error"]["twice"] / table["error"]["a"] < 2.5
        assert abs(table["mean"]["high"] - 0.5) < 4.5 * 0.5 / ESS**0.5
    draws, theta = copies[0].sample(KEY, 5), {"a": 0.4, "b": 1.5}
    np.testing.assert_array_equal(draws["twice"], 2 * draws["a"])
    np.testing.assert_allclose(derived.log_prob(theta), posterior.log_prob(theta), rtol=1e-5)
    np.testing.assert_allclose(
        *(jaxabc.predict(KEY, MODEL, x, 5) for x in (derived, posterior)), 1e-5
    )
    assert list(derived.simulations.parameters) == list(PRIOR) == list(posterior.table().index)
    with pytest.raises(ValueError, match="under a new name"):
        posterior.derive(a=lambda theta: 1)
    with pytest.raises(TypeError, match="Write it with jax"):
        posterior.derive(log=lambda theta: np.log(theta["b"]))


def test_a_result_and_a_prior_without_names_are_derived_from(tmp_path):
    result = jaxabc.load(FILES / "linear-v3.npz")
    result.derive(total=jnp.sum).save(tmp_path / "derived.npz")
    derived = jaxabc.load(tmp_path / "derived.npz", linear())
    np.testing.assert_allclose(derived.mean()["total"], result.mean().sum(), atol=1e-6)
    assert list(derived.table().index) == ["theta[0]", "theta[1]", "total"]
    assert_same(*(jaxabc.predict(KEY, linear(), x, 5) for x in (derived, result)))
    with pytest.raises(TypeError, match=r"refine\(key, model, result\).with_prior"):
        result.with_prior(linear().prior)


def test_its_simulations_pair_parameters_with_their_data(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.npz")
    table = jaxabc.load(tmp_path / "posterior.npz").simulations
    noise = table.data[:, :2] - np.c_[table.parameters["a"], table.parameters["b"]]
    assert len(table) == posterior.num_simulations and np.isnan(table.data[:, 2]).all()
    assert np.all(abs(noise.std(axis=0) / 0.3 - 1) < 4.5 / (2 * len(table)) ** 0.5)
    assert len(jaxabc.load(FILES / "posterior-v2.npz").simulations) > 100


def test_arviz_gets_the_data_the_predictions_and_the_warning(posterior, tmp_path):
    import arviz

    posterior.save(tmp_path / "posterior.npz")
    loaded, predictions = (
        jaxabc.load(tmp_path / "posterior.npz"),
        jaxabc.predict(KEY, MODEL, posterior, 50),
    )
    assert loaded.to_arviz().observed_data["level"].to_series().equals(OBSERVED)
    data = loaded.to_arviz(predictions=predictions)
    np.testing.assert_array_equal(
        data.posterior_predictive["level"].sel(day=DATES[1]), [predictions[:, 1]]
    )
    assert list(data.observed_data) == ["level"] and "warning" not in data.posterior.attrs
    is_old = arviz.__version__.startswith("0.")
    assert (arviz.plot_ppc if is_old else arviz.plot_ppc_dist)(data) is not None

    warned = posterior._changed([jaxabc.Finding("misfit", "No.", "Mend it.")], None)
    assert warned.to_arviz().posterior.attrs["warning"] == "No. Mend it."
    result = jaxabc.load(FILES / "linear-v3.npz")
    with pytest.raises(ValueError, match="Pass them as observed="):
        result.to_arviz(predictions=np.zeros((4, 2)))
    assert (
        result.to_arviz(predictions=np.zeros((4, 2)), observed=Y).observed_data["data"][1] == -0.5
    )


def test_a_guide_moves_the_simulations_and_is_not_counted_as_data(posterior):
    guided = jaxabc.infer(jax.random.key(1), MODEL, OBSERVED, max_simulations=3000, guide=posterior)
    assert_exact(guided, PRIOR)  # Counted twice, the sd of a would be 0.21.
    first, before = (abs(x.simulations.parameters["a"][:300] - 0.5) for x in (guided, posterior))
    assert np.median(first) < 0.5 and np.median(before) > 1.5


@pytest.mark.parametrize(
    "prior, start", [(dist.VonMises(0.0, 0.1), -np.pi), (stats.uniform(0, 2 * np.pi), 0)]
)
def test_an_angle_has_circular_statistics(prior, start):
    def simulate(key, theta):
        return jnp.stack(
            [jnp.cos(theta["angle"]), jnp.sin(theta["angle"])]
        ) + 0.3 * jax.random.normal(key, (2,))

    model = jaxabc.Model({"angle": prior, "other": dist.Normal(9.0, 1.0)}, simulate)
    observed = [np.cos(start + 0.1), np.sin(start + 0.1)]
    result = jaxabc.rejection(KEY, model, observed, 0.2, num_particles=400, distance=UNSCALED)
    angles, table = np.asarray(result.particles["angle"], float), result.table()
    mean, sd = stats.circmean(angles, start + 2 * np.pi, start), stats.circstd(angles)
    assert angles.std() > 2 and abs(mean - start - 0.1) < 0.1
    found = [result.mean()["angle"], result.std()["angle"]], table.loc["angle"][:2]
    np.testing.assert_allclose(found, [[mean, sd]] * 2, rtol=1e-3)
    ends = [result.quantile([0.05, 0.95])["angle"], table.loc["angle"][["5%", "95%"]]]
    assert np.all(abs(np.array(ends) - mean - [-1.645 * sd, 1.645 * sd]) < 0.5 * sd)
    assert abs(result.mean()["other"] - 9) < 0.25 and f"{sd:.3g}" in result._repr_html_()
