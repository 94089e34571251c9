"""Small models with known answers. Tests that share a model and options share a compilation."""

import collections
import contextlib
import dataclasses
import functools
import re
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxabc
from jaxabc._abc.running import pieces
from jaxabc._compiling.cache import Compiled
from jaxabc._compiling.flags import is_outermost
from jaxabc._synthetic import stepping
from jaxabc.samplers._names import BY_NAME

# These would override conftest's optimisation level. It is set here so that subprocesses agree.
for piece in pieces.begin, pieces.finish, pieces.draw, pieces.absorb, stepping.proposed:
    piece.effort = 2

SAMPLERS = list(BY_NAME)
# A hybrid runs both of the others in turn, which spares their compilation.
DISTINCT = [name for name in SAMPLERS if "blocked" not in name]
FILES = Path(__file__).parent / "data"
KEY = jax.random.key(0)
UNSCALED = jaxabc.Euclidean(None)


@functools.cache
def normal_prior(d, excess=0.0):
    """Its log density is too high by `excess`."""
    return jaxabc.Prior(
        lambda key: jax.random.normal(key, (d,)),
        lambda theta: jax.scipy.stats.norm.logpdf(theta).sum() + excess,
    )


def _linear(key, theta, args):
    clean = args["matrix"] @ theta
    noisy = clean + args["noise"] * jax.random.normal(key, clean.shape)
    return jnp.where(theta[0] > args["fails_above"], jnp.nan, noisy)


MATRICES = {1: np.array([[1.0]]), 2: np.array([[1.0, 0.5], [-0.3, 0.8]])}
OBSERVED = {1: np.array([1.2]), 2: np.array([1.0, -0.5])}
THRESHOLDS = [2.0, 1.0, 0.6, 0.4]
FIXED = {"thresholds": THRESHOLDS, "distance": UNSCALED}
HYBRID = FIXED | {"sampler": "hybrid"}
COARSE = HYBRID | {"thresholds": [3.0, 2.5, 2.0, 1.5]}
Y = OBSERVED[2]


def linear(d=2, noise=1.0, fails_above=np.inf):
    """θ ~ N(0, I), and s = A θ + N(0, noise² I)."""
    args = {"matrix": MATRICES[d], "noise": noise, "fails_above": fails_above}
    return jaxabc.Model(normal_prior(d), _linear, args=args)


def linear_truth(d, threshold, noise=1.0, observed=None, scale=1.0):
    """The ABC posterior's means and sds, and the evidence.

    θ given s is normal in closed form, and s is integrated over the acceptance region on a grid.
    """
    matrix, observed = MATRICES[d], OBSERVED[d] if observed is None else observed
    marginal = matrix @ matrix.T + noise**2 * np.eye(d)
    gain = matrix.T @ np.linalg.inv(marginal)
    axis = (np.arange(400) + 0.5) / 200 - 1
    ball = np.stack(np.meshgrid(*[axis] * d), -1).reshape(-1, d)
    radii = float(threshold) * np.asarray(scale, float) * np.ones(d)
    s = observed + radii * ball[np.linalg.norm(ball, axis=1) <= 1]
    mass = stats.multivariate_normal(cov=marginal).pdf(s) * np.prod(radii / 200)
    spread = np.atleast_2d(np.cov(s.T, aweights=mass))
    covariance = np.eye(d) - gain @ matrix + gain @ spread @ gain.T
    return gain @ np.average(s, 0, mass), np.sqrt(np.diag(covariance)), mass.sum()


# A likelihood learned from n simulations is about as good as n / 5 exact draws; and as n / 10 if
# its summaries are learned too, or the posterior is far from normal.
WORTH, RAW_WORTH = 1 / 5, 1 / 10


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(float)


def assert_moments(result, mean, sd, ess=None):
    """Within 4.5 standard errors. Importance weights inflate that of the sd, hence sd / √ESS."""
    error = 4.5 * np.asarray(sd) / np.sqrt(ess or float(result.ess))
    assert np.all(error <= 0.5 * np.asarray(sd)), "With so few draws, nearly any answer would pass."
    np.testing.assert_array_less(np.abs(flat(result.mean()) - mean), error)
    np.testing.assert_array_less(np.abs(flat(result.std()) - sd), error)


def assert_same(first, second):
    first, second = jax.tree.leaves(first), jax.tree.leaves(second)
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(a, b)


def assert_lowers(function, *arguments):
    """For a GPU and a TPU, with no call back to the host."""
    code = jax.export.export(function, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    targets = re.findall(r"custom_call @([\w.]+)", code)
    assert "func.func public @main" in code and not [x for x in targets if "callback" in x]


@contextlib.contextmanager
def compiled_calls():
    """Gives the calls of each compiled function, by its name."""
    calls, call = collections.defaultdict(list), Compiled.call

    def recording(self, *arguments, **static):
        found = call(self, *arguments, **static)
        if is_outermost():
            calls[found.function.__name__].append(found)
        return found

    with mock.patch.object(Compiled, "call", recording):
        yield calls


def assert_lowers_for_accelerators(run):
    """Returns the names of the compiled functions that `run` calls."""
    with compiled_calls() as calls:
        run()
    for *_, last in calls.values():
        assert_lowers(last.function, *jax.tree.map(_shape, last.arguments))
    return set(calls)


def _shape(x):
    """A donated array has no values any more."""
    return jax.ShapeDtypeStruct(x.shape, x.dtype) if isinstance(x, jax.Array) else x


def assert_spread(calls, devices):
    """Each of so many devices simulates a share of its own, in the last of these calls."""
    text = calls[-1].function.lower(*calls[-1].arguments).compile().as_text()
    assert f"num_partitions={devices}" in text and "all-gather" in text


NAME = "<b>$x$"


def named_result():
    def named(x):
        return {NAME: x[..., 0], "v": x}

    plain = jaxabc.sample(KEY, linear(), Y, sampler="hybrid", **FIXED)
    history = plain.history._replace(particles=named(plain.history.particles))
    return dataclasses.replace(plain, particles=named(plain.particles), history=history)
