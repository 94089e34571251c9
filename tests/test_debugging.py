"""JAX's debugging settings stop at the user's faults, and at none of the library's habits."""

import contextlib

import jax
import jax.numpy as jnp
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from tests.models import HYBRID, KEY, Y, assert_moments, linear, linear_truth, normal_prior
from tests.neural.test_infer import NORMAL, SAMPLE

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def strictly():
    with (
        jax.debug_nans(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield


def noisy(key, theta):
    return theta + jax.random.normal(key, theta.shape)


def test_a_whole_analysis(tmp_path):
    with strictly():
        result = jaxabc.sample(KEY, linear(), Y, **HYBRID)
        result.save(tmp_path / "run")
        assert "Threshold" in str(jaxabc.load(tmp_path / "run"))
        posterior = jaxabc.refine(KEY, linear(), result, method="linear")
        assert jaxabc.predict(KEY, linear(), posterior, 10).shape == (10, 2)
        assert jaxabc.simulators.poisson(KEY, jnp.arange(3)).shape == (3,)
        assert jaxabc.Model(tfd.Dirichlet([1.0, 2.0]), noisy) and result.quantile([0.1, 0.9]).ndim
        model = jaxabc.Model(normal_prior(2), noisy)
        pure = jax.jit(jaxabc.sequential(model, **HYBRID, max_simulations=5000).run)(KEY, Y)
    assert_moments(result, *linear_truth(2, 0.4)[:2])
    assert 0 < pure.num_iterations < len(pure.history.ess)


@pytest.mark.filterwarnings("ignore::jaxabc.ABCWarning")
def test_infer(brief_training):
    with strictly():
        posterior = jaxabc.infer(KEY, NORMAL, SAMPLE, max_simulations=500)
        assert jnp.isfinite(posterior.log_prob(posterior.mean()))


def test_it_stops_at_the_simulators_own_nan():
    with strictly(), pytest.raises(FloatingPointError, match="The simulation at") as caught:
        jaxabc.sample(KEY, linear().replace(summary=lambda y: jnp.log(y + 2)), Y, **HYBRID)
    assert "log" in str(caught.value)
