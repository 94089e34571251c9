"""`impute` against closed forms and quadrature."""

import dataclasses
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from jaxabc._results.roles import Roles
from jaxabc._results.statistics import Weighted
from tests.models import KEY, assert_lowers_for_accelerators, assert_same, normal_prior

DAYS, READ = 16, np.array([0, 1, 2, 3, 4, 7, 8, 9, 10, 11])
READINGS = np.array([1.9, 2.6, 1.2, 0.4, 0.9, 2.8, 3.3, 2.1, 3.0, 3.6])
OBSERVED = {"state": np.nan, "reading": pd.Series(READINGS, READ).reindex(range(DAYS)).to_numpy()}
WORTH = 300  # The networks' error, as a number of independent draws.


@dataclasses.dataclass(repr=False)
class Exact(Weighted):
    """A posterior with no error of its own."""

    particles: np.ndarray
    diagnostics, _roles, _notes, _derived = (), Roles(), list, None

    @property
    def weights(self):
        return np.full(len(self.particles), 1 / len(self.particles), np.float32)


def normal_draws(mean, sd):
    return Exact(stats.norm.ppf((np.arange(2000) + 0.5) / 2000, mean, sd)[:, None].astype("f"))


def wandering(key, theta, days=DAYS):
    steps, noise = jax.random.normal(key, (2, days))
    state = 2 * theta[0] + 0.4 * jnp.cumsum(steps) + 0.2 * theta[0] * jnp.arange(days)
    return {"state": state, "reading": state + 0.7 * noise}


def given_the_readings():
    """The mean and covariance of the parameter, the states and the readings."""
    days, size = np.arange(DAYS), 1 + 2 * DAYS
    states = np.c_[2 + 0.2 * days, 0.4 * np.tri(DAYS), np.zeros((DAYS, DAYS))]
    root = np.vstack([np.eye(1, size), states, states + 0.7 * np.eye(DAYS, size, 1 + DAYS)])
    joint, seen = root @ root.T, 1 + DAYS + READ
    gain = joint[:, seen] @ np.linalg.inv(joint[np.ix_(seen, seen)])
    return gain @ READINGS, joint - gain @ joint[seen]


MEAN, COVARIANCE = given_the_readings()
MODEL = jaxabc.Model(normal_prior(1), wandering)
POSTERIOR = normal_draws(MEAN[0], COVARIANCE[0, 0] ** 0.5)


def assert_joint(filled, worth=WORTH):
    missing = np.setdiff1d(np.arange(2 * DAYS), DAYS + READ)
    draws, places = np.hstack([filled["state"], filled["reading"]])[:, missing], 1 + missing
    # Each day by itself, each change from the day before, and the total.
    eye = np.eye(len(missing))
    contrasts = np.vstack([eye, np.diff(eye, axis=0), eye.sum(axis=0)])
    sds = np.sqrt(np.diag(contrasts @ COVARIANCE[np.ix_(places, places)] @ contrasts.T))
    scaled = (draws - MEAN[places]) @ contrasts.T / sds
    assert abs(scaled.mean(axis=0)).max() < 4.5 / worth**0.5
    assert abs(scaled.std(axis=0) - 1).max() < 4.5 / (2 * worth) ** 0.5


def quickly(observed=OBSERVED, **options):
    return jaxabc.impute(KEY, MODEL, POSTERIOR, observed, 2000, max_simulations=2000, **options)


def test_states_gaps_and_forecasts_have_the_exact_joint_distribution():
    assert_joint(filled := quickly())
    assert np.all(filled["reading"][:, READ] == READINGS.astype("f"))


@pytest.mark.slow
@pytest.mark.usefixtures("brief_training")
def test_a_fit_of_the_first_days_serves_a_longer_model():
    short = MODEL.replace(simulator=lambda key, theta: wandering(key, theta, 12)["reading"])
    posterior = jaxabc.infer(KEY, short, OBSERVED["reading"][:12], max_simulations=4000)
    derived = posterior.derive(slope=lambda theta: 0.2 * theta[0])
    assert_joint(jaxabc.impute(KEY, MODEL, derived, OBSERVED, 2000, max_simulations=2000), 200)


