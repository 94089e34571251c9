"""Traces that compute the same share their code, and no others do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import trace

X = np.array([0.5, 2.0], "f")


@compiled(keep=16)
def over_draws(program, xs):
    return jax.vmap(program)(xs)[0]


def in_a_loop(c):
    return lambda x: jax.lax.fori_loop(0, 2, lambda i, y: y * c, x)


def in_a_branch(c):
    return lambda x: jax.lax.cond(x > 1, lambda: x + c, lambda: x)


def in_a_jitted_table(c):
    table = np.full(3, c, "f")
    return jax.jit(lambda x: jnp.sum(x * table))


def in_a_callback(c):
    return lambda x: jax.pure_callback(lambda y: y * np.float32(c), x, x, vmap_method="sequential")


def in_a_batching_rule(c):
    function = jax.custom_batching.custom_vmap(lambda x: x)
    function.def_vmap(lambda size, batched, xs: (xs * c, True))
    return function


def as_a_power(c):
    return lambda x: x**c


def as_an_integer(c):
    return lambda x: x.astype(int) * int(c)


MAKERS = [in_a_loop, in_a_branch, in_a_jitted_table, in_a_callback, in_a_batching_rule]


@pytest.mark.parametrize("make", [*MAKERS, as_a_power, as_an_integer])
def test_a_number_anywhere_counts_and_a_new_function_object_does_not(make):
    programs = [trace(make(c), X[0])[0] for c in (2.0, 3.0, 2.0)]
    assert programs[0].code is programs[2].code
    for program, c in zip(programs, (2.0, 3.0, 2.0), strict=True):
        np.testing.assert_allclose(over_draws(program, X), jax.vmap(make(c))(X), rtol=1e-6)


@given(a=st.floats(-10, 10, width=32), b=st.floats(-10, 10, width=32))
def test_numbers_outside_loops_are_arguments(a, b):
    def line(a, b):
        return trace(lambda x: a * x + jnp.sum(np.full(3, b, "f")), X[0])[0]

    usual, program = line(1.0, 1.0), line(a, b)
    assert program.code is usual.code
    np.testing.assert_allclose(over_draws(program, X), a * X + 3 * b, atol=1e-5)


def test_a_callback_whose_variable_has_moved_on_is_not_reused():
    factor = 2.0

    def function(x):
        return jax.pure_callback(lambda y: y * np.float32(factor), x, x, vmap_method="sequential")

    def same_but_for_its_variable(factor):
        cell = type(function.__closure__[0])(factor)
        return type(function)(function.__code__, globals(), closure=(cell,))

    over_draws(trace(function, X[0])[0], X).block_until_ready()
    factor = 5.0
    program = trace(same_but_for_its_variable(2.0), X[0])[0]
    np.testing.assert_allclose(over_draws(program, X), 2 * X)


def test_a_jitted_function_is_traced_once():
    traces = []

    @jax.jit
    def function(x):
        traces.append(x)
        return in_a_loop(2.0)(x)

    for _ in range(3):
        trace(function, X[0], is_jitted=True)
    assert len(traces) == 1
