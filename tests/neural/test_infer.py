"""`infer` against closed forms, and the posterior that it returns."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats

import jaxabc
from jaxabc._compiling import portable
from tests.models import (
    FILES,
    KEY,
    RAW_WORTH,
    WORTH,
    Y,
    assert_lowers_for_accelerators,
    assert_moments,
    assert_same,
    assert_spread,
    compiled_calls,
    linear,
    linear_truth,
)

PRIOR = {"mu": nd.Normal(0.0, 100.0), "sigma": nd.LogNormal(0.0, 2.0)}
SAMPLE = np.random.default_rng(1).normal(7, 0.5, 50)
NORMAL = jaxabc.Model(PRIOR, lambda key, t: t["mu"] + t["sigma"] * jax.random.normal(key, (50,)))
GRID = dict(
    zip(PRIOR, np.meshgrid(np.linspace(6.5, 7.6, 111), np.linspace(0.25, 0.85, 121)), strict=True)
)
CELL = 0.01 * 0.005
# For 4,000 simulations, of which the first rounds only find the posterior under this vague prior.
RAW_ESS = 2000 * RAW_WORTH


@functools.cache
def from_raw_draws():
    return jaxabc.infer(KEY, NORMAL, SAMPLE, max_simulations=4000)


def exact_on_the_grid():
    mu, sigma = GRID.values()
    log_density = stats.norm(mu[..., None], sigma[..., None]).logpdf(SAMPLE).sum(-1)
    mass = np.exp(log_density) * stats.norm(0, 100).pdf(mu) * stats.lognorm(2).pdf(sigma)
    mass /= mass.sum()
    means = np.array([np.sum(mass * x) for x in GRID.values()])
    return mass, means, np.sqrt([np.sum(mass * x**2) for x in GRID.values()] - means**2)


def test_raw_draws_under_a_vague_prior():
    posterior, (_, mean, sd) = from_raw_draws(), exact_on_the_grid()
    assert_moments(posterior, mean, sd, ess=RAW_ESS)
    assert posterior.num_simulations == 4000 and "4,000 simulations" in str(posterior)
    draws = posterior.sample(KEY, 4000)
    assert abs(draws["mu"].mean() - posterior.mean()["mu"]) < 4.5 * sd[0] / 2000**0.5


def test_log_prob_is_a_normalised_density_in_the_priors_own_space():
    posterior, (mass, _, _) = from_raw_draws(), exact_on_the_grid()
    found = CELL * np.exp(posterior.log_prob(GRID))
    assert abs(found.sum() - 1) < 4.5 / 4000**0.5  # The normaliser is an importance estimate.
    assert np.abs(found - mass).sum() / 2 < 2 / RAW_ESS**0.5
    assert posterior.log_prob({"mu": 7, "sigma": -1}) == -np.inf


def test_exports_plots_and_predictions():
    posterior = from_raw_draws()
    frame = posterior.to_pandas()
    np.testing.assert_allclose(frame["weight"] @ frame["mu"], posterior.mean()["mu"], rtol=1e-5)
    assert abs(posterior.to_arviz().posterior["mu"].mean() - posterior.mean()["mu"]) < 0.01
    assert len(jaxabc.plots.corner(posterior).axes) == 3
    assert abs(jaxabc.predict(KEY, NORMAL, posterior, 4000).mean() - SAMPLE.mean()) < 0.05


@pytest.mark.slow
def test_the_learned_summary_serves_the_papers_samplers():
    prior = {"mu": nd.Normal(7.0, 0.3), "sigma": nd.LogNormal(-0.7, 0.3)}
    model = NORMAL.replace(prior=prior, summary=from_raw_draws().summary)
    result = jaxabc.sample(KEY, model, SAMPLE, sampler="olcm", max_simulations=30_000)
    assert result.std()["mu"] < 0.1 and abs(result.mean()["mu"] - SAMPLE.mean()) < 0.03


def test_a_file_keeps_the_posterior_and_its_summary(tmp_path):
    posterior, theta = from_raw_draws(), {"mu": 7.1, "sigma": 0.5}
    posterior.save(tmp_path / "posterior")
    alone, whole = jaxabc.load(tmp_path / "posterior"), jaxabc.load(tmp_path / "posterior", NORMAL)
    assert str(alone) == str(whole) == str(posterior)
    np.testing.assert_array_equal(alone.summary(SAMPLE), posterior.summary(SAMPLE))
    for each in alone, whole:
        np.testing.assert_allclose(each.log_prob(theta), posterior.log_prob(theta), rtol=1e-4)
    assert abs(alone.sample(KEY, 4000)["mu"].mean() - posterior.mean()["mu"]) < 0.01


def test_a_file_opens_when_jax_cannot_read_its_prior(tmp_path, monkeypatch):
    posterior, theta = from_raw_draws(), {"mu": 7.1, "sigma": 0.5}
    monkeypatch.setattr(portable, "to_bytes", lambda *_: [np.zeros(99, np.uint8)])
    posterior.save(tmp_path / "posterior")
    alone, whole = jaxabc.load(tmp_path / "posterior"), jaxabc.load(tmp_path / "posterior", NORMAL)
    assert abs(alone.sample(KEY, 4000)["mu"].mean() - posterior.mean()["mu"]) < 0.01
    assert whole.log_prob(theta) == posterior.log_prob(theta)
    with pytest.raises(ValueError, match=r"load\(path, model\)"):
        alone.log_prob(theta)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.slow
def test_a_stored_file_opens_and_resumes(version, brief_training):
    path = FILES / f"posterior-v{version}.npz"
    stored, (mass, mean, sd) = jaxabc.load(path, NORMAL), exact_on_the_grid()
    assert_moments(stored, mean, sd, ess=1000 * RAW_WORTH)
    assert (
        np.abs(CELL * np.exp(stored.log_prob(GRID)) - mass).sum() / 2
        < 2 / (1000 * RAW_WORTH) ** 0.5
    )
    assert np.abs(stored.summary(SAMPLE)).max() < 3 < np.abs(stored.summary(SAMPLE + 1)).max()
    further = jaxabc.infer(KEY, NORMAL, SAMPLE, max_simulations=4000, resume=path)
    assert_moments(further, mean, sd, ess=RAW_ESS)


@pytest.mark.slow
def test_an_embedding_is_trained_and_stored(tmp_path, brief_training):
    """Only the product of two far entries tells of θ, and no built-in statistic has that."""

    def simulate(key, theta):
        noise = jax.random.normal(key, (30,))
        sign = jnp.sign(noise[3])
        return noise.at[3].set(sign).at[25].set(sign * (theta[0] + 0.3 * noise[25]))

    class Product(eqx.Module):
        weights: jax.Array

        def __call__(self, y):
            return y[3] * (self.weights @ y)

    model = jaxabc.Model(nd.Normal(jnp.zeros(1), 1.0), simulate)
    observed = simulate(KEY, jnp.array([0.8]))
    embedding = Product(0.05 * jax.random.normal(KEY, (2, 30)))
    posterior = jaxabc.infer(KEY, model, observed, max_simulations=2000, embedding=embedding)
    mean, sd = observed[3] * observed[25] / 1.09, (0.09 / 1.09) ** 0.5
    assert_moments(posterior, np.array([mean]), np.array([sd]), ess=2000 * RAW_WORTH)
    posterior.save(tmp_path / "posterior")
    stored = jaxabc.load(tmp_path / "posterior").summary(observed)
    np.testing.assert_allclose(stored, posterior.summary(observed), atol=1e-4)
    with pytest.raises(ValueError, match="without a batch axis"):
        jaxabc.infer(KEY, model, observed, embedding=lambda y: y @ jnp.ones((3, 3)))


def test_the_smallest_budget():
    posterior = jaxabc.infer(KEY, linear(noise=0.2), Y, max_simulations=500)
    assert_moments(posterior, *linear_truth(2, 1e-6, noise=0.2)[:2], ess=500 * WORTH)


def test_failures_cut_the_posterior():
    model, rounds = linear(noise=0.5, fails_above=1.0), []
    posterior = jaxabc.infer(KEY, model, Y, max_simulations=2000, progress=rounds.append)
    (tried, failed), chance = rounds[0], stats.norm.sf(1)
    assert abs(failed - chance * tried) < 4.5 * (chance * tried) ** 0.5
    mean, sd, _ = linear_truth(2, 1e-6, noise=0.5)
    cut = stats.truncnorm(-np.inf, (1 - mean[0]) / sd[0], mean[0], sd[0])
    assert abs(posterior.mean()[0] - cut.mean()) < 4.5 * cut.std() / (2000 * RAW_WORTH) ** 0.5
    assert "failed" in str(posterior)
    with pytest.raises(jaxabc.RunError, match="Almost all"):
        jaxabc.infer(KEY, linear(fails_above=-99.0), Y, max_simulations=500)


@pytest.mark.slow
def test_two_modes_and_an_integer(compilations):
    def simulate(key, theta):
        noise = jax.random.normal(key, (2,))
        return jnp.array([theta["x"] ** 2 + 0.1 * noise[0], theta["n"] + noise[1]])

    model = jaxabc.Model({"n": nd.DiscreteUniform(0, 3), "x": nd.Uniform(-2.0, 2.0)}, simulate)
    posterior = jaxabc.infer(KEY, model, [1.0, 0.0], max_simulations=2000)
    assert compilations.count("jit(_weigh)") == 1  # The rounds and the result share it.
    error, chances = 4.5 * 0.5 / (2000 * RAW_WORTH) ** 0.5, stats.norm.pdf(range(4))
    found = posterior.particles
    assert abs(posterior.weights @ (found["x"] > 0) - 0.5) < error
    assert abs(posterior.weights @ (found["n"] == 0) - chances[0] / chances.sum()) < error
    assert posterior.weights @ (np.abs(np.abs(found["x"]) - 1) < 0.2) > 0.98


@pytest.mark.slow
def test_narrow_modes_far_apart():
    """Each is 10,000 times narrower than the gap between them."""
    model = jaxabc.Model(
        linear().prior,
        lambda key, t: jnp.array([t[0] ** 2, t[1]]) + 4e-4 * jax.random.normal(key, (2,)),
    )
    posterior = jaxabc.infer(KEY, model, [1.0, 0.5], max_simulations=8000)
    x, error = np.asarray(posterior.particles[:, 0], float), 4.5 / (2000 * RAW_WORTH) ** 0.5
    assert abs(posterior.weights @ (x > 0) - 0.5) < error / 2
    assert abs(np.sqrt(posterior.weights @ (np.abs(x) - 1) ** 2) / 2e-4 - 1) < error


@pytest.mark.slow
def test_data_that_the_model_cannot_make_get_a_warning():
    with pytest.warns(jaxabc.ABCWarning, match="The model cannot produce these data"):
        posterior = jaxabc.infer(KEY, NORMAL, np.r_[12, SAMPLE[1:]], max_simulations=1000)
    first = posterior.diagnostics[0]
    assert first.code == "misfit" and posterior.warning.startswith(f"{first.message} Mend")
    assert "entry 0 is 12" in first.message and "sigma from" in first.message


def test_a_posterior_that_is_still_contracting_gets_a_warning():
    with pytest.warns(jaxabc.ABCWarning, match="still contracting"):
        posterior = jaxabc.infer(KEY, linear(noise=0.0), Y, max_simulations=500)
    assert "not_settled" in [finding.code for finding in posterior.diagnostics]
    np.testing.assert_allclose(posterior.mean(), linear_truth(2, 1e-6, noise=0.0)[0], atol=1e-3)


@pytest.mark.slow
def test_a_host_simulator_loses_no_simulation_to_an_exception(tmp_path, brief_training):
    calls, fails_at = [], [57, 333]

    def simulate(rng, theta):
        if len(calls) in fails_at:
            raise ZeroDivisionError(fails_at.pop(0))
        calls.append(theta)
        return theta + rng.normal(size=2)

    model = jaxabc.Model(linear().prior, jaxabc.HostSimulator(simulate))
    run = functools.partial(jaxabc.infer, KEY, model, Y, max_simulations=500)
    options = {"checkpoint": tmp_path / "run", "resume": True}
    with pytest.raises(ZeroDivisionError) as first:
        run(**options)
    with pytest.raises(ValueError, match="54 simulations of an unfinished infer"):
        jaxabc.load(tmp_path / "run")
    with pytest.raises(jaxabc.RunError, match="ZeroDivisionError") as caught:
        run(**options | {"resume": first.value.result})
    assert caught.value.result.num_simulations == 333 - 11  # Resuming repeats 8, and 3 trials.
    resumed = run(**options)
    assert len(calls) == 500 + 11 + 19  # Now there is a latest batch besides the first.
    assert_same(resumed.particles, run().particles)
    assert_moments(resumed, Y / 2, np.full(2, 0.5**0.5), ess=500 * WORTH)


@pytest.mark.slow
def test_stopping_early_and_going_further(brief_training):
    def progress(round_):
        if round_.num_simulations >= 100:
            raise KeyboardInterrupt

    run = functools.partial(jaxabc.infer, KEY, linear(), max_simulations=500)
    with pytest.warns(jaxabc.ABCWarning, match="interrupted"):
        short = run(Y, progress=progress)
    whole = run(Y)
    assert short.num_simulations < 300
    assert_same(run(Y, resume=short).particles, whole.particles)
    longer = run(Y, resume=whole, max_simulations=2000)
    assert longer.num_simulations > 1950
    assert_moments(longer, *linear_truth(2, 1e-6)[:2], ess=2000 * RAW_WORTH)
    with pytest.raises(ValueError, match="other observed data"):
        run(-Y, resume=whole)
    with pytest.raises(TypeError, match="only its own runs"):
        jaxabc.sample(KEY, linear(), Y, resume=whole)
    with pytest.raises(jaxabc.RunError, match="Raise max_seconds"):
        run(Y, max_seconds=1e-9)


@pytest.mark.filterwarnings("ignore::jaxabc.ABCWarning")
@pytest.mark.slow
def test_its_compiled_parts_lower_for_accelerators(brief_training):
    def run():
        jaxabc.infer(KEY, NORMAL, SAMPLE, max_simulations=500).sample(KEY, 4000)

    assert {"fit", "_weigh", "_pooled", "draw_round", "sample"} < assert_lowers_for_accelerators(
        run
    )


@pytest.mark.slow
def test_a_mesh_spreads_the_simulations(brief_training):
    mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])
    with compiled_calls() as calls:
        posterior = jaxabc.infer(KEY, linear(noise=0.2), Y, max_simulations=500, mesh=mesh)
    assert_spread(calls["simulate_batch"], 2)
    assert_moments(posterior, *linear_truth(2, 1e-6, noise=0.2)[:2], ess=500 * WORTH)


@pytest.mark.filterwarnings("ignore::jaxabc.ABCWarning")
@pytest.mark.slow
def test_small_rounds_are_not_led_astray_by_a_vague_prior():
    _, mean, sd = exact_on_the_grid()
    posterior = jaxabc.infer(KEY, NORMAL, SAMPLE, max_simulations=1000)
    assert_moments(posterior, mean, sd, ess=1000 * RAW_WORTH)


@pytest.mark.slow
def test_a_posterior_is_the_next_prior(brief_training):
    """Two equal observations, one after the other, are one with half the variance."""
    model = linear(noise=0.5)
    first = jaxabc.infer(KEY, model, Y, max_simulations=2000)
    table = jaxabc.simulate(KEY, model.replace(prior=first), 2000)
    mean, sd, _ = linear_truth(2, 1e-6, noise=0.5)
    assert np.all(np.abs(table.parameters.mean(0) - mean) < 4.5 * sd / (2000 * RAW_WORTH) ** 0.5)
    alone = jaxabc.Model(first, None)
    second = jaxabc.rejection(KEY, alone, Y, simulations=table, num_particles=400)
    second = jaxabc.refine(KEY, alone, second, method="linear")
    assert_moments(second, *linear_truth(2, 1e-6, noise=0.5 / 2**0.5)[:2], ess=2000 * RAW_WORTH)


@pytest.mark.slow
def test_workers_run_ahead_and_their_timing_changes_nothing(brief_training):
    calls, ahead = [], []

    def simulate(rng, theta):
        time.sleep(0.002 * (theta[0] > 0))
        calls.append(theta)
        return theta + rng.normal(size=2)

    def run(executor):
        calls.clear(), ahead.clear()
        model = jaxabc.Model(linear().prior, jaxabc.HostSimulator(simulate, executor=executor))

        def progress(counts):
            ahead.append(len(calls) - counts.num_simulations)

        return jaxabc.infer(KEY, model, Y, max_simulations=1000, progress=progress)

    alone = run(None)
    with ThreadPoolExecutor(16) as pool:
        assert_same(run(pool).particles, alone.particles)
    assert max(ahead) > 50 and len(calls) == 1000
    assert_moments(alone, Y / 2, np.full(2, 0.5**0.5), ess=1000 * WORTH)