@pytest.mark.slow
def test_it_works_in_float64(float64):
    assert_joint(filled := quickly())
    assert filled["state"].dtype == np.float64


@pytest.mark.slow
def test_its_compiled_parts_lower_for_accelerators():
    assert {"_filled", "_cases", "_trained"} <= assert_lowers_for_accelerators(quickly)


@pytest.mark.slow
def test_a_state_that_shows_only_in_the_spread():
    def simulate(key, theta):
        noise = jax.random.normal(key, (21,))
        scale = jnp.exp(theta[0] + noise[0])
        return {"scale": scale, "returns": scale * noise[1:]}

    returns, grid = 2.5 * stats.norm.rvs(size=20, random_state=1), np.linspace(-3, 3, 2001)
    density = stats.norm.pdf(grid) * stats.norm.pdf(returns[:, None], 0, np.exp(grid)).prod(axis=0)
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    model, observed = MODEL.replace(simulator=simulate), {"scale": np.nan, "returns": returns}
    logs = np.log(jaxabc.impute(KEY, model, Exact(np.zeros((1, 1), "f")), observed, 2000)["scale"])
    worth = WORTH / 3  # A single number is learned less well than a series.
    assert abs(logs.mean() - mean) < 4.5 * sd / worth**0.5
    assert abs(logs.std() / sd - 1) < 4.5 / (2 * worth) ** 0.5


@pytest.mark.slow
def test_the_day_on_which_a_series_of_counts_changes():
    days, possible = np.arange(60), np.arange(5, 55)

    def simulate(key, theta):
        choosing, counting = jax.random.split(key)
        day = jax.random.choice(choosing, possible)
        return {"day": day, "counts": jax.random.poisson(counting, jnp.where(days < day, 3, 1.2))}

    means = np.where(days < possible[:, None], 3, 1.2)
    model = MODEL.replace(simulator=simulate)
    for seed in range(2):
        counts = stats.poisson.rvs(means[8 + 11 * seed], random_state=seed)
        chances = stats.poisson.pmf(counts, means).prod(axis=1)
        exact = stats.rv_discrete(values=(possible, chances / chances.sum()))
        observed = {"day": np.nan, "counts": counts}
        drawn = jaxabc.impute(KEY, model, POSTERIOR, observed, 2000)["day"]
        # Kolmogorov's bound, as for 100 exact draws.
        assert np.abs(np.mean(drawn[:, None] <= possible, axis=0) - exact.cdf(possible)).max() < 0.2
    with pytest.warns(jaxabc.ABCWarning, match="draws of day may be an sd off"):
        jaxabc.impute(KEY, model, POSTERIOR, observed, 2000, max_simulations=3000)


def test_a_host_simulators_counts_keep_their_rules_and_its_work_is_kept(tmp_path):
    dates, calls = pd.date_range("2026-03-01", periods=14), []

    def hatching(rng, theta):
        calls.append(theta)
        hatched = np.cumsum(rng.multinomial(60, np.full(15, 1 / 15))[:14])
        return pd.DataFrame({"hatched": hatched, "eggs": 60 - hatched}, dates)

    counted = pd.DataFrame({"Eggs": np.nan, "Hatched": {dates[3]: 20, dates[8]: 32}}, dates)
    model, path = MODEL.replace(simulator=jaxabc.HostSimulator(hatching)), tmp_path / "kept.npz"
    options = {"max_simulations": 2000, "checkpoint": path, "resume": True}
    filled = jaxabc.impute(KEY, model, POSTERIOR, counted[::-1], 2000, **options)
    hatched = filled[..., 0]
    assert filled.dtype.kind == "i" and np.all(filled.sum(axis=2) == 60) and len(calls) == 2000
    assert np.all(np.diff(hatched) >= 0) and np.all(hatched[:, [3, 8]] == [20, 32])
    for day, start, eggs, share in (1, 0, 20, 2 / 4), (6, 20, 12, 3 / 5), (11, 32, 28, 3 / 6):
        scaled = (hatched[:, day] - start - eggs * share) / stats.binom.std(eggs, share)
        assert abs(scaled.mean()) < 0.45 and abs(scaled.std() - 1) < 0.32  # As from 100 draws.
    assert_same(jaxabc.impute(KEY, model, POSTERIOR, counted, 2000, **options), filled)
    assert len(calls) < 2020


