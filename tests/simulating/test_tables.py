"""Tables of simulations: making and storing them, and inference from them."""

import jax
import numpy as np
import numpyro.distributions as nd
import pandas as pd
import pytest

import jaxabc
from jaxabc import HostSimulator, Simulations
from tests.host_simulators import one_draw
from tests.models import (
    FILES,
    KEY,
    MATRICES,
    UNSCALED,
    Y,
    assert_moments,
    assert_same,
    linear,
    linear_truth,
    normal_prior,
)

RNG = np.random.default_rng(0)
THETA = RNG.normal(size=(20_000, 2))
DATA = THETA @ MATRICES[2].T + RNG.normal(size=THETA.shape)
ALONE = jaxabc.Model(normal_prior(2), None)


def test_rejection_keeps_the_rows_that_a_plain_loop_would():
    result = jaxabc.rejection(
        KEY, ALONE, Y, 0.4, simulations=Simulations(THETA, DATA), distance=UNSCALED
    )
    kept = THETA[np.linalg.norm(DATA - Y, axis=1) <= 0.4]
    np.testing.assert_allclose(np.sort(result.particles, 0), np.sort(kept, 0), atol=1e-6)
    assert np.exp(result.log_evidence) == pytest.approx(len(kept) / 20_000, rel=1e-4)
    assert result.num_simulations == 20_000
    refined = jaxabc.refine(KEY, ALONE, result, method="linear")
    assert_moments(refined, *linear_truth(2, 1e-6)[:2], ess=len(kept) / 2)


def test_frames_are_matched_by_name_and_the_nearest_are_kept(tmp_path):
    parameters = pd.DataFrame({"b": THETA[:, 1], "id": "run", "a": THETA[:, 0]})
    Simulations(parameters, pd.DataFrame(DATA, columns=["u", "v"])[::-1]).save(tmp_path / "table")
    model = jaxabc.Model({"a": nd.Normal(), "b": nd.Normal(), "fixed": 2.0}, None)
    table = jaxabc.load(tmp_path / "table")
    pd.testing.assert_frame_equal(table.parameters, parameters, check_dtype=False)
    for observed in {"v": Y[1], "u": Y[0]}, pd.DataFrame({"v": Y[1:], "u": Y[:1]}):
        result = jaxabc.rejection(KEY, model, observed, simulations=table, num_particles=300)
        distances = np.linalg.norm((DATA - Y) / np.asarray(result.scale), axis=1)
        nearest = np.sort(THETA[np.argsort(distances)[:300], 0])
        np.testing.assert_allclose(np.sort(result.particles["a"]), nearest, atol=1e-6)
    with pytest.raises(ValueError, match=r"lacks \['a', 'b'\]"):
        jaxabc.rejection(KEY, model, Y, simulations=Simulations(THETA, DATA))


@pytest.mark.parametrize("simulator", [None, lambda key, theta: theta], ids=["none", "jax"])
def test_a_table_takes_the_models_summary_and_the_observed_gaps(simulator):
    model = jaxabc.Model(normal_prior(2), simulator, lambda y: y.mean())
    options = {"distance": UNSCALED, "num_particles": 300, "max_simulations": 0}
    for data in DATA, [None, *DATA[1:]]:
        result = jaxabc.rejection(
            KEY, model, [1.0, np.nan], simulations=Simulations(THETA, data), **options
        )
        assert result.threshold == pytest.approx(np.sort(np.abs(DATA[:, 0] - 1))[299], abs=1e-5)
    assert result.num_failed == 1


def test_rejection_goes_on_from_a_table():
    table = Simulations(THETA[:4000], DATA[:4000])
    result = jaxabc.rejection(KEY, linear(), Y, 0.6, simulations=table, distance=UNSCALED)
    mean, sd, evidence = linear_truth(2, 0.6)
    assert len(result.weights) == 1000 and np.isin(result.particles, THETA.astype("f")).any()
    assert_moments(result, mean, sd)
    assert abs(result.log_evidence - np.log(evidence)) < 4.5 / 1000**0.5


