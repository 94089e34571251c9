"""What a `Result` and a `Posterior` share: statistics and a table of weighted particles."""

import abc
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxabc._compiling import memory
from jaxabc._compiling.cache import compiled
from jaxabc._compiling.flags import is_outermost
from jaxabc._extras import require
from jaxabc._findings import NOTES, Finding, as_warning
from jaxabc._model.arrays import is_traced
from jaxabc._model.identity import parameters_for
from jaxabc._model.space import TracedPrior
from jaxabc._numerics import hardware, random, weighted
from jaxabc._numerics.batching import padded_size
from jaxabc._numerics.layout import Layout, PyTree, ravel
from jaxabc._results import angles, printing
from jaxabc._results.deriving import Derivation
from jaxabc._results.roles import Roles

if TYPE_CHECKING:
    from pandas import DataFrame


class Weighted(abc.ABC):
    particles: PyTree
    weights: Array

    @property
    @abc.abstractmethod
    def diagnostics(self) -> list[Finding]: ...

    @property
    def warning(self) -> str | None:
        """The `diagnostics` as one text, with remedies and no notes; None if it looks sound."""
        self._require_single("warning")
        return as_warning(self.diagnostics)

    @abc.abstractmethod
    def _notes(self) -> list[str]:
        """The lines under the table."""

    @property
    @abc.abstractmethod
    def _roles(self) -> Roles: ...

    @abc.abstractmethod
    def _derived(self, derivation: Derivation) -> Self: ...

    def derive(self, **functions: Callable[[PyTree], Any]) -> Self:
        """A copy with a further column for each function, in its draws, tables, plots and files.

        Each is a JAX function of one draw, such as `R0=lambda theta: theta["a"] / theta["b"]`. The
        copy's parameters are a dict, in which a prior without names stands as `"theta"`.
        """
        self._require_single("derive")
        return self._derived(Derivation.of(Layout.of(self.particles, leading=1), functions))

    def mean(self) -> PyTree:
        """The weighted mean, in the prior's structure.

        A parameter is an angle if its prior is von Mises, or uniform over 2π. It gets a circular
        mean and sd, and its quantiles are counted from the point opposite that mean.
        """
        return _statistic(self.particles, self.weights, of=_mean, turning=self._roles.angles)

    def std(self) -> PyTree:
        """The weighted standard deviation, in the prior's structure."""
        return _statistic(self.particles, self.weights, of=_std, turning=self._roles.angles)

    def quantile(self, q: ArrayLike) -> PyTree:
        """Weighted quantiles. For several levels, every leaf gains a leading axis over them."""
        if not isinstance(q, jax.core.Tracer) and not np.all(np.abs(np.asarray(q) - 0.5) <= 0.5):
            raise ValueError(f"q is {q}. Quantile levels lie between 0 and 1.")
        levels = q if isinstance(q, Array) else np.asarray(q, float)
        return _statistic(
            self.particles, self.weights, levels, of=_quantiles, turning=self._roles.angles
        )

    def table(self) -> "DataFrame":
        """A DataFrame with a row for each scalar parameter: its mean, sd, quantiles and errors.

        `error` is how far the median may be from what unlimited simulations would give, in the
        parameter's units. `width_error` is the same for the width of the 90% interval, as a share
        of it. Each holds about nine times in ten. Only `infer` and `amortise` estimate them:
        otherwise, and after a run that was stopped early, they are NaN.
        """
        self._require_single("table")
        pandas, rows = require("pandas", "pandas"), self._statistics()
        frame = pandas.DataFrame.from_dict(rows, orient="index", columns=list(printing.HEADER))
        frame["error"], frame["width_error"] = self._errors()
        return frame

    def _statistics(self) -> dict[str, list[float]]:
        return printing.statistics(self._labelled(self.particles), self.weights, self._roles.angles)

    def _labelled(self, draws: PyTree) -> PyTree:
        """Draws like its own, in a tree whose leaves have the names that tables and plots show."""
        return draws

    def _errors(self) -> tuple[Any, Any]:
        return np.nan, np.nan

    def resample(self, key: Array, n: int | tuple[int, ...]) -> PyTree:
        """`n` particles of equal weight, or a shape of them."""
        return draws(_resample, key, n, self.particles, self.weights, axis=self.weights.ndim - 1)

    def _equally_weighted(self, key: Array, n: int) -> PyTree:
        return self.resample(key, n)

    def __repr__(self) -> str:
        if isinstance(self.weights, jax.core.Tracer) or np.ndim(self.weights) != 1:
            return f"{type(self).__name__}(weights of shape {np.shape(self.weights)})"
        return printing.as_text(*self._report())

    def _repr_html_(self) -> str | None:
        return printing.as_html(*self._report()) if self.weights.ndim == 1 else None

    def _report(self) -> tuple[list[list[str]], list[str]]:
        notes = self._notes() + [f"Note: {x}" for x in self.diagnostics if x.code in NOTES]
        notes += [f"Warning: {self.warning}"] if self.warning else []
        return printing.posterior_rows(self._statistics()), notes

    def _require_single(self, what: str) -> None:
        if self.weights.ndim != 1:
            raise ValueError(
                f"{what} takes one run, and this result holds a batch. "
                "Pick one with jax.tree.map(lambda x: x[i], results)."
            )