@pytest.mark.slow
def test_it_warns_of_data_unlike_the_simulations():
    zigzag = OBSERVED["reading"] + 1.6 * (-1) ** np.arange(DAYS)
    for readings in zigzag, np.where(np.arange(DAYS) == 9, 40, OBSERVED["reading"]):
        with pytest.warns(jaxabc.ABCWarning, match=r"unlike what the model simulates.*reading\["):
            quickly(OBSERVED | {"reading": readings})


@pytest.mark.slow
def test_it_warns_of_networks_that_are_too_sure_or_disagree(monkeypatch):
    biases = iter([0, 0, 1.5, 1.5])

    def trained(key, untrained, *_):
        matrix, bias = untrained.perceptron.output
        bias = bias + np.repeat([0, next(biases), -2], len(bias) // 3).astype(bias.dtype)
        return untrained._replace(perceptron=untrained.perceptron._replace(output=(matrix, bias)))

    monkeypatch.setattr("jaxabc._imputing.learning._trained", trained)
    with pytest.warns(jaxabc.ABCWarning, match="held in only .* two halves of the simulations"):
        quickly()


@pytest.mark.slow
def test_it_warns_of_few_simulations_and_of_failures():
    def failing(key, theta):
        return jnp.where(theta[0] > MEAN[0], jnp.nan, wandering(key, theta)["reading"])

    model = MODEL.replace(simulator=failing)
    with pytest.warns(
        jaxabc.ABCWarning, match="may be half an sd off .* of 400 simulations failed"
    ):
        jaxabc.impute(KEY, model, POSTERIOR, OBSERVED["reading"], 10, max_simulations=400)


def test_bad_input_is_refused_before_any_simulation_is_spent():
    with pytest.raises(ValueError, match="must have NaN for each entry to draw"):
        quickly({"state": np.zeros(DAYS), "reading": np.zeros(DAYS)})
    with pytest.raises(ValueError, match=r"found shape \(10,\), expected shape \(16,\)"):
        quickly(OBSERVED | {"reading": READINGS})
    frame = pd.DataFrame(OBSERVED)
    with pytest.raises(ValueError, match=r"found shape \(10,\), expected shape \(16,\)"):
        quickly(frame[:10])
    with pytest.raises(ValueError, match="wrong separator"):
        quickly(pd.read_csv(io.StringIO(frame.rename_axis("day").to_csv(sep=";")), index_col=0))
    with pytest.raises(ValueError, match="at most 5,000"):
        wide = MODEL.replace(simulator=lambda key, theta: wandering(key, theta, 3000))
        jaxabc.impute(KEY, wide, POSTERIOR, OBSERVED, 10)
    with pytest.raises(TypeError, match="order of the arguments"):
        jaxabc.impute(KEY, MODEL, OBSERVED, POSTERIOR, 10)


def test_simulations_that_cannot_be_learned_from_are_in_the_error():
    failing = MODEL.replace(simulator=lambda key, theta: jnp.log(jax.random.normal(key, (DAYS,))))
    with pytest.raises(jaxabc.RunError, match="0 of 300 simulations are free of NaN") as caught:
        jaxabc.impute(KEY, failing, POSTERIOR, OBSERVED["reading"], 10, max_simulations=300)
    assert len(caught.value.result) == 300
