"""NUTS over a hierarchy, and the correction, each with a likelihood that is not learned."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from jaxabc._densities.columns import COMPONENTS, REAL, Column, Warp
from jaxabc._densities.row_likelihood import Perceptron, RowLikelihood
from jaxabc._model.row_model import trace_levels
from jaxabc._numerics import mixing
from jaxabc._rows import checking, learning
from jaxabc._rows.centring import shared_scale
from jaxabc._rows.hierarchy import Hierarchy
from jaxabc._rows.likelihood import TableLikelihood
from jaxabc._rows.nuts import Sampler
from jaxabc._rows.rows import Names, Rows
from tests.models import KEY


@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_scale_is_a_root_of_a_normals_covariance_from_any_draws(seed, size):
    rng = np.random.default_rng(seed)
    covariance = stats.wishart(size + 3, np.eye(size)).rvs(random_state=rng).reshape(size, size)
    covariance *= np.outer(*[10 ** rng.uniform(-3, 3, size)] * 2)
    points = (5 + rng.random((40, size))) * np.sqrt(np.diag(covariance))
    scale = shared_scale(points, -np.linalg.solve(covariance, points.T).T)
    white = np.linalg.solve(scale, np.linalg.solve(scale, covariance).T)
    np.testing.assert_allclose(white, np.eye(size), atol=0.02)


def test_a_funnel_with_groups_of_very_unequal_precision():
    """Each group measures the sum of two of its own parameters, so those are correlated."""
    rng, errors = np.random.default_rng(0), np.geomspace(0.02, 3, 10)
    y = 1 + errors * rng.normal(size=10)
    prior = {"mean": dist.Normal(0.0, 2.0), "sd": dist.Uniform(0.0, 2.0)}

    def own(shared):
        return {"a": dist.Normal(shared["mean"], shared["sd"]), "b": dist.Normal(0.0, 0.05)}

    def likelihood(values):
        return -(((values[:, 2] + values[:, 3] - y) / errors) ** 2) / 2

    model = jaxabc.RowModel(prior, lambda *_: None, by="group", group_prior=own)
    hierarchy, start = Hierarchy.of(trace_levels(model), 10), np.float32(rng.normal(size=(50, 22)))
    sampler = Sampler(KEY, hierarchy, jax.tree_util.Partial(likelihood), start, lambda: None)
    sampler.warm_up([1, 1, 1, 2, 3, 10])
    draws = sampler.draw(100)
    mean, logit = np.meshgrid(np.linspace(-3, 5, 801), np.linspace(-14, 6, 401), indexing="ij")
    sd = 2 / (1 + np.exp(-logit))
    spread = np.sqrt(sd[..., None] ** 2 + 0.05**2 + errors**2)
    weights = stats.norm.pdf(y, mean[..., None], spread).prod(axis=-1) * stats.norm.pdf(mean, 0, 2)
    weights *= sd * (2 - sd)
    last = mean + (y[-1] - mean) * (sd / spread[..., -1]) ** 2
    for place, grid in (0, mean), (1, logit), (20, last):
        own, ess = draws.flat[:, place], mixing.ess(draws.points[..., place])
        assert ess > 400
        assert abs(own.mean() - np.average(grid, weights=weights)) < 4 * own.std() / ess**0.5
    assert draws.is_divergent.mean() < 0.01


@pytest.mark.parametrize("bias", [0.0, 0.1])
def test_fresh_rows_correct_a_bias_that_adds_up_and_leave_a_true_likelihood_alone(bias):
    """The rows are normal about the parameter. The likelihood has them `bias` higher."""
    rng, count = np.random.default_rng(1), 400
    rows = Rows.of({"y": rng.normal(size=count)}, Names(None, (), ("y",)))
    inputs = learning.inputs_for(np.float32(rng.normal(size=(1000, 1))), np.array([False]), rows)
    column = Column(np.zeros(0), Warp(0.0, 1e3, 0.0, 1e-3), 1, (), REAL)
    ends = inputs.white(np.array([[-1.0], [0.0], [1.0]]))[0]
    direct, constant = np.zeros((3 * COMPONENTS, 1)), np.zeros(3 * COMPONENTS)
    direct[COMPONENTS] = 2 / (ends[2] - ends[0])
    constant[COMPONENTS] = bias - ends[1] * direct[COMPONENTS, 0]
    network = Perceptron([], (0 * direct, constant), direct)
    row = RowLikelihood(inputs, [column], [network], np.array([False]), np.zeros(1, "f"))
    likelihood, centre = TableLikelihood.of(row, np.array([0]), rows), rows.outcomes.mean()
    values = np.float32(centre - bias + rng.normal(size=(1000, 1, 1)) / count**0.5)
    theta = values[rng.integers(1000, size=100 * count), 0]
    fresh = learning.Examples(theta, theta[:, :0], theta + rng.normal(size=theta.shape))
    check = checking.check(rng, likelihood, fresh, np.arange(len(theta)) % count, values)
    grid = np.linspace(-0.5, 0.5, 1001)
    found = jax.jit(jax.vmap(check.likelihood))(jnp.asarray(grid)[:, None, None])[:, 0]
    # A hundred fresh tables leave a tenth of an sd.
    assert abs(grid[found.argmax()] - centre) * count**0.5 < 4 * 0.1
    assert check.shift == pytest.approx(bias * count**0.5, abs=0.4 if bias else 0.05)
