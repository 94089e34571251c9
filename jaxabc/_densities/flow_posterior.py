"""A flow's posterior in the prior's flat space: with its integers, and inside its support."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._densities.elliptical import Gaussian
from jaxabc._densities.flow import Conditional
from jaxabc._model.space import Space, evaluate
from jaxabc._numerics import random
from jaxabc._numerics.scales import middle

_BEND = 4  # In the prior's sds. Beyond it, heavy tails are drawn in.
_MOST_TRIES, _IN_A_CELL, _SPARE, _DRAWS_FOR_MASS = 100, 32, 256, 1024


class Frame(NamedTuple):
    """Between points and the flow's targets, which are of order one under the prior."""

    centre: Any
    unit: Any
    low: Any  # Of a point. Further out, its parameters may overflow or round to a bound.
    high: Any
    cell: Any  # (offsets, d), which fill the interval of an integer; one of zeros if there is none.
    spare: Any  # Draws from the prior, if a point between the bounds can lie outside its support.

    @classmethod
    def of(cls, space: Space, points: np.ndarray) -> "Frame":
        """From many draws of the prior."""
        from scipy.stats import qmc

        d, rng, (centre, unit) = space.size, np.random.default_rng(0), middle(points)
        ends = np.stack([points.min(axis=0), points.max(axis=0)])
        columns = np.arange(len(points)) % d

        def is_inside(values: np.ndarray) -> np.ndarray:
            """For each coordinate: are all points, if it takes these values?"""
            moved = np.where(np.c_[columns] == np.arange(d), values, points).astype(points.dtype)
            log_prior = jax.device_get(evaluate(space, moved)[1])
            return np.bincount(columns, ~np.isfinite(log_prior)) == 0

        for end, outwards in zip(ends, ends - ends[::-1], strict=True):
            end += outwards * np.where(is_inside(end + 4 * outwards), 4, 0.15)
        is_whole = all(is_inside(x).all() for x in (*ends, rng.permutation(points)))
        offsets = qmc.LatinHypercube(d, scramble=False, seed=0).random(_IN_A_CELL) - 0.5
        cell = offsets * space.discrete if any(space.discrete) else np.zeros((1, d))
        unit, spare = np.where(unit > 0, unit, 1), points[: 0 if is_whole else _SPARE]
        return cls._make(x.astype(points.dtype) for x in (centre, unit, *ends, cell, spare))

    def targets(self, points: Any, xp: Any = jnp) -> Any:
        return _BEND * xp.arcsinh((points - self.centre) / (_BEND * self.unit))

    def points(self, targets: Array) -> Array:
        targets = jnp.clip(targets, self.targets(self.low), self.targets(self.high))
        return self.centre + _BEND * self.unit * jnp.sinh(targets / _BEND)

    def log_slope(self, points: Array) -> Array:
        """Of `targets`."""
        stretches = jnp.hypot(self.unit, (points - self.centre) / _BEND)
        return -jnp.log(stretches).sum(axis=-1)


class FlowPosterior(NamedTuple):
    """For one data set."""

    conditional: Conditional
    frame: Frame
    noise: Gaussian  # Standard, unless it has been corrected.

    def log_prob(self, points: Array) -> Array:
        """Before it is cut to the support. An integer has the mass of its interval."""
        cell = self.frame.cell
        points = jnp.where(cell.any(axis=0), jnp.round(points), points)[:, None] + cell
        flat = points.reshape(-1, cell.shape[1])
        noise, log_determinant = self.conditional.to_noise(self.frame.targets(flat))
        values = self.noise.log_prob(noise) + log_determinant + self.frame.log_slope(flat)
        return jax.nn.logsumexp(values.reshape(-1, len(cell)), axis=1) - np.log(len(cell)).item()

    def log_mass(self, space: Space) -> Array:
        """Of the support."""
        if not len(self.frame.spare):
            return jnp.zeros(())
        keys = random.split(jax.random.key(0, impl="threefry2x32"), _DRAWS_FOR_MASS)
        is_inside = _is_inside(space, jax.lax.stop_gradient(self)._unchecked(keys))
        return jnp.log(jnp.maximum(is_inside.sum(), 1) / _DRAWS_FOR_MASS)

    def draw(self, keys: Array, space: Space) -> Array:
        """A point for each key, with its gradient in all that the flow was given."""
        if not len(spare := self.frame.spare):
            return self._unchecked(keys)
        fixed, fold = jax.lax.stop_gradient(self), jax.vmap(random.fold)

        def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            turns, _, number = carry
            is_inside = _is_inside(space, fixed._unchecked(fold(keys, turns)))
            return turns + ~is_inside, is_inside, number + 1

        start = jnp.zeros(len(keys), jnp.int32), jnp.zeros(len(keys), bool), jnp.int32(0)
        turns, is_inside, _ = jax.lax.while_loop(
            lambda x: ~x[1].all() & (x[2] < _MOST_TRIES), again, start
        )
        points = self._unchecked(fold(keys, turns))
        others = jnp.asarray(spare)[random.choices(keys, jnp.zeros(len(spare)))]
        return jnp.where((is_inside | jnp.isnan(points[:, 0]))[:, None], points, others)

    def _unchecked(self, keys: Array) -> Array:
        noise = jax.vmap(lambda key: random.normal(key, self.noise.mean.shape))(keys)
        noise = self.noise.mean + noise @ self.noise.factor.T
        return self.frame.points(self.conditional.from_noise(noise))


def _is_inside(space: Space, points: Array) -> Array:
    return jnp.isfinite(jax.vmap(jax.lax.stop_gradient(space).log_prob)(points))
