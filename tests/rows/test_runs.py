"""Other outcomes, simulators and hardware, and runs that are cut short."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from tests.models import (
    KEY,
    assert_lowers_for_accelerators,
    assert_moments,
    assert_same,
    assert_spread,
    compiled_calls,
)
from tests.rows.models import MODEL, TABLE, briefly, exact

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _brief():
    with briefly():
        yield


def test_censored_counted_and_missing_outcomes_and_a_row_that_cannot_be():
    def one_row(key, theta, row):
        counting, waiting = jax.random.split(key)
        rate = theta * jnp.array([1.0, 2.0])[row["arm"]]
        time = jnp.minimum(jax.random.exponential(waiting) / rate, row["end"])
        return {"time": time, "visits": jax.random.poisson(counting, rate)}

    rng, grid = np.random.default_rng(0), np.linspace(0.01, 5, 2000)[:, None]
    factor, end = rng.choice([1.0, 2.0], 40), rng.uniform(0.2, 1, 40)
    time, visits = np.minimum(rng.exponential(1 / (2 * factor)), end), rng.poisson(2 * factor)
    table = pd.DataFrame({"arm": np.where(factor > 1, "high", "control"), "end": end, "time": time})
    table["visits"] = np.where(np.arange(40) < 10, np.nan, visits)
    table.loc[0, "time"] = 50.0
    rates = grid * factor
    of_times = np.where(time < end, np.log(rates), 0) - rates * time
    log_density = of_times[:, 1:].sum(1) + stats.poisson.logpmf(visits, rates)[:, 10:].sum(1)
    weights = np.exp(log_density - log_density.max()) * stats.lognorm.pdf(grid[:, 0], 1)
    mean = np.average(grid[:, 0], weights=weights)
    sd = np.average((grid[:, 0] - mean) ** 2, weights=weights) ** 0.5
    model = jaxabc.RowModel(dist.LogNormal(0.0, 1.0), one_row, ["arm", "end"])
    posterior = jaxabc.infer(KEY, model, table[1:], max_simulations=60_000)
    assert_moments(posterior, mean, sd, ess=100)
    assert "arm is 0 for control, 1 for high" in str(posterior)
    with pytest.warns(jaxabc.ABCWarning, match=r"can hardly produce row 0 \(.*time = 50"):
        jaxabc.infer(KEY, model, table, max_simulations=60_000)


@pytest.mark.filterwarnings("ignore:.% of the sampler's steps diverged")  # At the bound.
def test_an_outcome_that_a_parameter_bounds_in_float64_and_for_an_accelerator(float64, accelerator):
    y = np.random.default_rng(0).uniform(0, 3, 50)
    model = jaxabc.RowModel(
        {"top": dist.Uniform(1.0, 6.0)}, lambda key, x, _: {"y": x["top"] * jax.random.uniform(key)}
    )

    def run():
        with briefly(1000):
            posterior = jaxabc.infer(KEY, model, {"y": y}, max_simulations=60_000)
        exact = stats.pareto(49, scale=y.max())
        assert_moments(posterior, exact.mean(), exact.std(), ess=100)

    assert {"_stride", "_trained", "_with_gradient"} <= assert_lowers_for_accelerators(run)


def on_host(calls, stop=np.inf):
    def rows(rng, theta, covariates):
        calls.append(len(covariates["x"]))
        if sum(calls) > stop:
            raise KeyboardInterrupt
        return {"y": rng.normal(theta["level"] + theta["slope"] * covariates["x"])}

    return MODEL.replace(simulator=jaxabc.HostSimulator(rows, vectorised=True))


def test_an_interrupted_run_on_the_host_resumes_to_the_same_posterior(tmp_path):
    options, path, calls = {"max_simulations": 60_000}, tmp_path / "run", []
    whole = jaxabc.infer(KEY, on_host(calls), TABLE, **options)
    assert_moments(whole, *exact(), ess=200)
    assert sum(calls) == whole.num_simulations <= 60_000
    with pytest.raises(KeyboardInterrupt):
        jaxabc.infer(KEY, on_host(calls := [], 3000), TABLE, checkpoint=path, **options)
    with pytest.raises(ValueError, match="an unfinished run of infer"):
        jaxabc.load(path)
    with pytest.warns(jaxabc.ABCWarning, match="The posterior is rough"):
        part = jaxabc.infer(
            KEY, on_host(calls, 30_000), TABLE, checkpoint=path, resume=True, **options
        )
    assert part.stop_reason == jaxabc.StopReason.INTERRUPTED and part.table()["error"].isna().all()
    assert_same(
        jaxabc.infer(KEY, on_host(calls), TABLE, resume=path, **options).particles, whole.particles
    )
    assert (
        sum(calls) < 60_000 + 2 * 600
    )  # The calls that were cut short, and a few to recognise it.
    other = jaxabc.HostSimulator(lambda rng, x, _: {"y": rng.normal(x["level"])}, vectorised=True)
    with pytest.raises(ValueError, match="another simulator"):
        jaxabc.infer(KEY, MODEL.replace(simulator=other), TABLE, resume=whole, **options)


def test_a_mesh_spreads_the_rows_and_a_larger_budget_goes_on():
    mesh, reports = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2]), []
    with compiled_calls() as calls:
        first = jaxabc.infer(KEY, MODEL, TABLE, max_simulations=30_000, mesh=mesh)
    assert_spread(calls["simulate_batch"], 2)
    more = jaxabc.infer(
        KEY, MODEL, TABLE, max_simulations=60_000, resume=first, progress=reports.append
    )
    assert_moments(more, *exact(), ess=81)
    assert first.num_simulations < reports[0].num_simulations < more.num_simulations <= 60_000