@pytest.mark.parametrize(
    ("theta", "cause"),
    [
        (1.3 * THETA, "has another distribution"),
        (THETA @ [[1, 0.6], [0, 0.8]], "have another correlation"),
    ],
)
def test_a_table_that_the_prior_did_not_draw_gets_a_warning(theta, cause):
    with pytest.warns(jaxabc.ABCWarning, match=f"not drawn from this prior: theta.* {cause}"):
        jaxabc.rejection(
            KEY, ALONE, Y, 0.4, simulations=Simulations(theta, DATA), distance=UNSCALED
        )


def test_infer_from_a_table_of_another_distribution_and_further(brief_training):
    theta = 1.5 * THETA[:2000]
    table = Simulations(theta, DATA[:2000] + 0.5 * THETA[:2000] @ MATRICES[2].T)
    with pytest.warns(jaxabc.ABCWarning, match="for the prior as given"):
        alone = jaxabc.infer(KEY, ALONE, Y, simulations=table)
    assert_moments(alone, *linear_truth(2, 1e-6)[:2], ess=2000 / 20)

    calls = []
    model = linear().replace(
        simulator=HostSimulator(
            lambda rng, t, _: calls.append(t) or MATRICES[2] @ t + rng.normal(size=2)
        )
    )
    further = jaxabc.infer(
        KEY, model, Y, simulations=Simulations(THETA[:1500], DATA[:1500]), max_simulations=500
    )
    assert len(calls) == 500 and further.num_simulations == 2000
    assert_moments(further, *linear_truth(2, 1e-6)[:2], ess=2000 / 20)


def test_simulate_draws_from_the_prior_predictive():
    table = jaxabc.simulate(KEY, linear(), 3000)
    noise = table.data - table.parameters @ MATRICES[2].T
    covariance = np.cov(np.hstack([table.parameters, noise]).T)
    assert np.abs(covariance - np.eye(4)).max() < 4.5 * (2 / 3000) ** 0.5
    longer = jaxabc.simulate(KEY, linear(), 4000, resume=table)
    assert_same(longer.data, jaxabc.simulate(KEY, linear(), 4000).data)
    with pytest.raises(ValueError, match="another key or prior"):
        jaxabc.simulate(jax.random.key(1), linear(), 4000, resume=table)


@pytest.mark.parametrize("form", [np.asarray, pd.Series, lambda y: {"y": [*y] * (1 + (y[0] > 0))}])
def test_simulate_keeps_what_it_finished_in_any_form(form, tmp_path):
    calls = []

    def simulate(rng, theta):
        calls.append(theta)
        return form(one_draw(rng, theta)) if len(calls) != 21 else 1 / 0

    model, path = jaxabc.Model(normal_prior(1), HostSimulator(simulate)), tmp_path / "table"
    with pytest.raises(jaxabc.RunError, match="ZeroDivisionError"):
        jaxabc.simulate(KEY, model, 50, checkpoint=path)
    resumed = jaxabc.simulate(KEY, model, 50, checkpoint=path, resume=True)
    assert len(calls) == 51 + 8 and len(resumed) == 50  # Eight recognise the simulator.
    flat = (
        np.hstack(jax.tree.leaves(x.data), dtype=float)
        for x in (jaxabc.load(path), jaxabc.simulate(KEY, model, 50))
    )
    np.testing.assert_array_equal(*flat)


def test_bad_tables():
    with pytest.raises(ValueError, match="same leading axis"):
        Simulations(THETA, DATA[:5])
    with pytest.raises(TypeError, match="no simulator"):
        jaxabc.sample(KEY, ALONE, Y)
    with pytest.raises(TypeError, match=r"Give jaxabc\.Simulations"):
        jaxabc.infer(KEY, ALONE, Y, simulations=(THETA, DATA))
    with pytest.raises(ValueError, match="allows none"):
        jaxabc.infer(KEY, ALONE, Y, simulations=Simulations(THETA * np.inf, DATA))
    with pytest.raises(ValueError, match="Leave the threshold out"):
        jaxabc.rejection(KEY, ALONE, Y, 1e-9, simulations=Simulations(THETA, DATA))


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_table_opens(version):
    table = jaxabc.load(FILES / f"simulations-v{version}.npz")
    assert table.parameters["rate"].tolist() == [0.5, 2.0] and table.data[1] is None
    pd.testing.assert_frame_equal(table.data[0], pd.DataFrame({"y": [1, 3]}, index=[7, 9]))
