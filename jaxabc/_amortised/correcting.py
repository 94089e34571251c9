"""Checking and correcting one data set's posterior by held-out simulations that resemble it.

In the flow's noise their true parameters should be standard normal. Where they are not, the noise
is moved and stretched to match (Rodrigues et al. 2018).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._amortised import guiding
from jaxabc._amortised.checkpoint import Checkpoint
from jaxabc._amortised.network import Network, posterior_of
from jaxabc._amortised.state import State
from jaxabc._compiling.cache import compiled
from jaxabc._densities.elliptical import Gaussian
from jaxabc._densities.flow import Conditional
from jaxabc._densities.flow_posterior import FlowPosterior
from jaxabc._densities.importance import Pool
from jaxabc._findings import Finding, finding, listed
from jaxabc._model.space import Space, evaluate
from jaxabc._numerics import linalg
from jaxabc._numerics.batching import from_host
from jaxabc._numerics.layout import Layout
from jaxabc._results import density
from jaxabc._results.errors import Replicates, large_error

_MOST_KNOWN, _DRAWS = 16_384, 4096
_FEWEST_NEAR, _MOST_NEAR = 200, 1000
_FAR = 0.5  # Beyond the range of the examples that are alike, as a share of it.
_FACTOR, _LOSS, _SHARED = 0.7, 0.015, 40  # For `Replicates`. They were set on known answers.
_GUIDE = "Or train with this data set in around=, or fit it with jaxabc.infer."


class Known(NamedTuple):
    """Some of the examples, with all those that were held out first."""

    contexts: np.ndarray
    is_held: np.ndarray
    weights: np.ndarray
    outlines: np.ndarray
    noise: np.ndarray  # Of the true parameters.

    @classmethod
    def of(cls, state: State, space: Space) -> "Known":
        assert state.network is not None
        every = state.examples
        order = np.argsort(np.random.default_rng(0).random(len(every.points)) - every.is_held)
        some = every.take(order[:_MOST_KNOWN])
        weights = np.exp(guiding.log_weights(state.network, space, state.rounds, some))
        found = from_host(_outlines_and_noise, 512, [some.points, some.contexts], state.network)
        return cls(some.contexts, some.is_held, weights, *found)

    def nearest(self, fitted: FlowPosterior, context: np.ndarray) -> np.ndarray:
        """All their rows, in order."""
        own = _outline(fitted.conditional, context, np)
        return np.argsort(np.sum((self.outlines - own) ** 2, axis=1))


def _outline(conditional: Conditional, context: Any, xp: Any = jnp) -> Any:
    """A posterior's place and width, and how much of its data set is there."""
    return xp.hstack([conditional.location, 0.5 * conditional.log_scale, 2 * context[..., -1:]])


@compiled(effort=1)
def _outlines_and_noise(network: Network, points: Array, contexts: Array) -> tuple[Array, Array]:
    conditional = network.given(contexts).conditional
    with linalg.exact_matmul():
        noise = conditional.to_noise(network.frame.targets(points))[0]
    return _outline(conditional, contexts), noise


class Corrected(NamedTuple):
    pool: Pool
    replicates: Replicates | None  # The posteriors of earlier rounds.
    findings: list[Finding]


