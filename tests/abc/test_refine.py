import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxabc
from tests.models import (
    COARSE,
    KEY,
    UNSCALED,
    Y,
    linear,
    linear_truth,
)


@pytest.mark.parametrize("method", ["likelihood", "linear"])
def test_refine_removes_the_threshold(method, tmp_path):
    model = linear(noise=0.2)
    jaxabc.sample(KEY, model, Y, **COARSE).save(tmp_path / "run")
    result = jaxabc.load(tmp_path / "run")
    posterior = jaxabc.refine(KEY, model, result, method=method, steps=500)
    draws = posterior.sample(KEY, 4000)
    mean, sd, _ = linear_truth(2, 1e-6, noise=0.2)
    assert np.all(result.std() > 2 * sd) and "Corrected" in str(posterior)
    # No better than a regression on the 1,000 particles, of which the kernel keeps about half.
    assert np.all(np.abs(draws.mean(0) - mean) < 4.5 * sd / 500**0.5)
    assert np.all(np.abs(draws.std(0) - sd) < 4.5 * sd / 1000**0.5)


def test_refine_respects_failures_and_warns_of_extrapolation():
    model = linear(noise=0.5, fails_above=1.0)
    result = jaxabc.sample(KEY, model, Y, **COARSE)
    draws = jaxabc.refine(KEY, model, result, steps=500).sample(KEY, 4000)
    mean, sd, _ = linear_truth(2, 1e-6, noise=0.5)
    assert stats.norm(mean[0], sd[0]).sf(1.2) > 0.15 and np.mean(draws[:, 0] > 1.2) < 0.02

    impossible = model.replace(
        args=model.args | {"matrix": np.array([[1.0, 1], [1, 1]]), "noise": 0.05}
    )
    with pytest.warns(jaxabc.ABCWarning, match="No simulation came near"):
        result = jaxabc.sample(KEY, impossible, Y, **COARSE | {"sampler": "olcm"})
    with pytest.warns(jaxabc.ABCWarning, match="extrapolating"):
        jaxabc.refine(KEY, impossible, result, steps=500)


@pytest.mark.slow
def test_refine_with_a_bound_an_integer_and_many_summaries():
    def draw(key):
        x, n = jax.random.uniform(key, (2,))
        return {"n": (4 * n).astype(int), "x": x}

    def log_prob(theta):
        inside = (theta["x"] > 0) & (theta["x"] < 1) & (theta["n"] >= 0) & (theta["n"] < 4)
        return jnp.where(inside, 0.0, -jnp.inf)

    def simulate(key, theta):
        return (
            jax.random.normal(key, (30,))
            .at[:25]
            .add(theta["x"])
            .at[25]
            .add(theta["n"])
            .at[29]
            .set(1)
        )

    # Typical noise: at all zeros the regression on squares would extrapolate.
    observed = np.random.default_rng(0).normal(size=30)
    observed[:25] -= observed[:25].mean()
    observed[[25, 29]] = 0, 1
    model = jaxabc.Model(jaxabc.Prior(draw, log_prob), simulate)
    result = jaxabc.rejection(
        KEY, model, observed, 7.0, distance=UNSCALED, num_particles=4000, keep_simulations=20_000
    )
    chances = stats.norm.pdf(range(4)) / stats.norm.pdf(range(4)).sum()
    for method, options in [("linear", {}), ("likelihood", {"steps": 300})]:
        draws = jaxabc.refine(KEY, model, result, method=method, **options).sample(KEY, 4000)
        assert draws["x"].min() > 0 and draws["n"].min() >= 0 and draws["n"].dtype == np.int32
    # The compression is a regression on 60 features of about 3,000 rows.
    error = 4.5 * (60 / 3000) ** 0.5 / 2
    assert abs(draws["x"].mean() - stats.halfnorm(0, 0.2).mean()) < error * 0.12
    assert abs(draws["n"].mean() - chances @ np.arange(4)) < error * 0.66


def test_refine_refuses_what_does_not_belong_together():
    result = jaxabc.sample(KEY, linear(), Y, **COARSE)
    with pytest.raises(ValueError, match="other parameters"):
        jaxabc.refine(KEY, linear(1), result)
    with pytest.raises(TypeError, match=r"\(key, model, result\)"):
        jaxabc.refine(KEY, linear(), Y)
    with pytest.raises(ValueError, match="Unknown method"):
        jaxabc.refine(KEY, linear(), result, method="magic")
