"""Naming what the model cannot produce, and fitting without it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import jaxabc
from jaxabc._model.labels import axes_of
from jaxabc._model.observed import Observed
from jaxabc._neural.misfit import misfits
from jaxabc._numerics.layout import Layout
from jaxabc._summaries import features
from tests.models import KEY

WEEK = np.array([1.5, 1.2, 1.1, 1.1, 1.1, 0.55, 0.45])
ROWS = np.random.default_rng(0).normal(size=(400, 280))
A, B = np.random.default_rng(1).normal(size=(2, 140))
OBSERVED = Observed(np.r_[A, B], Layout.of({"a": A, "b": B}))


@pytest.mark.parametrize(
    ("b", "name"),
    [
        (B + 1, "the mean of `b`"),
        (B / 2, "the spread of `b`"),
        (stats.zscore(np.exp(B / 1.5)).clip(max=3.5), "the shape of the distribution of `b`"),
        (0.6 * B + 0.8 * A, "the correlation of `a` and `b`"),
        (B + 3 * (np.tile(WEEK, 20) - 1), "the autocorrelation of `b` at lag 7"),
        (np.where(np.arange(140) == 9, 12, B), "entry `b[9]`"),
    ],
)
def test_a_misfit_is_named(b, name):
    found = misfits(np.vstack([ROWS, np.r_[A, b]]), OBSERVED)
    assert [x.feature.name for x in found] == [name]
    [typed] = features.named(name.replace("`", "").removeprefix("the ").upper(), OBSERVED)
    assert typed.name == name


@pytest.mark.parametrize(("noise", "names"), [(1, []), (0.5, ["the spread of the data"])])
def test_many_parameters_that_fit_the_data_closely_are_no_misfit(noise, names):
    rng = np.random.default_rng(2)
    basis, y = np.linalg.qr(rng.normal(size=(200, 50)))[0], noise * rng.normal(size=200)
    # From a regression's posterior, widened as a proposal is.
    near = (y @ basis + 2 * rng.normal(size=(1000, 50))) @ basis.T + rng.normal(size=(1000, 200))
    found = misfits(np.vstack([near, y]), Observed(y, Layout.of(y)), num_parameters=50)
    assert [x.feature.name for x in found] == names
    assert misfits(np.vstack([near, y]), Observed(y, Layout.of(y)))


def test_a_slow_wander_is_an_autocorrelation():
    b = stats.zscore(lfilter([1], [1, -0.8], B))
    assert (
        "autocorrelation of `b`"
        in misfits(np.vstack([ROWS, np.r_[A, b]]), OBSERVED)[0].feature.name
    )


@pytest.mark.parametrize("draw", ["normal", "standard_cauchy", "poisson"])
def test_the_models_own_data_are_seldom_named(draw):
    rows = getattr(np.random.default_rng(0), draw)(size=(240, 40)).astype(float)
    observed = Observed(rows[0], Layout.of(rows[0]))
    alarms = sum(bool(misfits(np.vstack([rows[40:], own]), observed)) for own in rows[:40])
    assert alarms <= stats.binom.ppf(0.999, 40, 0.02)


def test_an_entry_that_the_model_never_varies_is_named():
    rows = np.vstack([ROWS[:, :10] * (np.arange(10) > 0), np.r_[50, A[:9]]])
    [found] = misfits(rows, Observed(rows[-1], Layout.of(rows[-1])))
    assert f"{found.feature.name} {found.how}" == "entry 0 is 50, where the model always gives 0"


def test_columns_keep_their_labels():
    frame = pd.DataFrame({"cases": A, "deaths": B})
    observed = Observed(frame.values.ravel(), Layout.of(frame.values), axes=(axes_of(frame),))
    [feature] = features.named("the mean of deaths", observed)
    assert feature.places[:2].tolist() == [1, 3]
    with pytest.raises(ValueError, match=r"'mean of death'.*nearest are \['mean of deaths'"):
        features.named("mean of death", observed)


def test_erasing_is_the_same_in_compiled_code():
    chosen = [*features.pooled_features(OBSERVED)][::4] + features.named(
        ["entry a[3]", "correlation of a and b", "spread of a", "shape of distribution of a"],
        OBSERVED,
    )
    rows = ROWS[:3].astype("f")
    for feature in {x.kind: x for x in chosen}.values():
        found = jax.jit(lambda x, own=feature: features.without([own], x, jnp))(rows)
        np.testing.assert_allclose(found, features.without([feature], rows), atol=1e-5)
        assert not np.allclose(found, rows)


@pytest.mark.slow
def test_weekdays_are_named_and_left_out_with_no_new_simulation(tmp_path, brief_training):
    """The model takes the weekdays for noise. Weekly means are normal with a known posterior."""
    calls = []

    def simulate(rng, log_sd):
        calls.append(log_sd)
        return {"cases": 100 + np.exp(log_sd) * rng.normal(size=140)}

    model = jaxabc.Model(nd.Normal(0.0, 0.5), jaxabc.HostSimulator(simulate))
    observed = {"cases": 100 + A + 4 * (np.tile(WEEK, 20) - 1)}
    options = {"max_simulations": 4000, "structure": "series"}
    with pytest.warns(jaxabc.ABCWarning, match="autocorrelation of `cases` at lag 7 is higher"):
        first = jaxabc.infer(KEY, model, observed, **options)
    assert first.diagnostics[0].code == "misfit" and "moves theta from" in first.warning

    name, spent = "the autocorrelation of `cases` at lag 7", len(calls)
    assert f"without={[name]}" in first.warning
    second = jaxabc.infer(KEY, model, observed, resume=first, without=[name], **options)
    assert second.num_simulations == first.num_simulations and len(calls) < spent + 25
    grid, means = np.linspace(-2, 2, 401), A.reshape(20, 7).mean(axis=1)
    mass = stats.norm(0, np.exp(grid)[:, None] / 7**0.5).pdf(means).prod(1) * np.exp(-2 * grid**2)
    mean = np.average(grid, weights=mass)
    sd = np.average((grid - mean) ** 2, weights=mass) ** 0.5
    # It is rough, for most simulations lie near the first. The prior is three times as wide.
    assert abs(second.mean() - mean) < sd < abs(first.mean() - mean) / 3
    assert 0.6 < second.std() / sd < 1.5

    second.save(tmp_path / "posterior")
    stored = jaxabc.load(tmp_path / "posterior")
    assert f"Fitted without {name}" in str(stored)
    np.testing.assert_allclose(
        stored.summary(observed), second.summary({"cases": 100 + A}), atol=0.01
    )


@pytest.mark.slow
def test_a_misfit_that_moves_nothing_is_a_note_unless_it_is_impossible(brief_training):
    def simulate(key, theta):
        noise = jax.random.normal(key, (41,))
        return {"first": 0.0, "level": theta + noise[0], "other": noise[1:]}

    model, observed = jaxabc.Model(nd.Normal(0.0, 3.0), simulate), {"first": 0, "level": 1.0}
    posterior = jaxabc.infer(
        KEY, model, observed | {"other": np.sort(A[:40])}, max_simulations=4000
    )
    assert [x.code for x in posterior.diagnostics] == ["slight_misfit"] and not posterior.warning
    assert "Note: The model cannot produce these data: the autocorrelation" in str(posterior)
    with pytest.warns(jaxabc.ABCWarning, match="is 50, where the model always gives 0"):
        jaxabc.infer(KEY, model, observed | {"first": 50, "other": A[:40]}, max_simulations=4000)
