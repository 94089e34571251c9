"""A posterior as a pytree."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxabc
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
    for copy in jaxabc.load(tmp_path / "posterior"), jax.jit(lambda x: x)(posterior):
        assert copy.diagnostics == posterior.diagnostics
    assert fitted("infer", 1).diagnostics == [] and fitted("infer", 1).warning is None
