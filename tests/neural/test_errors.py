"""The error that `infer` states of its own answer."""

import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc._results.errors import Replicates
from tests.models import KEY, Y, linear, linear_truth

NORMAL = stats.norm.ppf((np.arange(200) + 0.5) / 200)[:, None]


def test_the_errors_of_a_mean_hold_nine_times_in_ten():
    """Each posterior is a standard normal around the mean of its rows, which should be zero."""
    rng, held = np.random.default_rng(0), []
    for rows in rng.normal(size=(300, 16, 4)):
        halves = [np.roll(rows, -start, axis=0)[:8].mean(axis=0) for start in range(0, 16, 4)]
        replicates = Replicates(np.array(halves)[:, None] + NORMAL, 1.0, 0.0)
        error = replicates.errors(rows.mean(axis=0) + NORMAL, np.ones(200))[0]
        held.append(np.abs(rows.mean(axis=0)) < error)
    assert abs(np.mean(held) - 0.9) < 4.5 * (0.09 / 1200) ** 0.5


def test_a_fixed_parameter_has_no_error_and_an_integer_a_small_one():
    values = np.c_[np.full(200, 0.5), np.round(NORMAL + 0.5)]
    others = np.c_[values[:, 0], np.round(NORMAL + 0.48)]
    error, of_width = Replicates(others[None], 1.0, 0.0).errors(values, np.ones(200))
    assert error[0] == of_width[0] == 0 and error[1] < 0.1


def test_the_table_states_an_error_that_holds(tmp_path):
    posterior = jaxabc.infer(KEY, linear(noise=0.2), Y, max_simulations=500)
    assert posterior.diagnostics == []
    table, (mean, sd, _) = posterior.table(), linear_truth(2, 1e-6, noise=0.2)
    assert list(table) == ["mean", "sd", "5%", "50%", "95%", "error", "width_error"]
    np.testing.assert_allclose(table["mean"], posterior.mean(), rtol=1e-5)
    # What is stated is 1.8 standard errors.
    assert np.all(np.abs(table["50%"] - mean) < 2.5 * table["error"])
    assert np.all(np.abs(table["sd"] / sd - 1) < 2.5 * table["width_error"])
    assert np.all(table["error"] < sd / 2)
    posterior.save(tmp_path / "posterior")
    assert jaxabc.load(tmp_path / "posterior").table().equals(table)


@pytest.mark.slow
def test_too_few_simulations_get_a_warning_that_more_would_help():
    rng = np.random.default_rng(0)
    model = jaxabc.Model(
        linear().prior,
        jaxabc.HostSimulator(lambda rng, theta: rng.normal(size=20) + 2 * np.resize(theta, 20)),
    )
    with pytest.warns(jaxabc.ABCWarning, match="times as many simulations would help"):
        posterior = jaxabc.infer(KEY, model, rng.normal(size=20), max_simulations=200)
    table = posterior.table()
    assert (table["error"] / table["sd"]).max() > 0.45 or table["width_error"].max() > 0.5
