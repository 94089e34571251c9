"""`synthetic_likelihood` against closed forms, and the posterior that it returns."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc._synthetic.estimator import METHODS
from tests.models import (
    FILES,
    KEY,
    MATRICES,
    Y,
    assert_lowers_for_accelerators,
    assert_moments,
    assert_same,
    assert_spread,
    compiled_calls,
    linear,
    linear_truth,
)

MODEL, (MEAN, SD, _) = linear(noise=0.2), linear_truth(2, 1e-6, noise=0.2)
# With 100 simulations a step, an estimated covariance widens the posterior by about 1%.
BUDGET = {"max_simulations": 200_000, "simulations_per_step": 100}


def run(model=MODEL, observed=Y, **options):
    return jaxabc.synthetic_likelihood(KEY, model, observed, **BUDGET | options)


@functools.cache
def by(method):
    return run(method=method)


def assert_right(posterior, mean=MEAN, sd=SD):
    assert_moments(posterior, mean, sd, ess=posterior.ess.min())


@pytest.mark.parametrize("method", METHODS)
def test_a_linear_model(method):
    posterior = by(method)
    assert_right(posterior)
    assert posterior.ess.min() > 300 and posterior.r_hat.max() < 1.02
    assert 199_600 < posterior.num_simulations <= 200_000 and "R-hat" in str(posterior)


def test_its_density_and_exports():
    posterior = by("gaussian")
    covariance = np.linalg.inv(np.eye(2) + MATRICES[2].T @ MATRICES[2] / 0.04)
    exact = stats.multivariate_normal(MEAN, covariance)
    draws = exact.rvs(1000, random_state=0)
    # Five fitted numbers cost a divergence of a chi-squared over twice the ESS.
    divergence = np.mean(exact.logpdf(draws) - posterior.log_prob(draws))
    assert abs(divergence) < 0.02 + stats.chi2(5).isf(1e-5) / 2 / posterior.ess.min()
    chains = np.asarray(posterior.to_arviz().posterior["theta"])
    np.testing.assert_array_equal(chains, posterior.particles.reshape(4, -1, 2))


def test_failures_cut_the_posterior():
    posterior = run(linear(noise=0.2, fails_above=float(MEAN[0])))
    half = stats.truncnorm(-np.inf, 0, MEAN[0], SD[0])
    assert abs(posterior.mean()[0] - half.mean()) < 4.5 * half.std() / posterior.ess[0] ** 0.5
    assert posterior.num_failed > 0
    assert f"{posterior.num_failed:,} of the simulations failed" in str(posterior)


def test_an_interrupted_run_goes_on_from_its_file(tmp_path):
    def interrupt_after(count):
        def progress(so_far):
            if so_far.num_simulations > count:
                raise KeyboardInterrupt

        return progress

    options = {"checkpoint": tmp_path / "run", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        run(progress=interrupt_after(21_000), **options)
    with pytest.warns(jaxabc.ABCWarning, match="stopped early"):
        run(progress=interrupt_after(100_000), **options)
    assert_same(run(**options).particles, by("gaussian").particles)
    assert str(jaxabc.load(tmp_path / "run")) == str(by("gaussian"))
    with pytest.raises(ValueError, match="other observed data"):
        run(observed=-Y, **options)
    with pytest.raises(ValueError, match='method="gaussian"'):
        run(method="unbiased", **options)
    with pytest.raises(TypeError, match="only its own runs"):
        jaxabc.infer(KEY, MODEL, Y, **options)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_file_opens_and_resumes(version):
    stored = jaxabc.load(FILES / f"chains-v{version}.npz")
    assert_right(stored)
    further = run(resume=stored, max_simulations=400_000)
    assert len(further.weights) > 2 * len(stored.weights)
    assert_right(further)


@pytest.mark.slow
def test_a_host_simulator_with_tuned_steps():
    calls, seeds = [], []

    def simulate(rng, theta):
        calls.append(len(theta))
        seeds.append(rng.integers(2**62))
        return theta @ MATRICES[2].T + 0.2 * rng.normal(size=theta.shape)

    model = MODEL.replace(simulator=jaxabc.HostSimulator(simulate, vectorised=True), args=None)
    posterior = run(model, max_simulations=60_000, simulations_per_step=None)
    assert_right(posterior)
    assert sum(calls) == posterior.num_simulations <= 60_000
    assert len(set(seeds[3:])) == len(seeds[3:])  # After the trial calls.


@pytest.mark.slow
def test_shared_random_numbers_keep_a_noisy_estimate_right():
    """With fresh ones, 60 simulations of 16 summaries let the chains take a tenth of the steps."""
    model = jaxabc.Model(MODEL.prior, lambda key, t: t + jax.random.normal(key, (8, 2)))
    observed = model.simulator(KEY, Y)
    options = {"method": "unbiased", "simulations_per_step": 60, "max_simulations": 600_000}
    posterior = run(model, observed, **options)
    assert_right(posterior, observed.sum(axis=0) / 9, np.full(2, 1 / 3))
    assert posterior._record.checkpoint.moves.mean() > 0.2


def test_chains_that_disagree_or_stick_get_a_warning():
    chains = by("gaussian")._record.checkpoint
    apart, stuck = chains.points.copy(), chains.points.copy()
    apart[:, 0] += 2 * SD
    stuck[-150:, 0] = stuck[-150, 0]
    assert "chains_disagree" in [x.code for x in dataclasses.replace(chains, points=apart).findings]
    assert "stuck for 15" in dataclasses.replace(chains, points=stuck).findings[0].message


@pytest.mark.slow
def test_its_compiled_parts_lower_for_accelerators():
    lowered = assert_lowers_for_accelerators(lambda: run(method="semiparametric"))
    assert {"steps", "_estimates"} < lowered


@pytest.mark.slow
def test_a_mesh_gives_the_same_posterior():
    mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])
    with compiled_calls() as calls:
        assert_right(run(resume=by("gaussian"), max_simulations=600_000, mesh=mesh))
    assert_spread(calls["steps"], 2)


@pytest.mark.slow
def test_rbg_keys_give_each_simulation_its_own_noise():
    """Under `vmap` they use only a batch's first key, so no two steps can share theirs."""
    key = jax.random.key(0, impl="rbg")
    assert_right(jaxabc.synthetic_likelihood(key, MODEL, Y, max_simulations=600_000))


def test_a_deterministic_simulator_has_no_likelihood():
    with pytest.raises(jaxabc.RunError, match="Add the noise"):
        run(linear(noise=0.0))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "semi"}, "Choose from"),
        ({"shrinkage": 2}, "from 0 to 1"),
        ({"method": "unbiased", "shrinkage": 0.5}, "would bias"),
        ({"simulations_per_step": 3}, "at least 5"),
        ({"max_simulations": 1000}, "use jaxabc.infer"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)
