"""Priors that their libraries describe in another measure or another precision."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from jaxabc._model.drawing import from_prior
from jaxabc._model.space import evaluate, trace_prior
from tests.models import KEY, assert_moments

ALPHA = jnp.array([2.0, 3.0, 4.0])
SHARES = tfd.Dirichlet(ALPHA)
PRIORS = {
    "LKJ": lambda: tfd.LKJ(3, 2.0),
    "LKJ of roots": lambda: tfd.LKJ(3, 1.5, input_output_cholesky=True),
    "scaled": lambda: tfb.Scale(10.0)(SHARES),
    "shifted logs": lambda: tfb.Shift(1.0)(tfb.Log()(SHARES)),
    "log ratios": lambda: tfb.Invert(tfb.SoftmaxCentered())(SHARES),
    "NumPyro": lambda: nd.TransformedDistribution(
        nd.Dirichlet(ALPHA), nd.transforms.AffineTransform(1.0, 10.0)
    ),
    "distrax": lambda: distrax.Transformed(
        distrax.Dirichlet(ALPHA), distrax.Block(distrax.ScalarAffine(0.0, 10.0), 1)
    ),
    "von Mises": lambda: stats.vonmises(0.5, loc=1.0),
}


@pytest.mark.parametrize(
    "name",
    [x if i % 4 == 0 else pytest.param(x, marks=pytest.mark.slow) for i, x in enumerate(PRIORS)],
)
def test_the_density_integrates_to_one_and_is_that_of_the_draws(name):
    space, n = trace_prior(PRIORS[name](), unconstrained=True).space, 2**15
    draws = from_prior(KEY, space, n)
    wide = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=4, seed=0)
    points = wide.rvs(n).reshape(n, -1)
    ratios = np.exp(evaluate(space, np.float32(points))[1] - wide.logpdf(points))
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / n**0.5 < 0.03
    weighted = ratios[:, None] * points**2
    error = np.sqrt((weighted.var(axis=0) + np.var(draws**2, axis=0)) / n)
    np.testing.assert_array_less(
        abs(weighted.mean(axis=0) - np.mean(draws**2, axis=0)), 4.5 * error
    )


def test_a_scaled_dirichlet_has_the_density_of_its_first_entries():
    prior = trace_prior(PRIORS["scaled"](), unconstrained=True)
    exact = stats.dirichlet(ALPHA).logpdf([0.2, 0.3, 0.5]) - 2 * np.log(10)
    assert prior.locator()(jnp.array([2.0, 3, 5]))[0] == pytest.approx(exact, abs=1e-4)


@pytest.mark.slow
def test_a_plain_prior_has_the_precision_that_is_enabled(float64):
    def run(prior):
        model = jaxabc.Model(prior, lambda key, mu: mu + 1e-4 * jax.random.normal(key))
        return jaxabc.sample(KEY, model, 1e4 + 0.12345, max_simulations=40_000, num_particles=500)

    assert_moments(run(tfd.Normal(1e4, 1.0)), 1e4 + 0.12345, 1e-4)
    narrow = jaxabc.Prior(
        lambda key: 1e4 + jax.random.normal(key, dtype=np.float32), lambda x: -((x - 1e4) ** 2) / 2
    )
    with pytest.warns(jaxabc.ABCWarning, match="prior draws in float32"):
        run(narrow)
