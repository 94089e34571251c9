"""The posterior of a hierarchy against its closed form, and what can be done with it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from tests.models import FILES, KEY, assert_moments, assert_same, linear
from tests.rows.models import MODEL, NAMES, PRIOR, TABLE, briefly, exact

MEANS, SDS = exact()
LABELS = [*(f"level[{name}]" for name in sorted(NAMES)), "mean", "slope"]
WORTH = 200  # The learned likelihood's error, as a number of independent draws.
LOG_ERROR = 0.15  # For one row. The rows' log likelihoods have an sd of 0.7.


@pytest.fixture(scope="module")
def posterior():
    with briefly():
        return jaxabc.infer(KEY, MODEL, TABLE, max_simulations=60_000)


def test_it_is_the_closed_form_and_within_its_stated_error(posterior):
    assert_moments(posterior, MEANS, SDS, ess=WORTH)
    table = posterior.table()
    assert list(table.index) == LABELS and posterior.groups == sorted(NAMES)
    assert np.all(abs(table["50%"] - MEANS) < 2 * table["error"]) and all(table["error"] < SDS / 3)
    assert all(table["r_hat"] < 1.02) and all(table["ess"] > 1000) and not posterior.num_divergences
    assert 56_000 < posterior.num_simulations <= 60_000
    assert posterior.sample(KEY, 7)["level"].shape == (7, 5)


def test_prints_tables_and_plots_have_the_labels(posterior):
    assert "level[dirk]" in str(posterior) and "0 divergences" in posterior._repr_html_()
    assert list(posterior.to_pandas()) == [*LABELS, "weight"]
    truth = {"level": np.arange(5.0), "slope": -1.0}
    [ax] = jaxabc.plots.marginals(posterior, truth=truth, parameters="level[dirk]").axes
    assert ax.get_xlabel() == "level[dirk]" and ax.lines[-1].get_xdata()[0] == 3
    assert len(jaxabc.plots.marginals(posterior, parameters="level").axes) == 5


def test_the_likelihood_is_the_exact_one_and_has_its_gradient(posterior):
    level = MEANS[TABLE["who"].factorize(sort=True)[0]]
    theta, residuals = {"level": level, "slope": MEANS[-1]}, TABLE["y"] - level
    residuals -= MEANS[-1] * TABLE["x"]
    found = posterior.log_likelihood(theta, TABLE)
    assert np.abs(found - stats.norm.logpdf(residuals)).mean() < LOG_ERROR
    rows = {name: TABLE[name].to_numpy() for name in "xy"}
    gradient = jax.jit(lambda f, theta: jax.grad(lambda x: f(x, rows).sum())(theta))
    slopes = gradient(posterior.log_likelihood, theta | {"slope": np.full(60, MEANS[-1])})
    for name, true in ("level", residuals), ("slope", residuals * TABLE["x"]):
        # A network's slope is rough at any one row, so it is judged over all of them.
        assert np.abs(slopes[name] - true.to_numpy()).mean() < 0.35 * np.abs(true).mean()
    with pytest.raises(ValueError, match="'slope' is missing"):
        posterior.log_likelihood({"level": 1.0}, rows)


@pytest.mark.slow
def test_the_likelihood_serves_in_a_numpyro_model(posterior):
    def pooled():
        level = numpyro.sample("level", dist.Normal(0, 3))
        numpyro.factor("rows", posterior.log_likelihood({"level": level, "slope": -1}, TABLE).sum())

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(pooled), num_warmup=200, num_samples=1000, progress_bar=False
    )
    chain.run(KEY)
    draws, sd = chain.get_samples()["level"], (60 + 1 / 9) ** -0.5
    assert abs(draws.mean() - (TABLE["y"] + TABLE["x"]).sum() * sd**2) < 0.5 * sd
    assert draws.std() == pytest.approx(sd, rel=0.2)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_has_the_groups_and_each_rows_likelihood(posterior):
    import arviz

    data = posterior.to_arviz(1000)
    level = data.posterior["level"].sel(who=TABLE["who"].to_numpy()).to_numpy()
    mean = level + data.posterior["slope"].to_numpy()[..., None] * TABLE["x"].to_numpy()
    true = stats.norm.logpdf(TABLE["y"].to_numpy(), mean)
    assert (
        true.shape == (4, 250, 60)
        and np.abs(data.log_likelihood["outcomes"] - true).mean() < LOG_ERROR
    )
    assert arviz.loo(data, pointwise=True).pareto_k.shape == (60,)
    assert data.observed_data["y"].shape == (60,) and not data.sample_stats["diverging"].any()


def test_predictions_are_for_the_same_groups_or_for_new_ones(posterior):
    again = jaxabc.predict(KEY, MODEL, posterior, 3)
    assert again["y"].shape == (3, 60)
    [ax] = jaxabc.plots.predictive(again, TABLE).axes
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), TABLE["y"], 1e-6)
    signs = MODEL.replace(simulator=lambda *x: {"is high": MODEL.simulator(*x)["y"] > 1})
    assert_same(found := jaxabc.predict(KEY, signs, posterior, 3), again["y"] > 1)
    assert found["is high"].dtype == bool
    rows = pd.DataFrame({"who": ["anna", "zoe", "zoe", "yan"], "x": [0.5, 0, 0, 0]})
    y = jaxabc.predict(KEY, MODEL, posterior, 2000, rows=rows)["y"]
    error = 4.5 / WORTH**0.5
    assert abs(y[:, 0].mean() - MEANS[0] - MEANS[-1] / 2) < 0.15
    assert abs(y[:, 1].mean() - MEANS[5]) < error * 2
    covariance = SDS[5] ** 2 + np.array([[3.25, 2.25, 0], [2.25, 3.25, 0], [0, 0, 3.25]])
    np.testing.assert_allclose(np.cov(y[:, 1:].T), covariance, atol=4.5 * 3.8 * (2 / 2000) ** 0.5)
    with pytest.raises(ValueError, match="'Anna' is new, and looks like the fitted 'anna'"):
        jaxabc.predict(KEY, MODEL, posterior, 1, rows=rows.replace("anna", "Anna"))
    with pytest.raises(TypeError, match="need that RowModel"):
        jaxabc.predict(KEY, linear(1), posterior, 1)


def test_a_file_a_pickle_and_a_transformation_keep_it_whole(posterior, tmp_path):
    posterior.save(path := tmp_path / "fit")
    copies = jaxabc.load(path, MODEL), pickle.loads(pickle.dumps(posterior))
    theta = {"level": jnp.ones(60), "slope": 0.0}
    for copy in *copies, jax.jit(lambda x: x)(posterior):
        pd.testing.assert_frame_equal(copy.table(), posterior.table())
        assert str(copy) == str(posterior)
        assert_same(copy.log_likelihood(theta, TABLE), posterior.log_likelihood(theta, TABLE))
    other = MODEL.replace(prior=PRIOR | {"slope": dist.Normal(1.0, 3.0)})
    with pytest.raises(ValueError, match="another prior for slope"):
        jaxabc.load(path, other)
    for model, table, difference in (other, TABLE, "prior for slope"), (MODEL, TABLE[1:], "table"):
        with pytest.raises(ValueError, match=f"Cannot resume.*another {difference}"):
            jaxabc.infer(KEY, model, table, resume=path)
    with pytest.raises(ValueError, match="no density"):
        posterior.log_prob(posterior.mean())


def test_a_stored_posterior_opens_whole():
    stored = jaxabc.load(FILES / "rows-v3.npz", MODEL)
    table = stored.table()
    assert list(table.index) == LABELS and stored.num_simulations <= 5000
    assert np.all(abs(table["50%"] - MEANS) < 2 * table["error"]) and all(table["error"] < SDS)
    found = stored.log_likelihood({"level": 2.0, "slope": -1.0}, {"x": 0.0, "y": np.array([2, 3])})
    np.testing.assert_allclose(found, stats.norm.logpdf([0, 1]), atol=0.15)


def test_it_takes_derived_columns_and_another_shared_prior(posterior, tmp_path):
    derived = posterior.derive(gap=lambda theta: theta["level"][0] - theta["level"][1])
    changed = derived.with_prior(PRIOR | {"mean": dist.Normal(0.0, 1.0)})
    changed.save(tmp_path / "changed.npz")
    table = (loaded := jaxabc.load(tmp_path / "changed.npz", MODEL)).table()
    assert table.equals(changed.table()) and list(table.index) == ["gap", *LABELS]
    np.testing.assert_allclose(table["mean"]["gap"], table["mean"].iloc[1] - table["mean"].iloc[2])
    # A normal prior adds its precision, and the old one is taken away.
    sd = (SDS[5] ** -2 + 1 - 1 / 9) ** -0.5
    assert abs(table["mean"]["mean"] - MEANS[5] * (sd / SDS[5]) ** 2) < 4.5 * sd / WORTH**0.5
    data = loaded.to_arviz(100, predictions=jaxabc.predict(KEY, MODEL, loaded, 30))
    assert data.posterior_predictive["y"].sizes == {"chain": 1, "draw": 30, "row": 60}
    with pytest.warns(jaxabc.ABCWarning, match="where little was simulated"):
        posterior.with_prior(PRIOR | {"slope": dist.Normal(0.0, 0.05)})
