"""How a model reaches compiled code."""

import types
from typing import Any, NamedTuple

import chex
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from tests.models import (
    FIXED,
    HYBRID,
    KEY,
    OBSERVED,
    THRESHOLDS,
    UNSCALED,
    Y,
    assert_moments,
    linear,
    linear_truth,
    normal_prior,
)

pytestmark = pytest.mark.slow


def test_other_keys_data_and_arguments_compile_nothing(compilations):
    other_key = jax.random.key(1)
    jaxabc.sample(KEY, linear(), Y, **HYBRID)
    compilations.clear()
    options = HYBRID | {"thresholds": [3, 2, 1, 0.5], "max_iterations": 3}
    jaxabc.sample(other_key, linear(noise=0.9), [0, 1], **options)
    assert compilations == []

    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(jaxabc.sequential(linear(), **HYBRID).run, n=1))
    assert run(KEY, Y).mean()[0] > run(other_key, -Y).mean()[0]


def edit_attribute(shift):
    CONFIG.shift = shift


def edit_global(shift):
    globals()["SHIFT"] = shift


def edit_in_place(shift):
    TABLE[-1] = shift


def step(total, _):
    return total + SHIFT / 4, None


def drift(t, y, args):
    return jnp.full_like(y, SHIFT)


def solve(theta):
    return diffrax.diffeqsolve(diffrax.ODETerm(drift), diffrax.Euler(), 0, 1, 0.5, theta).ys[0]


CONFIG, SHIFT, TABLE = types.SimpleNamespace(shift=0.0), 0.0, np.zeros(20_000, "f")
ROUTES = {
    "an attribute": (lambda theta: theta + CONFIG.shift, edit_attribute),
    "a large array": (lambda theta: theta + jnp.sum(TABLE), edit_in_place),
    "a loop's body": (lambda theta: jax.lax.scan(step, theta, length=4)[0], edit_global),
    "a solver's right-hand side": (solve, edit_global),
}


@pytest.mark.parametrize(("shifted", "edit"), ROUTES.values(), ids=ROUTES)
def test_what_a_simulator_reads_now_is_what_runs(shifted, edit):
    model = jaxabc.Model(normal_prior(1), lambda key, t: shifted(t) + jax.random.normal(key, (1,)))
    for shift in (0.0, 2.0):
        edit(shift)
        result = jaxabc.rejection(KEY, model, OBSERVED[1], 0.3, distance=UNSCALED)
        assert_moments(result, *linear_truth(1, 0.3, observed=OBSERVED[1] - shift)[:2])


def test_edits_reach_the_prior_the_summary_the_distance_and_the_arguments():
    now, args = {"centre": 0.0, "gain": 1.0, "unit": 1.0}, {"noise": 1.0}
    prior = jaxabc.Prior(
        lambda key: now["centre"] + jax.random.normal(key, (1,)),
        lambda theta: -0.5 * jnp.sum((theta - now["centre"]) ** 2),
    )
    model = jaxabc.Model(
        prior,
        lambda key, theta, args: theta + args["noise"] * jax.random.normal(key, (1,)),
        lambda y: now["gain"] * y,
        args,
    )
    options = {"thresholds": [2.0, 1.0], "distance": lambda s, o: abs(s - o) / now["unit"]}
    algorithm = jaxabc.sequential(model, sampler="standard", **options)
    for centre, gain, unit, noise in [(0.0, 1.0, 1.0, 1.0), (50.0, 4.0, 2.0, 0.5)]:
        now.update(centre=centre, gain=gain, unit=unit)
        args["noise"], observed = noise, OBSERVED[1] + centre
        mean, sd, _ = linear_truth(1, unit / gain, noise)
        result = jaxabc.sample(KEY, model, observed, sampler="standard", **options)
        assert_moments(result, centre + mean, sd)
        assert_moments(algorithm.run(KEY, observed), centre + mean, sd)
        spread = jaxabc.predict(KEY, model, result, 4000).std() / np.hypot(result.std()[0], noise)
        assert abs(spread - 1) < 4.5 / 8000**0.5


def test_an_edited_derivative_rule_reaches_smooth():
    result = jaxabc.sample(KEY, linear(1), OBSERVED[1], **HYBRID)

    def gradient(factor):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, dx: (x[0], factor * dx[0]))

        def simulate(key, theta, shift):
            return theta + identity(shift) + jax.random.normal(key, (1,))

        def evidence(shift):
            model = jaxabc.Model(normal_prior(1), simulate, args=shift)
            return jaxabc.smooth(KEY, model, result, OBSERVED[1]).log_evidence

        return jax.grad(evidence)(0.0)

    np.testing.assert_allclose(gradient(3.0) / gradient(1.0), 3, rtol=1e-4)


