"""A posterior as a pytree."""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc._compiling import portable
from jaxabc._compiling.program import trace
from tests.models import COARSE, KEY, Y, assert_same, linear

MODEL = linear(noise=0.2)
BUDGET = {"max_simulations": 500}


@functools.cache
def fitted(method, sign):
    if method == "infer":
        return jaxabc.infer(KEY, MODEL, sign * Y, **BUDGET)
    return jaxabc.refine(KEY, MODEL, jaxabc.sample(KEY, MODEL, sign * Y, **COARSE))


@pytest.mark.parametrize("method", ["infer", "refine"])
def test_two_are_stacked_and_mapped_over(method):
    pair, theta = [fitted(method, sign) for sign in (1, -1)], jnp.array([1.0, -0.3])
    both = jax.tree.map(lambda *x: jnp.stack(x), *pair)
    np.testing.assert_allclose(both.mean(), [each.mean() for each in pair], atol=1e-5)
    densities, draws = jax.jit(jax.vmap(lambda x: (x.log_prob(theta), x.sample(KEY, 500))))(both)
    np.testing.assert_allclose(densities, [each.log_prob(theta) for each in pair], rtol=1e-3)
    np.testing.assert_array_less(abs(draws.mean(axis=1) - both.mean()), 4.5 * both.std() / 500**0.5)
    assert densities[0] > densities[1] + 5
    assert str(jax.tree.map(lambda x: x[1], both)) == str(pair[1])
    with pytest.raises(ValueError, match="vmap"):
        both.sample(KEY, 3)


def test_a_second_posterior_and_another_number_of_draws_compile_nothing(compilations):
    first, second = fitted("infer", 1), fitted("infer", -1)
    density = jax.jit(lambda posterior: posterior.log_prob(posterior.mean()))
    density(first), first.sample(KEY, 700)
    compilations.clear()
    assert float(density(second)) > 0
    few, many = second.sample(KEY, 3), second.sample(KEY, 1234)
    assert compilations == [] and many.shape == (1234, 2)
    assert_same(few, np.asarray(many)[:3])


def test_findings_keep_their_codes_in_a_file_and_through_jit(tmp_path):
    with pytest.warns(jaxabc.ABCWarning) as caught:
        posterior = jaxabc.infer(KEY, linear(noise=0.0), Y, **BUDGET)
    assert str(caught[0].message) == posterior.warning == " ".join(map(str, posterior.diagnostics))
    posterior.save(tmp_path / "posterior")
    for other in jaxabc.load(tmp_path / "posterior"), jax.jit(lambda x: x)(posterior):
        assert other.diagnostics == posterior.diagnostics
    assert fitted("infer", 1).diagnostics == [] and fitted("infer", 1).warning is None


def test_draws_take_a_shape_and_the_weights_have_an_ess():
    posterior = fitted("infer", 1)
    assert_same(posterior.sample(KEY, (2, 3)), np.reshape(posterior.sample(KEY, 6), (2, 3, 2)))
    assert posterior.resample(KEY, (5,)).shape == (5, 2)
    weights = np.asarray(posterior.weights, float)
    assert posterior.ess == pytest.approx(weights.sum() ** 2 / np.sum(weights**2), rel=1e-3)


def test_copies_have_the_density_and_its_derivatives(tmp_path):
    posterior, theta = fitted("infer", 1), jnp.array([1.0, -0.3])
    posterior.save(tmp_path / "posterior")
    loaded = jaxabc.load(tmp_path / "posterior")
    for other in loaded, pickle.loads(pickle.dumps(posterior)), copy.deepcopy(loaded):
        for derivative in (lambda f: f), jax.grad, jax.hessian:
            found, wanted = (derivative(x.log_prob)(theta) for x in (other, posterior))
            np.testing.assert_allclose(found, wanted, rtol=1e-3)
        np.testing.assert_allclose(other.summary(Y), posterior.summary(Y))


@pytest.mark.slow
def test_a_batch_and_a_loaded_posterior_are_pickled(tmp_path):
    pair, theta = [fitted("infer", sign) for sign in (1, -1)], jnp.array([1.0, -0.3])
    both = pickle.loads(pickle.dumps(jax.tree.map(lambda *x: jnp.stack(x), *pair)))
    pair[0].save(tmp_path / "posterior")
    loaded = pickle.loads(pickle.dumps(jaxabc.load(tmp_path / "posterior")))
    found = *jax.vmap(lambda x: x.log_prob(theta))(both), loaded.log_prob(theta)
    np.testing.assert_allclose(found, [x.log_prob(theta) for x in (*pair, pair[0])], rtol=1e-3)


@pytest.mark.slow
def test_a_prior_from_scipy_beside_a_fixed_value(brief_training):
    prior = {"dose": 2.0, "rate": stats.weibull_min(2.0)}
    model = jaxabc.Model(prior, lambda key, t: t["dose"] * t["rate"] + jax.random.normal(key))
    posterior, grid = jaxabc.infer(KEY, model, 2.0, **BUDGET), np.linspace(0.005, 3.995, 400)
    density = np.exp(posterior.log_prob({"dose": 2.0, "rate": grid}))
    assert density.sum() * 0.01 == pytest.approx(1, abs=4.5 / float(posterior.ess) ** 0.5)
    unpickled = pickle.loads(pickle.dumps(posterior))
    np.testing.assert_allclose(np.exp(unpickled.log_prob({"rate": grid})), density, rtol=1e-4)
    assert posterior.log_prob({"dose": np.array([[2.0], [3]]), "rate": grid})[1].max() == -np.inf


@pytest.mark.parametrize(
    "solve",
    [
        jnp.linalg.solve,
        lambda a, x: jnp.linalg.inv(a) @ x * jnp.linalg.slogdet(a)[0],
        lambda a, x: jnp.linalg.pinv(a) @ x,
        lambda a, x: jnp.linalg.qr(a)[1] @ x + jnp.linalg.eigvalsh(a),
        lambda a, x: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(a), x),
    ],
)
def test_linear_algebra_survives_its_export(solve):
    arguments = np.float32([[2, 0.5], [0.5, 1]]), np.float32([1, -1])
    program = portable.from_bytes(portable.to_bytes(trace(solve, *arguments)[0]))
    np.testing.assert_allclose(program(*arguments)[0], solve(*arguments), rtol=1e-4)
