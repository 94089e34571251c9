"""Whether a model's prior is the one that a result came from, and if not, how it differs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import Program, trace
from jaxabc._model.arrays import is_traced
from jaxabc._model.labels import has_names
from jaxabc._model.probe import Probe
from jaxabc._model.space import TracedPrior
from jaxabc._numerics import hardware, linalg, random
from jaxabc._numerics.layout import Layout, PyTree


def check_same_prior(prior: TracedPrior, particles: PyTree, probe: Probe) -> None:
    """Refuses other parameters; and other values or densities, as far as the probe has them."""
    check_same_parameters(prior, particles)
    if difference := prior_difference(prior, probe):
        raise ValueError(
            f"The result is of a model with {difference}. Pass the model that it came from."
        )


def check_same_parameters(prior: TracedPrior, particles: PyTree) -> None:
    stored = Layout.of(particles, leading=1)
    own, theirs = prior.layout.leaf_names("theta"), _names_like(stored, prior.layout)
    if own != theirs or stored.shapes != prior.layout.shapes:
        raise _other_parameters(stored, prior.layout)


def prior_difference(prior: TracedPrior, stored: Probe) -> str | None:
    if stored.points.shape[1] != prior.space.size:
        return f"another prior: the free parameters of this one are {', '.join(prior.names)}"
    if is_traced((prior.space, stored)):
        return None
    with jax.core.eval_context():
        own, stored = jax.device_get((Probe.at(prior.space, stored.points), stored))
    names, changed = prior.atlas.factor_names, []
    if stored.parameters is not None and stored.parameters.shape == own.parameters.shape:
        changed = _changed(stored.parameters, own.parameters, stored.parameters.std(axis=0))
        sizes = [chart.parameters.size for chart in prior.atlas.charts]
        changed = np.repeat(np.arange(len(sizes)), sizes)[changed].tolist()
    if stored.log_prior is not None and not agree(stored.log_prior, own.log_prior, 1):
        if stored.factors is not None and stored.factors.shape == own.factors.shape:
            changed += _changed(stored.factors, own.factors, np.ones(len(names)))
        if not changed:
            return f"another prior for some of {', '.join(names)}"
    listed = ", ".join(names[place] for place in sorted(set(changed)))
    return f"another prior for {listed}" if changed else None


def _changed(stored: np.ndarray, found: np.ndarray, units: np.ndarray) -> list[int]:
    columns = zip(stored.T, found.T, units, strict=True)
    return [place for place, column in enumerate(columns) if not agree(*column)]


def agree(stored: Any, found: Any, unit: Any) -> bool:
    """Equal up to the rounding by which two compilations or machines differ."""
    floor = 1e-4 * np.nan_to_num(unit, posinf=0)
    return bool(np.allclose(stored, found, rtol=hardware.CPU.rounding, atol=floor, equal_nan=True))


def parameters_for(
    key: Array, prior: TracedPrior, draws: PyTree, were_fixed: Sequence[str]
) -> list[Any]:
    """A result's draws as the leaves of this prior's parameters, which are matched by name.

    What the prior fixes has the prior's value. What only the result had fixed is drawn anew.
    """
    stored, layout, fixed = Layout.of(draws, leading=1), prior.layout, prior.atlas.fixed
    names, count = _names_like(stored, layout), len(jax.tree.leaves(draws)[0])
    pairs = zip(names, stored.leaf_names("theta"), jax.tree.leaves(draws), strict=True)
    inferred = {name: x for name, own, x in pairs if own not in were_fixed}
    leaves, is_given, wanted = [], [], layout.leaf_names("theta")
    for name, shape, dtype in zip(wanted, layout.shapes, layout.dtypes, strict=True):
        x = None if name in fixed else inferred.get(name)
        is_misfit = x is not None and (x.shape[1:] != shape or x.dtype.kind == "f" != dtype.kind)
        if is_misfit or name not in (*names, *fixed) or inferred.keys() - set(wanted):
            raise _other_parameters(stored, layout)
        is_given.append(x is not None)
        leaves.append(np.zeros((count, *shape), dtype) if x is None else x.astype(dtype))
    return leaves if all(is_given) else completed(key, prior, is_given, leaves)


def completed(key: Array, prior: TracedPrior, is_given: list[bool], leaves: list[Any]) -> list[Any]:
    """Rows of parameters, with the prior's draws for the leaves that are not given."""
    with linalg.exact_matmul():
        complete = partial(prior.atlas.complete, is_given)
        program = trace(complete, random.example_key(), prior.layout.example, with_integers=True)[0]
    return _completed(key, program, leaves)


@compiled()
def _completed(key: Array, complete: Program, leaves: list[Array]) -> list[Array]:
    return jax.vmap(complete)(random.split(key, len(leaves[0])), leaves)


def fixed_in(particles: PyTree, points: Any) -> tuple[str, ...]:
    """The leaves that seem fixed, for a file of version 1 or 2, which does not say."""
    if np.ndim(points) != 2 or (layout := Layout.of(particles, leading=1)).size == points.shape[1]:
        return ()
    pairs = zip(layout.leaf_names("theta"), jax.tree.leaves(particles), strict=True)
    return tuple(name for name, x in pairs if np.all(x == x[0]))


def _names_like(stored: Layout, layout: Layout) -> list[str]:
    """Those of its leaves. Where one side has none, positions decide."""
    are_named = has_names(stored.example) and has_names(layout.example)
    is_by_position = not are_named and stored.shapes == layout.shapes
    return (layout if is_by_position else stored).leaf_names("theta")


def _other_parameters(stored: Layout, layout: Layout) -> ValueError:
    def listed(layout: Layout) -> str:
        leaves = zip(layout.leaf_names("theta"), layout.shapes, layout.dtypes, strict=True)
        return ", ".join(f"{name} ({dtype}{list(shape) or ''})" for name, shape, dtype in leaves)

    return ValueError(
        f"The result has other parameters than this model: {listed(stored)}, and not "
        f"{listed(layout)}. Pass the model that it came from."
    )
