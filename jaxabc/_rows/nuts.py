"""Chains of BlackJAX's NUTS over a hierarchy, given any likelihood of its groups."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._numerics import linalg, random
from jaxabc._rows.centring import Centring, centring_for, shared_scale
from jaxabc._rows.hierarchy import Hierarchy, paired, values_at

CHAINS, STRIDE = 4, 10  # The steps of one call of compiled code.
_MOST_DOUBLINGS, _ACCEPTANCE, _WINDOWS_TO_ARRIVE = 7, 0.85, 4
Likelihood = Any  # A pytree, and a function from each group's parameters to its log likelihood.


class Draws(NamedTuple):
    """Each has axes over the chains and their steps."""

    points: Any
    gradients: Any  # Of the log posterior in the shared coordinates, as the sampler saw it.
    is_divergent: Any
    log_densities: Any

    @classmethod
    def joined(cls, parts: list["Draws"]) -> "Draws":
        return cls._make(np.concatenate(x, axis=1) for x in zip(*parts, strict=True))

    @property
    def flat(self) -> np.ndarray:
        return self.points.reshape(-1, self.points.shape[-1])


class Sampler:
    """It adapts in `warm_up`, and then stays as it is.

    Args:
        points: to start from, at least one for each chain. They also give the first scales.
        pause: it is called between strides, and may raise an exception.
    """

    def __init__(
        self,
        key: Array,
        hierarchy: Hierarchy,
        likelihood: Likelihood,
        points: np.ndarray,
        pause: Callable[[], None],
    ):
        self._key, self._hierarchy, self._pause = key, hierarchy, pause
        self._likelihood, self._strides = jax.device_put(likelihood), 0
        self._points = points[np.linspace(0, len(points) - 1, CHAINS).astype(int)]
        self._step_size = np.full(CHAINS, 0.1, points.dtype)
        self._centre(points, np.diag(hierarchy.split(points.std(axis=0))[0]))

    def _centre(self, points: np.ndarray, scale: np.ndarray) -> None:
        def gradient(pairs: np.ndarray) -> np.ndarray:
            return np.asarray(_gradient(self._hierarchy, self._likelihood, pairs))

        self._centring = centring_for(self._hierarchy, gradient, points, scale)

    def warm_up(self, windows: list[int]) -> None:
        """After each window of so many strides, the coordinates are fitted to its later half."""
        for number, strides in enumerate(windows):
            draws = self.draw(strides, gain=1.0)
            late = Draws._make(x[:, x.shape[1] // 2 :] for x in draws)
            if number >= _WINDOWS_TO_ARRIVE:
                late = self._without_stragglers(late)
            gradients = late.gradients.reshape(len(late.flat), -1)
            self._centre(late.flat, shared_scale(self._hierarchy.split(late.flat)[0], gradients))
        self.draw(1, gain=1.0)
        self.draw(3, gain=0.15)
        self._step_size = np.full_like(self._step_size, np.median(self._step_size))

    def _without_stragglers(self, draws: Draws) -> Draws:
        """A chain in a mode of no weight, which a rough network may have, joins the best."""
        heights = np.nan_to_num(draws.log_densities.mean(axis=1), nan=-np.inf)
        is_kept = heights > heights.max() - 10 - 3 * np.sqrt(self._points.shape[1])
        chosen = np.where(is_kept, np.arange(CHAINS), heights.argmax())
        self._points, self._step_size = self._points[chosen], self._step_size[chosen]
        return Draws._make(x[chosen] for x in draws)

    def draw(self, strides: int, gain: float = 0.0) -> Draws:
        """With a `gain`, the step size adapts."""
        found, inverse = [], np.linalg.inv(self._centring.scale.astype(float))
        for _ in range(strides):
            self._pause()
            shared, own = self._hierarchy.split(self._points)
            white = ((shared - self._centring.location) @ inverse.T).astype(shared.dtype)
            key, self._strides = random.fold(self._key, self._strides), self._strides + 1
            parts = self._hierarchy, self._likelihood, self._centring, (white, shared, own)
            draws, self._step_size = jax.device_get(_stride(key, *parts, self._step_size, gain))
            self._points = draws.points[:, -1]
            found.append(draws._replace(gradients=draws.gradients @ inverse))
        return Draws.joined(found)


@compiled(effort=1)
def _gradient(hierarchy: Hierarchy, likelihood: Likelihood, pairs: Array) -> Array:
    """Of each group's log likelihood, in that group's pair."""
    with linalg.exact_matmul():
        return jax.grad(lambda x: likelihood(values_at(hierarchy.space, x)).sum())(pairs)


@compiled(keep=3)
def _stride(
    key: Array,
    hierarchy: Hierarchy,
    likelihood: Likelihood,
    centring: Centring,
    starts: tuple[Array, Array, Array],
    step_sizes: Array,
    gain: Array,
) -> tuple[Draws, Array]:
    with jax.core.eval_context():  # Importing it makes arrays, which must not be traced.
        import blackjax

    kernel = blackjax.nuts.build_kernel()

    def log_density(position: Array) -> Array:
        shared, own, log_jacobian = centring.point(hierarchy, position)
        pairs = paired(shared, own)
        of_data = likelihood(values_at(hierarchy.space, pairs)).sum()
        return of_data + hierarchy.log_prob(pairs) + log_jacobian

    def step(carry: tuple[Any, Array], turn: tuple[Array, Array]) -> tuple[Any, Draws]:
        (state, size), (key, number) = carry, turn
        unit = jnp.ones(len(state.position))
        state, info = kernel(key, state, log_density, size, unit, _MOST_DOUBLINGS)
        size *= jnp.exp(2 * gain / jnp.sqrt(1 + number) * (info.acceptance_rate - _ACCEPTANCE))
        shared, own, _ = centring.point(hierarchy, state.position)
        point, gradient = jnp.append(shared, own), state.logdensity_grad[: hierarchy.num_shared]
        return (state, size), Draws(point, gradient, info.is_divergent, state.logdensity)

    def chain(key: Array, start: tuple[Array, Array, Array], size: Array) -> tuple[Draws, Array]:
        position = jnp.append(start[0], centring.noise(hierarchy, *start[1:]))
        turns = random.split(key, STRIDE), jnp.arange(STRIDE)
        last, draws = jax.lax.scan(step, (blackjax.nuts.init(position, log_density), size), turns)
        return draws, last[1]

    with linalg.exact_matmul():
        return jax.vmap(chain)(random.split(key, CHAINS), starts, step_sizes)
