"""A result meets a model that is not its own."""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from jaxabc import HostSimulator, Model
from tests.models import COARSE, FILES, KEY, Y, assert_same, linear, normal_prior

UNIT = tfd.Normal(0.0, 1.0)
PRIOR = {"base": UNIT, "dose": 2.0, "effect": UNIT}


def respond(key, theta):
    theta = theta if isinstance(theta, dict) else theta._asdict()
    clean = jnp.array([theta["base"], theta["dose"] * theta["effect"]])
    return clean + 0.4 * jax.random.normal(key, (2,))


def dosed(**changes):
    return Model(PRIOR | changes, respond)


@functools.cache
def fitted():
    result = jaxabc.sample(KEY, dosed(), [-1.0, 2.0], **COARSE)
    return result, jaxabc.refine(KEY, dosed(), result, method="linear")


@pytest.mark.parametrize("kind", [0, 1], ids=["result", "posterior"])
def test_predict_matches_by_name_and_honours_fixed_values(kind):
    found, n = fitted()[kind], 20_000
    base, effect = (float(found.mean()[name]) for name in ("base", "effect"))
    backwards = collections.namedtuple("Backwards", "effect dose base")(UNIT, 5.0, UNIT)
    derived = tfd.JointDistributionNamed(
        PRIOR | {"dose": lambda base: tfd.Deterministic(3 + 0 * base)}
    )
    cases = [
        (dosed(dose=5.0), 5 * effect),
        (Model(backwards, respond), 5 * effect),
        (Model(derived, respond), 3 * effect),
        (dosed(dose=tfd.Uniform(6.0, 8.0)), 7 * effect),
        (dosed(effect=0.0), 0),
    ]
    for model, response in cases:
        data = np.asarray(jaxabc.predict(KEY, model, found, n))
        errors = np.abs(data.mean(axis=0) - [base, response])
        np.testing.assert_array_less(errors, 4.5 * data.std(axis=0) / n**0.5)
    renamed = Model({"base": UNIT, "dose": 2.0, "slope": UNIT}, lambda key, theta: theta["slope"])
    with pytest.raises(ValueError, match=r"effect.*, and not .*slope"):
        jaxabc.predict(KEY, renamed, found, 10)


@pytest.mark.parametrize(
    ("name", "factor"),
    [("effect", tfd.LogNormal(0.0, 1.0)), ("base", tfd.Normal(0.0, 1.1)), ("dose", 2.001)],
)
def test_another_prior_is_refused_by_name(name, factor, tmp_path):
    model, refusal = dosed(**{name: factor}), rf"another prior for {name}\."
    for found in fitted():
        found.save(tmp_path / "file")
        assert_same(jaxabc.load(tmp_path / "file", dosed()).mean(), found.mean())
        with pytest.raises(ValueError, match=refusal):
            jaxabc.load(tmp_path / "file", model)
    with pytest.raises(ValueError, match=refusal):
        jaxabc.refine(KEY, model, fitted()[0], method="linear")
    with pytest.raises(ValueError, match=refusal):
        jaxabc.sample(KEY, model, [-1.0, 2.0], resume=fitted()[0], **COARSE)


def test_a_file_of_version_two_knows_its_prior():
    assert jaxabc.load(FILES / "refined-v2.npz", linear()).diagnostics == []
    with pytest.raises(ValueError, match="another prior"):
        jaxabc.load(FILES / "refined-v2.npz", linear().replace(prior=normal_prior(2, 1.0)))


def edited_near(centre, shift, kind):
    """The prior puts a three-hundredth of its mass where the edit is."""
    xp = jnp if kind == "jax" else np

    def simulate(rng, theta):
        noise = jax.random.normal(rng, (1,)) if kind == "jax" else rng.normal(size=theta.shape)
        return theta + 0.03 * noise + shift * (xp.abs(theta - centre) < 0.15)

    wrapped = HostSimulator(simulate, vectorised=kind == "vectorised")
    return Model(normal_prior(1), simulate if kind == "jax" else wrapped)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxabc.ABCWarning")
@pytest.mark.parametrize("kind", ["jax", "host", "vectorised"])
@pytest.mark.parametrize("method", [jaxabc.infer, jaxabc.sample])
def test_a_simulator_edited_only_near_the_posterior_is_refused(method, kind, brief_training):
    budget, options = (600, {}) if method is jaxabc.infer else (4000, {"num_particles": 100})
    run = functools.partial(method, KEY, observed=[2.7], **options)
    first = run(model=edited_near(2.7, 0, kind), max_simulations=budget)
    with pytest.raises(ValueError, match="another simulator"):
        run(model=edited_near(2.7, 0.1, kind), max_simulations=2 * budget, resume=first)
    further = run(model=edited_near(2.7, 0, kind), max_simulations=2 * budget, resume=first)
    assert further.num_simulations > 1.8 * budget


@pytest.mark.parametrize("kind", ["jax", "host", "vectorised"])
def test_simulate_resumes_only_its_own_model(kind, tmp_path):
    def model(high, gain):
        def simulate(rng, theta):
            noise = jax.random.normal(rng) if kind == "jax" else rng.normal(size=np.shape(theta))
            return gain * theta + noise

        wrapped = HostSimulator(simulate, vectorised=kind == "vectorised")
        return Model(tfd.Uniform(0.0, high), simulate if kind == "jax" else wrapped)

    jaxabc.simulate(KEY, model(1e-9, 1e9), 100, checkpoint=(path := tmp_path / "table"))
    assert len(jaxabc.simulate(KEY, model(1e-9, 1e9), 300, resume=path)) == 300
    with pytest.raises(ValueError, match="prior, with other draws of theta"):
        jaxabc.simulate(KEY, model(1e-8, 1e9), 300, resume=path)
    with pytest.raises(ValueError, match="another simulator"):
        jaxabc.simulate(KEY, model(1e-9, 2e9), 300, resume=path)


def test_a_table_from_another_simulator_is_reported():
    table, options = jaxabc.simulate(KEY, linear(), 3000), {"num_particles": 100}
    assert len(jaxabc.rejection(KEY, linear(), Y, simulations=table, **options).weights) == 100
    with pytest.warns(jaxabc.ABCWarning, match="another simulator"):
        jaxabc.rejection(KEY, linear(noise=2.0), Y, simulations=table, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxabc.ABCWarning")
def test_new_data_that_push_against_an_earlier_posterior_are_reported(brief_training):
    model = Model(normal_prior(1), lambda key, x: x + 0.1 * jax.random.normal(key, (1,)))
    updated = model.replace(prior=jaxabc.infer(KEY, model, [0.0], max_simulations=1000))
    # The exact posteriors lie 0.5 and 5 sds out in the earlier one.
    for observed, is_far in (0.1, False), (1.0, True):
        result = jaxabc.sample(KEY, updated, [observed], max_simulations=10_000, num_particles=200)
        posterior = jaxabc.infer(KEY, updated, [observed], max_simulations=1000)
        assert ("prior_border" in [x.code for x in posterior.diagnostics]) == is_far
        assert ("prior_border" in [x.code for x in result.diagnostics]) == is_far
