"""Priors from SciPy, or written in NumPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc._model.space import trace_prior
from tests.models import HYBRID, KEY, assert_moments

pytestmark = pytest.mark.slow

COMPILED = {
    "norm": stats.norm(1, 2),
    "uniform": stats.uniform(-1, scale=3),
    "cauchy": stats.cauchy(1, 2),
    "halfcauchy": stats.halfcauchy(1, 2),
    "t": stats.t(3, loc=1, scale=2),
    "lognorm": stats.lognorm(0.5, scale=3),
    "halfnorm": stats.halfnorm(scale=2),
    "expon": stats.expon(scale=3),
    "gamma": stats.gamma(a=2, scale=3),
    "loguniform": stats.loguniform(0.1, 10, scale=2),
    "beta": stats.beta(2, 3),
}
CALLED = {
    "shifted": stats.gamma(2, loc=5),
    "stretched": stats.beta(2, 3, 1, 4),
    "gumbel": stats.gumbel_r([0, 1]),
    "counts": stats.poisson(3),
}


@pytest.mark.parametrize("prior", [COMPILED, CALLED], ids=["compiled", "called"])
def test_draws_and_densities_are_scipys(prior):
    model = jaxabc.Model(prior, jaxabc.HostSimulator(lambda rng, theta: 0.0))
    draws, expected = jaxabc.simulate(KEY, model, 2000).parameters, 0
    for name, frozen in prior.items():
        levels = np.array([0.1, 0.5, 0.9]).reshape(-1, *[1] * draws[name].ndim)
        shares = np.mean(draws[name] <= frozen.ppf(levels), axis=1)
        assert np.abs(shares - frozen.cdf(frozen.ppf(levels))[:, 0]).max() < 4.5 * 0.5 / 2000**0.5
        density = frozen.logpmf if name == "counts" else frozen.logpdf
        expected += density(draws[name]).reshape(2000, -1).sum(axis=1)
    assert "counts" not in prior or draws["counts"].dtype.kind == "i"
    locate = trace_prior(prior, unconstrained=True).locator()
    floats = jax.tree.map(np.float32, draws)
    np.testing.assert_allclose(jax.jit(jax.vmap(locate))(floats)[0], expected, rtol=1e-3)
    assert locate.calls_back == (prior is CALLED)


def test_a_prior_in_numpy_gives_the_conjugate_posterior():
    def log_prob(rate):
        return np.log(rate) - rate if rate > 0 else -np.inf

    prior = jaxabc.Prior(lambda rng: rng.gamma(2), log_prob)
    model = jaxabc.Model(
        prior, jaxabc.HostSimulator(lambda rng, rate: rng.poisson(rate), vectorised=True)
    )
    result = jaxabc.sample(KEY, model, 4, **HYBRID | {"thresholds": [2.5, 0.5]})
    assert_moments(result, np.array([6 / 2]), np.array([6**0.5 / 2]))


def test_bad_scipy_priors():
    for prior, message in [(stats.gamma, "without its arguments"), (stats.chi(-1), "not valid")]:
        with pytest.raises((TypeError, ValueError), match=message):
            jaxabc.Model(prior, None)