def parameters_from(keys: Any, prior: TracedPrior, posterior: Any, n: int) -> list[Any]:
    """`n` draws as the leaves of this prior's parameters. It takes two keys."""
    if not isinstance(posterior, Weighted):
        raise TypeError(
            f"Expected a Posterior or a Result but got a {type(posterior).__name__}. Check the "
            "order of the arguments."
        )
    posterior._require_single("This")
    thetas = posterior._equally_weighted(keys[0], n)
    return parameters_for(keys[1], prior, thetas, posterior._roles.not_inferred)


def _over_runs(function: Callable[..., PyTree], particles: PyTree, weights: Array) -> PyTree:
    for _ in range(weights.ndim - 1):
        function = jax.vmap(function)
    return function(particles, weights)


@compiled(keep=16)
def _statistic(
    particles: PyTree, weights: Array, *more: Array, of: Callable[..., Array], turning: Any
) -> PyTree:
    def compute(particles: PyTree, weights: Array) -> PyTree:
        layout = Layout.of(particles, leading=1)
        starts = angles.starts_of(layout.names("theta"), turning) if turning else None
        return layout.unravel(of(ravel(particles, leading=1), weights, starts, *more), cast=False)

    return _over_runs(compute, particles, weights)


def _mean(x: Array, weights: Array, starts: Any) -> Array:
    plain = weighted.mean(x, weights)
    return plain if starts is None else angles.mean_and_sd(x, weights, starts, (plain, plain))[0]


def _std(x: Array, weights: Array, starts: Any) -> Array:
    plain = weighted.std(x, weights)
    return plain if starts is None else angles.mean_and_sd(x, weights, starts, (plain, plain))[1]


def _quantiles(x: Array, weights: Array, starts: Any, levels: Array) -> Array:
    x = x if starts is None else angles.around(x, _mean(x, weights, starts), starts)
    return jax.vmap(weighted.quantile, (1, None, None), -1)(x, weights, levels)


def draws(
    function: Callable[..., PyTree], key: Array, n: Any, *parts: Any, axis: int = 0
) -> PyTree:
    """`n` draws, from `function(key, numbers, *parts)`, which compiles once for any `n`.

    Each draw depends only on the key and its own number, so it is the same under `jax.jit`.
    """
    key, shape = random.as_key(key), tuple(map(int, n if isinstance(n, tuple | list) else [n]))
    if min(shape, default=0) < 0:
        raise ValueError(f"n is {n}. Give a number of draws, or a shape.")
    n, size = math.prod(shape), hardware.in_use().batch

    def shaped(x: Any) -> Any:
        return x.reshape(x.shape[:axis] + shape + x.shape[axis + 1 :])

    if is_traced((key, parts)) or not is_outermost():
        return jax.tree.map(shaped, function(key, jnp.arange(n), *parts))
    found = [jax.device_get(function(key, np.arange(size, dtype=np.int32), *parts))]
    each = 3 * sum(x.nbytes for x in jax.tree.leaves(found)) / size + 8
    memory.require_rows(n, each, f"{n:,} draws", "Ask for fewer.", on_host=True)
    blocks = np.arange(size, padded_size(n, size), dtype=np.int32).reshape(-1, size)
    found += jax.device_get([function(key, numbers, *parts) for numbers in blocks])
    # JAX would compile this for every length.
    joined = jax.tree.map(lambda *xs: np.concatenate(xs, axis).take(np.arange(n), axis), *found)
    return jax.device_put(jax.tree.map(shaped, joined))


@compiled()
def _resample(key: Array, numbers: Array, particles: PyTree, weights: Array) -> PyTree:
    def draw(particles: PyTree, weights: Array) -> PyTree:
        rows = random.choices(random.fold(key, numbers), jnp.log(weights))
        return jax.tree.map(lambda x: x[rows], particles)

    return _over_runs(draw, particles, weights)