def run_a_cell(sd=5.0, budget=None, noise=jax.random.normal):
    class Parameters(NamedTuple):
        mu: Any
        sigma: Any

    def simulate(key, theta):
        return theta.mu + theta.sigma * noise(key, (10,))

    prior = Parameters(tfd.Normal(0.0, sd), tfd.LogNormal(0.0, 1.0))
    model = jaxabc.Model(prior, simulate, summary=lambda y: (y.mean(), y.std()))
    result = jaxabc.sample(KEY, model, np.arange(10), max_simulations=budget, max_iterations=3)
    assert type(result.particles) is Parameters


def test_an_edit_compiles_only_what_it_must(compilations):
    run_a_cell()
    compilations.clear()
    for edit in [{}, {"sd": 3.0}, {"budget": 10_000}, {"budget": 10**6}]:
        run_a_cell(**edit)
    assert compilations == []
    run_a_cell(noise=jax.random.logistic)
    assert compilations == ["jit(fill)"]


def test_a_model_passes_through_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def posterior(model):
        return jaxabc.sequential(model, **HYBRID).run(KEY, Y)

    results = posterior(jax.tree.map(lambda *x: jnp.stack(x), linear(noise=1.0), linear(noise=0.5)))
    for index, noise in enumerate([1.0, 0.5]):
        member = jax.tree.map(lambda x, index=index: x[index], results)
        assert_moments(member, *linear_truth(2, THRESHOLDS[-1], noise)[:2])


def test_arguments_in_the_wrong_order():
    model = linear()
    for arguments in [(model, Y, KEY), (model, KEY, Y), (KEY, Y, model)]:
        with pytest.raises(TypeError, match=r"\(key, model, observed\)"):
            jaxabc.sample(*arguments)
    with pytest.raises(TypeError, match=r"jax\.random\.key\(0\)"):
        jaxabc.sample(0, model, Y)
    with pytest.raises(TypeError, match=r"Model\(prior, simulator, summary\)"):
        jaxabc.Model(model.simulator, normal_prior(1))
    with pytest.raises(Exception, match=r"simulator\(key, theta\)"):
        jaxabc.sample(KEY, jaxabc.Model(normal_prior(1), lambda t, k: t + jax.random.normal(k)), Y)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda key, theta: np.random.default_rng(0).normal(theta),
        lambda key, theta: theta if theta[0] > 0 else -theta,
        lambda rng, theta: rng.normal(theta),
    ],
)
def test_an_untraceable_simulator_is_pointed_to_the_host_route(simulator):
    with pytest.raises(Exception, match="HostSimulator"):
        jaxabc.sample(KEY, jaxabc.Model(normal_prior(2), simulator), Y)


def test_numpy_noise_frozen_into_a_compiled_simulator_is_refused():
    model = jaxabc.Model(normal_prior(2), lambda key, theta: theta + np.random.normal(size=2))
    with pytest.raises(TypeError, match="HostSimulator"):
        jaxabc.sample(KEY, model, Y)


class Decay(eqx.Module):
    readout: eqx.nn.Linear

    def __call__(self, key, theta, duration):
        term = diffrax.ODETerm(lambda t, y, args: -y)
        end = diffrax.diffeqsolve(term, diffrax.Heun(), 0.0, duration, 0.05, theta).ys[-1]
        return self.readout(end) + jax.random.normal(key, (1,))


def test_equinox_and_diffrax_take_new_weights_without_compiling(compilations):
    def model(gain, duration):
        readout = eqx.nn.Linear(1, 1, use_bias=False, key=KEY)
        readout = eqx.tree_at(lambda layer: layer.weight, readout, np.full((1, 1), gain, "f"))
        return jaxabc.Model(normal_prior(1), Decay(readout), args=duration)

    # Both have a gain of one from θ to the data.
    for each in (model(np.e, 1.0), model(np.e**2, 2.0)):
        compilations.clear()
        result = jaxabc.sample(KEY, each, OBSERVED[1], sampler="hybrid", **FIXED)
        compiled = list(compilations)
        assert_moments(result, *linear_truth(1, 0.4)[:2])
    assert compiled == []
