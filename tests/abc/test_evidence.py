import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxabc
from tests.models import (
    COARSE,
    FIXED,
    KEY,
    Y,
    linear,
    linear_truth,
)


def test_smooth_values_gradients_and_an_optax_fit():
    observed, bandwidth = np.array([2.0]), 0.3
    result = jaxabc.sample(KEY, linear(1), observed, sampler="hybrid", **FIXED)

    def estimates(key, noise, y):
        smoothed = jaxabc.smooth(key, linear(1, noise), result, y, bandwidth=bandwidth)
        return jnp.array([smoothed.log_evidence, smoothed.expectation()[0]])

    def exact(noise, y):
        total = 1 + noise**2 + bandwidth**2
        return jnp.array([jax.scipy.stats.norm.logpdf(y[0], 0, total**0.5), y[0] / total])

    def with_gradients(function, *key):
        jacobians = jax.jacrev(lambda *x: function(*key, *x), (0, 1))(1.0, observed)
        return jnp.concatenate([function(*key, 1.0, observed), *map(jnp.ravel, jacobians)])

    found = jax.jit(jax.vmap(lambda key: with_gradients(estimates, key)))(jax.random.split(KEY, 30))
    errors = found.std(0) / 30**0.5
    assert np.all(errors < 0.05) and np.all(
        np.abs(found.mean(0) - with_gradients(exact)) < 4.5 * errors
    )

    optimiser = optax.adam(optax.linear_schedule(0.05, 0.0, 150))

    def step(carry, key):
        noise, state = carry
        gradient = jax.grad(lambda noise: -estimates(key, noise, observed)[0])(noise)
        update, state = optimiser.update(gradient, state)
        return (noise + update, state), None

    start = jnp.float32(1)
    (noise, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(KEY, 150))
    assert abs(noise - np.sqrt(4 - 1 - bandwidth**2)) < 0.15


def test_bayes_factor_matches_the_closed_form():
    first, second = (jaxabc.sample(KEY, linear(noise=noise), Y, **FIXED) for noise in (0.3, 2.0))
    truth = np.log(linear_truth(2, 0.4, 0.3)[2] / linear_truth(2, 0.4, 2.0)[2])
    error = np.sqrt(1 / first.ess + 1 / second.ess)
    assert abs(jaxabc.log_bayes_factor(first, second) - truth) < 4.5 * error < truth
    with pytest.raises(ValueError, match="final threshold"):
        jaxabc.log_bayes_factor(first, jaxabc.sample(KEY, linear(), Y, **COARSE))


def test_failed_simulations_leave_the_gradient_finite():
    def simulate(key, theta, slope):
        return jnp.log(slope * theta + 2) + jax.random.normal(key, (2,))

    result = jaxabc.sample(KEY, linear(), Y, **FIXED)

    def log_evidence(slope):
        model = linear().replace(simulator=simulate, args=slope)
        return jaxabc.smooth(KEY, model, result, Y, bandwidth=1.0, num_draws=1e5).log_evidence

    def exact(slope):
        theta = np.linspace(-2 / slope, 8, 100_001)[1:, None]
        density = stats.norm.pdf(theta) * stats.norm.pdf(Y, np.log(slope * theta + 2), 2**0.5)
        return np.log(np.trapezoid(density, theta, axis=0)).sum()

    value, gradient = jax.value_and_grad(log_evidence)(1.0)
    # Each draw's term has an sd of about 1 for the value, and 2 for the gradient.
    assert abs(value - exact(1.0)) < 4.5 / 1e5**0.5
    assert abs(gradient - (exact(1.01) - exact(0.99)) / 0.02) < 9 / 1e5**0.5
