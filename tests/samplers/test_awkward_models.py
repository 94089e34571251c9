"""Scales, summaries and parameters that break naive samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxabc
from tests.models import DISTINCT, KEY, assert_moments, normal_prior

pytestmark = pytest.mark.slow

LOCATION, SCALE = np.array([0, 1e4, 0]), np.array([1e-13, 0.14, 1e9])
UNITS = np.array([1e9, 1.0, 1e-13])


def draw(key):
    x, n = jax.random.split(key)
    return {
        "n": jax.random.randint(n, (), 0, 4),
        "x": LOCATION + SCALE * jax.random.normal(x, (3,)),
    }


def log_prob(theta):
    inside = (theta["n"] >= 0) & (theta["n"] < 4)
    return jnp.where(inside, -0.5 * jnp.sum(((theta["x"] - LOCATION) / SCALE) ** 2), -jnp.inf)


def simulate(key, theta):
    noise = jax.random.normal(key, (6,))
    x = (theta["x"] - LOCATION) / SCALE + noise[:3]
    summaries = {
        "x": UNITS * x,
        "x again": 3 * x[0],
        "n": theta["n"] + noise[3],
        "constant": 7.0,
        "rare": (noise[4] > 2) * 5.0,
    }
    return jax.tree.map(lambda s: jnp.where(noise[5] > 1, jnp.inf, s), summaries)


MODEL = jaxabc.Model(jaxabc.Prior(draw, log_prob), simulate)
OBSERVED = {"x": UNITS * [1, -1, 0.5], "x again": 3, "n": 2, "constant": 7, "rare": 0}


@pytest.mark.filterwarnings("ignore:The weights have collapsed")
@pytest.mark.filterwarnings("ignore:.* at the edge of the bounded proposal")
@pytest.mark.parametrize("name", DISTINCT)
def test_everything_awkward_at_once(name):
    result = jaxabc.sample(KEY, MODEL, OBSERVED, sampler=name, thresholds=[4, 2.5, 1.6])
    assert abs(result.failure_rate - stats.norm.sf(1)) < 4.5 * 0.37 / result.num_simulations**0.5

    # The truth is rejection sampling in NumPy, on the same problem in sensible units.
    rng, size = np.random.default_rng(0), 400_000
    theta = np.c_[rng.integers(0, 4, size), rng.normal(size=(size, 3))]
    differences = theta + rng.normal(size=(size, 4)) - [2, 1, -1, 0.5]
    _, n_scale, rare_scale, *x_scale, again_scale = np.asarray(result.scale, float)
    scaled = np.c_[differences / [n_scale, *(x_scale / UNITS)], 3 * differences[:, 1] / again_scale]
    kept = theta[np.linalg.norm(scaled, axis=1) <= 1.6] * [1, *SCALE] + [0, *LOCATION]
    np.testing.assert_allclose(x_scale / UNITS, 0.6745 * 2**0.5, rtol=0.2)
    assert 5 / rare_scale > 1.6 and result.ess > 50
    # A bounded proposal cuts off the tails, by design of the paper.
    assert_moments(result, kept.mean(0), kept.std(0), ess=100 if "cop" in name else None)


def many_summaries(key, theta):
    return theta[0] + jax.random.normal(key, (433,))


@pytest.mark.filterwarnings("ignore:The weights have collapsed")
@pytest.mark.parametrize("name", ["blocked", "fullcond", "auto"])
def test_more_summaries_than_particles(name):
    options = {"num_particles": 200, "thresholds": [30, 23, 21], "distance": jaxabc.Euclidean(None)}
    model = jaxabc.Model(normal_prior(1), many_summaries)
    result = jaxabc.sample(KEY, model, np.zeros(433), sampler=name, **options)
    theta = np.linspace(-1, 1, 2001)
    mass = stats.norm.pdf(theta) * stats.ncx2(433, 433 * theta**2 + 1e-9).cdf(21**2)
    assert result.ess > 20
    sd = np.sqrt(np.average(theta**2, weights=mass))
    assert_moments(result, 0, sd)


@pytest.mark.parametrize("sampler", [jaxabc.samplers.Blocked(), jaxabc.samplers.FullCondOpt()])
def test_guided_proposals_survive_433_summaries_with_an_ess_of_ten(sampler):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(1000, 2))
    summaries = 0.1 * theta[:, :1] + rng.normal(size=(1000, 433))
    log_weights = jax.nn.log_softmax(np.where(np.arange(1000) < 10, 0.0, -30))
    last = jaxabc.samplers.Population(theta, log_weights, summaries, rng.uniform(size=1000), 2)
    draws = jax.jit(lambda last: sampler.propose(last, np.zeros(433), 1.0).sample(KEY, 4000))(last)
    # The summaries say nothing of the second parameter, so an exact fit to ten points is wrong.
    assert 0.3 < draws[:, 1].std() / theta[:10, 1].std() < 2
