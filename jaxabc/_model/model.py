"""`Model`: a prior, a simulator and a summary, as the user gives them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxabc._model.arrays import as_array
from jaxabc._model.factors import is_distribution
from jaxabc._model.host import HostSimulator
from jaxabc._model.row_model import RowModel
from jaxabc._model.space import trace_prior
from jaxabc._model.static import Static
from jaxabc._numerics.layout import PyTree, combine, partition
from jaxabc._numerics.settings import usual_settings


@jax.tree_util.register_pytree_node_class
class Model:
    """What is known before the data are seen.

    Its functions are traced afresh whenever it is used, so what they read then is what runs.

    Args:
        prior: a distribution of TFP, NumPyro, distrax or SciPy, a `Prior`, a `Posterior`, or a
            pytree of these. A plain number among them is a fixed parameter.
        simulator: `(key, theta) -> data`, one draw, in JAX; or a `HostSimulator`. The arrays of
            a simulator that is a pytree, such as an Equinox module, are traced. It may be None
            where a table of `Simulations` stands in for it.
        summary: `data -> summaries`, as any pytree. By default the data themselves.
        args: a pytree for the simulator's third argument. Its numbers and arrays are traced, so
            changing them compiles nothing, except for integers that are used as shapes.
    """

    @usual_settings()
    def __init__(
        self,
        prior: Any,
        simulator: Callable[..., PyTree] | HostSimulator | None,
        summary: Callable[[PyTree], PyTree] | None = None,
        args: PyTree = None,
    ):
        if is_distribution(simulator) or not (
            callable(simulator) or isinstance(simulator, HostSimulator | None)
        ):
            raise TypeError(
                f"The simulator is a {type(simulator).__name__}, not a function (key, theta) -> "
                "data. The order of the arguments is Model(prior, simulator, summary)."
            )
        if summary is not None and not callable(summary):
            raise TypeError("summary must be a function data -> summaries, or None.")
        trace_prior(prior, unconstrained=False)  # A bad prior is reported here, where it was given.
        self._prior, self._simulator, self._summary, self._args = prior, simulator, summary, args

    @property
    def prior(self) -> Any:
        return self._prior

    @property
    def simulator(self) -> Any:
        return self._simulator

    @property
    def summary(self) -> Callable[[PyTree], PyTree] | None:
        return self._summary

    @property
    def args(self) -> PyTree:
        """As given, so that edits to them count; but a JAX simulator gets tables as arrays."""
        has_tables = any(map(_is_table, jax.tree.leaves(self._args)))
        return traceable(self._args) if has_tables and not runs_on_host(self) else self._args

    def replace(self, **changes: Any) -> "Model":
        """A copy with another `prior`, `simulator`, `summary` or `args`."""
        parts = {name: getattr(self, name) for name in ("prior", "simulator", "summary", "args")}
        return Model(**parts | changes)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        parts = self._simulator, self._summary, self._args
        if runs_on_host(self):
            return [], (Static(self._prior), Static(parts), None)
        arrays, others = partition((*parts[:2], traceable(self._args)))
        return arrays, (Static(self._prior), None, Static(others))

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "Model":
        model, (prior, on_host, others) = object.__new__(cls), static
        parts = on_host.tree if on_host else combine(arrays, others.tree)
        model._prior = prior.tree
        model._simulator, model._summary, model._args = parts
        return model


def _is_table(leaf: Any) -> bool:
    return hasattr(leaf, "to_numpy")


def traceable(args: PyTree, with_integers: bool = True) -> PyTree:
    """With numbers and tables as arrays; or with integers as Python's, which are not traced."""

    def converted(leaf: Any) -> Any:
        if isinstance(leaf, int | np.integer) and not with_integers:
            return leaf if isinstance(leaf, int) else int(leaf)
        is_numeric = isinstance(leaf, int | float | np.ma.MaskedArray) or _is_table(leaf)
        return as_array(leaf) if is_numeric else leaf

    return jax.tree.map(converted, args)


def check_model(model: Any) -> None:
    if isinstance(model, RowModel):
        raise TypeError(
            "Only jaxabc.infer and jaxabc.predict take a RowModel. Here, give a jaxabc.Model whose "
            "simulator returns the whole table."
        )
    if not isinstance(model, Model):
        raise TypeError(
            f"Expected a jaxabc.Model but got a {type(model).__name__}. "
            "The order of the arguments is (key, model, observed)."
        )


def runs_on_host(model: Model) -> bool:
    return isinstance(model.simulator, HostSimulator | None)


def summarise(model: Model, data: PyTree) -> PyTree:
    return data if model.summary is None else model.summary(data)
