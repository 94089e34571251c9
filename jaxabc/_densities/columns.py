"""One column of a table of rows: how a network reads it, and the density that it gives it.

A value is one of a few atoms, or else comes from a mixture. An atom is a value with a chance of its
own: a category, a surplus of zeros, NaN, or the limit at which a measurement is censored.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics.layout import static

COMPONENTS, MOST_CATEGORIES = 12, 32
CATEGORIES, WHOLE, REAL = range(3)  # What a column's values are, apart from its atoms.
_MOST_ATOMS, _LEAST_REPEATS, _LEAST_SHARE = 16, 4, 1e-3
_LINEAR_WITHIN, _NEAR_A_BOUND = 30.0, 2.0  # In sds.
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
@dataclass(frozen=True)
class Column:
    """Its functions take arrays whose last axis is over the rows."""

    atoms: Any  # Their values.
    warp: Warp
    components: Any  # How many of the mixture's are in use.
    ties: tuple[int, ...] = static()  # Further atoms: the places of inputs that it often equals.
    kind: int = static()
    # The place of an input that the mixture is measured from, and 1 if upwards or -1 if downwards.
    bound: tuple[int, ...] = static(())
    floor: Warp | None = None  # For values between 0 and such a bound.

    @classmethod
    def options(cls, values: np.ndarray, inputs: np.ndarray, observed: Any) -> list["Column"]:
        """For simulated values: a mixture, and then other densities to try beside it."""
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
        is_free = np.isfinite(values) & ~is_equal[:, ties].any(axis=1)
        seen, counts = np.unique(values[is_free], return_counts=True)
        common = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
        atoms = np.append(np.sort(seen[common[counts[common] >= least]]), absent)
        is_mixed = is_free & (is_whole | ~np.isin(values, atoms))
        is_mixed = is_mixed if is_mixed.any() else np.isfinite(values)
        others, inputs = values[is_mixed], inputs[is_mixed]
        plain = Warp.of(others if len(others) else np.zeros(1, values.dtype))
        forms = [cls(atoms, plain, np.int32(COMPONENTS), ties, WHOLE if is_whole else REAL)]
        if len(others) and others.min() >= 0:
            forms.append(replace(forms[0], warp=Warp.of(others + 4 if is_whole else others, True)))
        mixtures = forms[-1:]
        if not is_whole and (bound := _bound(others, inputs)):
            warp = Warp.of(bound[1] * (others - inputs[:, bound[0]]), True)
            floor = forms[1].warp if forms[1:] and bound[1] < 0 else None
            mixtures.append(replace(forms[0], warp=warp, bound=bound, floor=floor))
        normals = [replace(x, components=np.int32(1)) for x in forms + mixtures[1:]]
        return mixtures if is_whole else mixtures + normals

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
        atoms = self.atoms[:, None]
        own = (atoms == values) | (jnp.isnan(atoms) & ~jnp.isfinite(values))
        tied = inputs[np.array(self.ties, int)] == values
        return jnp.vstack([own & ~tied.any(axis=0), tied])

    def _warped(self, values: Array, inputs: Array) -> tuple[Array, Array]:
        """On the mixture's scale, with the log of that scale's slope."""
        values = jnp.where(jnp.isfinite(values), values, 0)
        x = self.bound[1] * (values - inputs[self.bound[0]]) if self.bound else values
        warped, log_slope = self.warp(x), self.warp.log_slope(x)
        if self.floor is None:
            return warped, log_slope
        both = jnp.logaddexp(log_slope, self.floor.log_slope(values))
        return (warped - self.floor(values)) / 2, both - np.log(2)

    def features(self, values: Array, inputs: Array, is_hidden: Array) -> Array:
        """For the networks of the columns after it."""
        warped = jnp.isfinite(values) * self._warped(values, inputs)[0]
        shown = jnp.vstack([warped, self.matches(values, inputs)])
        return jnp.vstack([is_hidden, shown * ~is_hidden])

    def density(self, outputs: Array) -> Array:
        """From a network's outputs to what `log_prob` takes.

        That is the log chances of the atoms and the components, then the components' means, and
        then one over their sds.
        """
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
        (warped, log_slope), is_finite = self._warped(values, inputs), jnp.isfinite(values)
        if self.kind == REAL:
            mixed = _log_sum(weights - ((warped - means) * precisions) ** 2 / 2)
            mixed += log_slope - np.log(2 * np.pi) / 2
            return jnp.where(is_finite & ~is_atom, mixed, of_atom)
        # The components are logistic, whose mass on an interval has a closed form.
        x = jnp.where(is_finite, values, 0)
        rates, (low, high) = 1.7 * precisions, (self.warp(x + half) for half in (-0.5, 0.5))
        width = rates * jnp.where(jnp.abs(x) < 100, high - low, jnp.exp(log_slope))
        own = jax.nn.log_sigmoid(rates * (high - means)) + jnp.log(-jnp.expm1(-width))
        own += jax.nn.log_sigmoid(rates * (means - low))
        return jnp.logaddexp(of_atom, jnp.where(is_finite, _log_sum(weights + own), _NEVER))


def _bound(values: np.ndarray, inputs: np.ndarray) -> tuple[int, ...]:
    """The input that the values come nearest to and never cross, if they come near any."""
    gaps = values[:, None] - inputs
    nearest = np.array([gaps.min(axis=0), -gaps.max(axis=0)]) / (inputs.std(axis=0) + 1e-30)
    nearest[(nearest < 0) | (np.ptp(inputs, axis=0) == 0)] = np.inf
    side, place = np.unravel_index(nearest.argmin(), nearest.shape)
    return (int(place), 1 - 2 * int(side)) if nearest.min() < _NEAR_A_BOUND else ()


def _log_sum(x: Array) -> Array:
    top = jax.lax.stop_gradient(x.max(axis=0))
    return top + jnp.log(jnp.exp(x - top).sum(axis=0))
