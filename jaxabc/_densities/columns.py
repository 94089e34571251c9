"""One column of a table of rows: how a network reads it, and the density that it gives it.

A value is one of a few atoms, or else comes from a mixture. An atom is a value with a chance of its
own: a category, a surplus of zeros, NaN, or the limit at which a measurement is censored.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics.layout import static

COMPONENTS, MOST_CATEGORIES = 12, 32
CATEGORIES, WHOLE, REAL = range(3)  # What a column's values are, apart from its atoms.
_MOST_ATOMS, _LEAST_REPEATS, _LEAST_SHARE = 16, 4, 1e-3
_LINEAR_WITHIN = 30.0  # Sds.
_NEVER = -1e4  # A log probability. Unlike -inf, it leaves gradients finite.


class Warp(NamedTuple):
    """A rising function that gives values a mean of 0 and an sd of 1."""

    offset: Any
    knee: Any  # It is linear within this distance of the offset, and logarithmic beyond.
    centre: Any
    unit: Any

    @classmethod
    def of(cls, values: np.ndarray, is_logarithmic: Any = False) -> "Warp":
        """For each column of the values. Logarithms are for those that are never negative."""
        dtype, values = values.dtype, values.astype(float)
        low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
        spread = np.where(high > low, (high - low) / 2.56, values.std(axis=0))
        small = np.quantile(np.where(values > 0, values, values.max(axis=0)), 0.001, axis=0)
        knee = np.where(is_logarithmic, small / 4, _LINEAR_WITHIN * spread)
        offset, knee = np.where(is_logarithmic, 0, middle), np.where(knee > 0, knee, 1)
        bent = np.arcsinh((values - offset) / knee)
        unit = np.where(np.ptp(bent, axis=0) > 0, bent.std(axis=0), 1)
        return cls._make(np.asarray(x, dtype) for x in (offset, knee, bent.mean(axis=0), unit))

    def __call__(self, x: Any) -> Any:
        scaled = (x - self.offset) / self.knee
        xp: Any = jnp if isinstance(scaled, jax.Array) else np
        return (xp.arcsinh(scaled) - self.centre) / self.unit

    def log_slope(self, x: Array) -> Array:
        return -jnp.log(jnp.hypot(x - self.offset, self.knee) * self.unit)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Column:
    """Its functions take arrays whose last axis is over the rows."""

    atoms: Any  # Their values.
    warp: Warp
    components: Any  # How many of the mixture's are in use.
    ties: tuple[int, ...] = static()  # Further atoms: the places of inputs that it often equals.
    kind: int = static()

    @classmethod
    def options(cls, values: np.ndarray, inputs: np.ndarray, observed: Any) -> list["Column"]:
        """For simulated values: a mixture, and then any normal and log-normal to try beside it."""
        finite = values[np.isfinite(values)]
        absent = np.full(int(len(finite) < len(values)), np.nan, values.dtype)
        seen, counts = np.unique(finite, return_counts=True)
        has_all = np.isin(observed[np.isfinite(observed)], seen).all()
        if len(seen) <= MOST_CATEGORIES and has_all and np.all(counts >= _LEAST_REPEATS):
            warp = Warp.of(finite if len(finite) else np.zeros(1, values.dtype))
            return [cls(np.append(seen, absent), warp, np.int32(0), (), CATEGORIES)]
        least, is_whole = max(_LEAST_REPEATS, _LEAST_SHARE * len(values)), np.all(seen % 1 == 0)
        # A count often equals an input by chance, and so does a zero.
        is_equal = (inputs == values[:, None]) & (values[:, None] != 0) & ~is_whole
        ties = tuple(np.flatnonzero(is_equal.sum(axis=0) >= least).tolist())
        rest = values[np.isfinite(values) & ~is_equal[:, ties].any(axis=1)]
        seen, counts = np.unique(rest, return_counts=True)
        common = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
        atoms = np.append(np.sort(seen[common[counts[common] >= least]]), absent)
        others = rest if is_whole else rest[~np.isin(rest, atoms)]
        others = others if len(others) else np.append(finite, np.ones(1, values.dtype))
        warps = [Warp.of(others)]
        if others.min() >= 0:
            warps.append(Warp.of(others + 4 * is_whole.astype(values.dtype), True))
        mixture = cls(atoms, warps[-1], np.int32(COMPONENTS), ties, WHOLE if is_whole else REAL)
        single = [dataclasses.replace(mixture, warp=x, components=np.int32(1)) for x in warps]
        return [mixture] if is_whole else [mixture, *single]

    @property
    def num_atoms(self) -> int:
        return len(self.atoms) + len(self.ties)

    def first_outputs(self) -> np.ndarray:
        """Those that a network starts from: even chances, and components side by side."""
        count = COMPONENTS * (self.kind != CATEGORIES)
        is_spread = self.components > 1
        means, log_sds = np.linspace(-1.5, 1.5, count) * is_spread, np.full(count, -0.7 * is_spread)
        return np.concatenate([np.zeros(self.num_atoms + count), means, log_sds])

    def matches(self, values: Array, inputs: Array) -> Array:
        """For each atom, whether each value is it."""
        own = (self.atoms[:, None] == values) | jnp.isnan(self.atoms)[:, None] & ~jnp.isfinite(
            values
        )
        tied = inputs[np.array(self.ties, int)] == values
        return jnp.vstack([own & ~tied.any(axis=0), tied])

    def features(self, values: Array, inputs: Array, is_hidden: Array) -> Array:
        """For the networks of the columns after it."""
        is_finite = jnp.isfinite(values)
        warped = is_finite * self.warp(jnp.where(is_finite, values, 0))
        return jnp.vstack(
            [is_hidden, jnp.vstack([warped, self.matches(values, inputs)]) * ~is_hidden]
        )

    def density(self, outputs: Array) -> Array:
        """From a network's outputs: the log chances of the atoms and components, then the
        components' means and their precisions. That is the work that no value takes part in."""
        if self.kind == CATEGORIES:
            return outputs - _log_sum(outputs)
        logits, means, log_sds = jnp.split(outputs, self.num_atoms + COMPONENTS * np.array([1, 2]))
        is_used = np.arange(-self.num_atoms, COMPONENTS)[:, None] < self.components
        logits = jnp.where(is_used, logits, _NEVER)
        of_atoms, weights = jnp.split(logits - _log_sum(logits), [self.num_atoms])
        weights -= log_sds * (self.kind == REAL)  # A normal's height falls with its sd.
        return jnp.vstack([of_atoms, weights, means, jnp.exp(-log_sds)])

    def log_prob(self, density: Array, values: Array, inputs: Array) -> Array:
        matches = self.matches(values, inputs)
        is_atom = matches.any(axis=0)
        of_atom = jnp.where(is_atom, jnp.sum(matches * density[: self.num_atoms], axis=0), _NEVER)
        if self.kind == CATEGORIES:
            return of_atom
        weights, means, precisions = density[self.num_atoms :].reshape(3, COMPONENTS, -1)
        x = jnp.where(is_finite := jnp.isfinite(values), values, 0)
        if self.kind == REAL:
            mixed = _log_sum(weights - ((self.warp(x) - means) * precisions) ** 2 / 2)
            mixed += self.warp.log_slope(x) - np.log(2 * np.pi) / 2
            return jnp.where(is_finite & ~is_atom, mixed, of_atom)
        # The components are logistic, whose mass on an interval has a closed form.
        rates, (low, high) = 1.7 * precisions, (self.warp(x + half) for half in (-0.5, 0.5))
        width = rates * jnp.where(jnp.abs(x) < 100, high - low, jnp.exp(self.warp.log_slope(x)))
        own = jax.nn.log_sigmoid(rates * (high - means)) + jnp.log(-jnp.expm1(-width))
        own += jax.nn.log_sigmoid(rates * (means - low))
        return jnp.logaddexp(of_atom, jnp.where(is_finite, _log_sum(weights + own), _NEVER))


def _log_sum(x: Array) -> Array:
    top = jax.lax.stop_gradient(x.max(axis=0))
    return top + jnp.log(jnp.exp(x - top).sum(axis=0))
