"""`Calibration`: how true parameters rank in their posteriors."""

import warnings
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._driver.reasons import StopReason
from jaxabc._findings import ABCWarning
from jaxabc._model.arrays import is_traced
from jaxabc._numerics import random
from jaxabc._numerics.layout import Layout, PyTree, distinct, ravel
from jaxabc._numerics.settings import usual_settings
from jaxabc._results import printing

DRAWS, JOINT = 500, "all together"
_FALSE_ALARMS = 0.01  # The chance that a right method gets any other verdict than "fine".


class _Pair(NamedTuple):
    ranks: PyTree
    stop_reasons: Array


class Calibration(_Pair):
    """How the true parameters rank in their posteriors, over data sets drawn from the model.

    Print it for a verdict on each parameter, or give it to `plots.calibration`. It unpacks as
    `ranks, stop_reasons`.

    Attributes:
        ranks: in the prior's structure, the posterior mass below the truth. It is uniform on
            (0, 1) for a calibrated posterior, and NaN for a run that gave no population.
        stop_reasons: the number of each run's `StopReason`.
        joint_ranks: the posterior mass that is nearer than the truth to a random point.
    """

    joint_ranks: Array | None = None

    def __new__(cls, ranks: PyTree, stop_reasons: Array, joint_ranks: Array | None = None) -> Self:
        self = super().__new__(cls, ranks, stop_reasons)
        self.joint_ranks = joint_ranks
        return self

    @property
    def num_failed(self) -> Array:
        """Data sets for which there is no posterior."""
        ranks = jax.tree.leaves(self.ranks)[0]
        return jnp.isnan(ranks).reshape(len(ranks), -1).any(axis=1).sum()

    @usual_settings()
    def coverage(self, level: float = 0.9) -> PyTree:
        """The share of central intervals of this level that hold the truth.

        It warns if some runs failed, since it is the share of the others.
        """
        return self._shares(self.ranks, level)

    @usual_settings()
    def joint_coverage(self, level: float = 0.9) -> Array:
        """The same for all parameters together, which also shows a wrong dependence between them.

        It is the share of balls with this posterior mass that hold the truth (Lemos et al. 2023).
        """
        if self.joint_ranks is None:
            raise ValueError("This Calibration has no joint ranks. Use one from calibrate.")
        return self._shares(0.5 + self.joint_ranks / 2, level)

    def _shares(self, ranks: PyTree, level: float) -> PyTree:
        if not is_traced(level) and not np.all((np.asarray(level) > 0) & (np.asarray(level) <= 1)):
            raise ValueError(
                f"level is {level}. Give a share between 0 and 1, such as 0.9 for 90%."
            )
        if not is_traced(self) and (failed := int(self.num_failed)):
            reasons = np.asarray(self.stop_reasons)[np.isnan(ravel(self.ranks, leading=1)[:, 0])]
            warnings.warn(
                f"{failed} of {len(self.stop_reasons)} runs failed, and this coverage is of the "
                f"others alone. Most stopped by {StopReason(int(np.bincount(reasons).argmax()))}",
                ABCWarning,
                stacklevel=4,
            )

        def share(ranks: Array) -> Array:
            return jnp.sum(jnp.abs(ranks - 0.5) <= level / 2, 0) / jnp.sum(~jnp.isnan(ranks), 0)

        return jax.tree.map(share, ranks)

    def _columns(self) -> dict[str, np.ndarray]:
        """The ranks of the runs that did not fail."""
        found = printing.columns(self.ranks)
        if self.joint_ranks is not None and len(found) > 1:
            found[distinct([JOINT], taken=found)[0]] = np.asarray(self.joint_ranks)
        return {name: x[~np.isnan(x)] for name, x in found.items()}

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.stop_reasons) != 1:
            return f"Calibration(of shape {np.shape(self.stop_reasons)})"
        return printing.as_text(*self._report())

    def _repr_html_(self) -> str | None:
        return printing.as_html(*self._report()) if np.ndim(self.stop_reasons) == 1 else None

    def _report(self) -> tuple[list[list[str]], list[str]]:
        columns, failed = self._columns(), int(self.num_failed)
        count, rows = len(self.stop_reasons) - failed, [["", "50% hold", "90% hold", "verdict"]]
        for place, (name, ranks) in enumerate(columns.items() if count else ()):
            is_joint = place == Layout.of(self.ranks, leading=1).size
            levels = ranks if is_joint else np.abs(2 * ranks - 1)
            verdict = _verdict(None if is_joint else ranks, levels, _FALSE_ALARMS / len(columns))
            rows.append([name, *(f"{np.mean(levels <= x):.0%}" for x in (0.5, 0.9)), verdict])
        error = max(count, 1) ** -0.5
        notes = [f"From {count:,} data sets; chance gives ±{error:.0%} and ±{0.6 * error:.0%}"]
        return rows, notes + [f"{failed:,} more runs failed"] * bool(failed)


def _verdict(ranks: np.ndarray | None, levels: np.ndarray, chance: float) -> str:
    """`levels` are those of the smallest regions that hold each truth."""
    from scipy.stats import kstest

    if ranks is None:
        return "fine" if kstest(levels, "uniform").pvalue > chance / 2 else "off"
    if min(kstest(x, "uniform").pvalue for x in (ranks, levels)) > chance / 2:
        return "fine"
    if abs(ranks.mean() - 0.5) > abs(levels.mean() - 0.5):
        return "too low" if ranks.mean() > 0.5 else "too high"
    return "too narrow" if levels.mean() > 0.5 else "too wide"


def _flatten(found: Calibration) -> tuple[list[Any], None]:
    keys = map(jax.tree_util.GetAttrKey, (*found._fields, "joint_ranks"))
    return [(key, getattr(found, key.name)) for key in keys], None


jax.tree_util.register_pytree_with_keys(Calibration, _flatten, lambda _, parts: Calibration(*parts))


@compiled()
def ranks_of(key: Array, draws: PyTree, theta: PyTree) -> Array:
    """Of the truth among the draws: in each parameter, and last in the distance from a point."""
    x = jnp.vstack([ravel(theta), ravel(draws, leading=1)])
    # The units treat the truth like any draw, so a right posterior gives uniform ranks.
    x_in_sds = (x - x.mean(axis=0)) / jnp.where(
        x.max(axis=0) > x.min(axis=0), x.std(axis=0), jnp.inf
    )
    centre = random.normal(random.fold(key, 0), x.shape[1:])
    x = jnp.column_stack([x, jnp.sum((x_in_sds - centre) ** 2, axis=1)])
    # Breaking ties at random keeps the ranks of discrete parameters uniform.
    tied = random.uniform(key, x.shape[1:]) * jnp.sum(x == x[0], axis=0)
    return (jnp.sum(x < x[0], axis=0) + tied) / len(x)