def corrected(
    key: Array, training: Checkpoint, space: Space, layout: Layout, known: Known, data: np.ndarray
) -> Corrected:
    network, replicates = training.state.network, None
    assert network is not None
    fitted, context = jax.device_get(posterior_of(network, data))
    if np.isnan(context).any():
        raise ValueError(
            "The model's summary of these data has NaN where that of no simulation has. Look for "
            "gaps in the data that the simulator does not make."
        )
    nearest = known.nearest(fitted, context)
    held = nearest[known.is_held[nearest]]
    held = held[: np.clip(len(held) // 16, _FEWEST_NEAR, _MOST_NEAR)]
    fitted = fitted._replace(noise=_noise(known.noise[held], known.weights[held]))
    points, values = _drawn(key, fitted, space)
    alike = np.vstack([context, known.contexts[nearest[:_MOST_NEAR]]])
    is_strange = _is_strange(network.context.scaled_features(alike).astype(float))
    findings = _outside(training, space, data, points, is_strange)
    if earlier := [posterior_of(network._replace(flow=x), data)[0] for x in training.state.earlier]:
        draws = np.array([_drawn(key, x, space)[1] for x in earlier])
        # With few simulations, every round has the same error.
        loss = _LOSS + _SHARED * space.size / training.state.num_simulations
        replicates = Replicates(draws, _FACTOR, loss)
        if large := large_error(replicates, values, np.ones(_DRAWS), layout.names("theta")):
            findings.append(large._replace(remedy=f"{large.remedy} {_GUIDE}"))
    parts: Any = points, np.full(_DRAWS, -np.log(_DRAWS), points.dtype), fitted
    return Corrected(Pool._make([*parts, density.flow_mass(fitted, space)]), replicates, findings)


def _drawn(key: Array, fitted: FlowPosterior, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Points, and their parameters as columns."""
    numbers = np.arange(_DRAWS, dtype=np.int32)
    points = from_host(lambda x: density.flow_points(key, x, fitted, space), 512, [numbers])
    leaves = jax.device_get(evaluate(space, points)[0])
    return points, np.hstack([x.reshape(_DRAWS, -1) for x in leaves]).astype(float)


def _noise(noise: np.ndarray, weights: np.ndarray) -> Gaussian:
    """Their mean and covariance, each shrunk to the standard by as much as chance explains."""
    d, x, shares = noise.shape[1], np.clip(noise, -4, 4).astype(float), weights / weights.sum()
    variance, mean = np.sum(shares**2), shares @ x
    excess = (x - mean).T * shares @ (x - mean) - np.eye(d)

    def shrunk(x: np.ndarray, by_chance: float) -> np.ndarray:
        return x * max(1 - 1.5 * by_chance / (np.sum(x**2) + 1e-30), 0)

    factor = np.linalg.cholesky(np.eye(d) + shrunk(excess, d * (d + 1) * variance))
    return Gaussian._make(x.astype(noise.dtype) for x in (shrunk(mean, d * variance), factor))


def _is_strange(x: np.ndarray) -> bool:
    """Whether the first row lies far beyond all the others, in one column or in many together."""
    low, high = x[1:].min(axis=0), x[1:].max(axis=0)
    excess = np.maximum(x[0] - high, low - x[0]) / (high - low + 0.1)
    x = x - x.mean(axis=0)
    covariance = x.T @ x / len(x)
    covariance += np.diag(0.05 * np.diag(covariance) + 1e-3)
    leverage = np.sum(x * np.linalg.solve(covariance, x.T).T, axis=1) / len(x)
    distances = leverage / np.maximum(1 - leverage, 1e-6)
    return bool(excess.max() > _FAR or distances[0] > (1 + _FAR) * distances[1:].max())


def _outside(
    training: Checkpoint, space: Space, data: np.ndarray, points: np.ndarray, is_strange: bool
) -> list[Finding]:
    state, found = training.state, []
    assert state.network is not None
    if is_strange:
        message = "These data are unlike all that the network was trained on, so it extrapolates."
        remedy = (
            "Check the model with jaxabc.predict. If it can produce them, train with them in "
            "around=, or fit them with jaxabc.infer."
        )
        found.append(finding("outside_training", message, remedy))
    elif guiding.is_neglected(space, state.rounds, points):
        message = "The training was guided to other data sets, so few simulations lie near this."
        found.append(finding("outside_training", message))
    if len(places := np.flatnonzero(np.isnan(data) & state.network.absent.is_doubtful)):
        names = listed(training.form.observed.names, places)
        message = f"NaN in {names} was taken as missing, yet some simulations have it too."
        remedy = "If the model makes it, write -999 for it in the simulator and the data."
        found.append(finding("nan_as_gaps", message, remedy))
    return found
