"""Compiled simulators whose noise does not come from their key, and what else tracing must see."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxabc
from jaxabc._model.traced import TracedModel
from tests.models import KEY, normal_prior

RNG, PYTHON = np.random.default_rng(0), random.Random(0)


def traced(simulator, args=None):
    return TracedModel(jaxabc.Model(normal_prior(1), simulator, args=args), "threefry2x32", False)


@jax.jit
def helper(x):
    return x + RNG.normal()


def in_a_loop(key, theta):
    return jax.lax.fori_loop(0, 3, lambda _, x: x + RNG.normal(size=1), theta)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda key, theta: theta + RNG.normal(size=10_000),
        lambda key, theta: theta + PYTHON.gauss(0, 1) + jax.random.normal(key),
        lambda key, theta: theta + stats.norm.rvs(random_state=RNG),
        lambda key, theta: theta + jax.random.normal(jax.random.key(RNG.integers(2**31))),
        lambda key, theta: helper(theta),
        jax.jit(lambda key, theta: theta + RNG.normal()),
        in_a_loop,
    ],
)
def test_a_generator_of_its_own_is_refused(simulator):
    for _ in range(2):
        with pytest.raises(TypeError, match="generator of its own"):
            traced(simulator)


def test_fixed_draws_are_allowed_and_an_ignored_key_is_named():
    assert not traced(lambda key, theta: theta * np.random.default_rng(0).normal(size=3)).findings
    fixed = traced(lambda key, t: t * jax.random.normal(KEY, (3,)) + jax.random.normal(key))
    assert not fixed.findings
    assert (
        "ignores its key" in traced(lambda key, t: t + jax.random.normal(KEY)).findings[0].message
    )


def test_args_may_be_shapes_and_must_keep_their_digits():
    def simulate(key, theta, args):
        return theta + args["times"].sum() + jax.random.normal(key, (args["n"],))

    model = traced(simulate, {"n": 7, "times": np.arange(3.0)})
    assert model.data.shapes == ((7,),) and not model.findings
    assert (
        "cannot tell apart"
        in traced(simulate, {"n": 7, "times": 2e9 + np.arange(3)}).findings[0].message
    )


def test_a_sum_of_sums_is_right_in_a_large_batch():
    """JAX 0.10.2 gets it wrong on a CPU, unless it is told to leave a library out."""
    design, offsets = RNG.normal(size=(100, 5)).astype("f"), RNG.normal(size=100).astype("f")

    def total(xp, x):
        return ((design * xp.exp(x)).sum(-1) + offsets).sum(-1)

    x = RNG.normal(size=(512, 100, 5)).astype("f")
    found = jaxabc._compiling.cache.compiled()(lambda x: total(jnp, x))(x)
    np.testing.assert_allclose(found, total(np, x), atol=1e-3)
