"""`Model`: a prior, a simulator and a summary, as one pytree."""

import random
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._model.factors import is_distribution
from jaxabc._model.host import HostSimulator
from jaxabc._model.space import Space, space_of
from jaxabc._numerics.bundle import Bundle, Static
from jaxabc._numerics.layout import Layout, PyTree


@jax.tree_util.register_pytree_node_class
class Model:
    """What is known before the data are seen.

    Args:
        prior: a distribution of TFP, NumPyro or distrax, a `Prior`, or a pytree of these.
        simulator: `(key, theta) -> data`, one draw, in JAX; or a `HostSimulator`. The arrays of
            a simulator that is a pytree, such as an Equinox module, are traced.
        summary: `data -> summaries`, as any pytree. By default the data themselves.
        args: a pytree for the simulator's third argument. Its numbers and arrays are traced, so
            changing them compiles nothing.
    """

    def __init__(
        self,
        prior: Any,
        simulator: Callable[..., PyTree] | HostSimulator,
        summary: Callable[[PyTree], PyTree] | None = None,
        args: PyTree = None,
    ):
        if is_distribution(simulator) or not (
            callable(simulator) or isinstance(simulator, HostSimulator)
        ):
            raise TypeError(
                f"The simulator is a {type(simulator).__name__}, not a function (key, theta) -> "
                "data. The order of the arguments is Model(prior, simulator, summary)."
            )
        if summary is not None and not callable(summary):
            raise TypeError("summary must be a function data -> summaries, or None.")
        self._prior = Static(prior)
        self._host: _Unseen | None
        space(self, unconstrained=False)  # A bad prior is reported here, where it was given.
        if isinstance(simulator, HostSimulator):
            # Compiled code never calls these, so it need not be compiled again when they change.
            self._parts, self._host = Bundle.of(None), _Unseen((simulator, summary, args))
        else:
            args = jax.tree.map(lambda x: np.asarray(x) if _is_data(x) else x, args)
            self._parts, self._host = Bundle.of((simulator, summary, args)), None

    @property
    def prior(self) -> Any:
        return self._prior.tree

    @property
    def simulator(self) -> Any:
        return self._part(0)

    @property
    def summary(self) -> Callable[[PyTree], PyTree] | None:
        return self._part(1)

    @property
    def args(self) -> PyTree:
        return self._part(2)

    def replace(self, **changes: Any) -> "Model":
        """A copy with another `prior`, `simulator`, `summary` or `args`."""
        parts = {name: getattr(self, name) for name in ("prior", "simulator", "summary", "args")}
        return Model(**parts | changes)

    def _part(self, index: int) -> Any:
        return (self._host.value if self._host else self._parts.tree)[index]

    def tree_flatten(self) -> tuple[tuple[Bundle], Any]:
        return (self._parts,), (self._prior, self._host)

    @classmethod
    def tree_unflatten(cls, static: Any, parts: Any) -> "Model":
        model = object.__new__(cls)
        (model._parts,), (model._prior, model._host) = parts, static
        return model


class _Unseen:
    """Static data that `jax.jit` does not compare."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unseen)


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, int | float) or hasattr(leaf, "to_numpy")


def as_model(model: Any) -> Model:
    """The model as it is now: a global that its simulator reads may have changed."""
    if not isinstance(model, Model):
        raise TypeError(
            f"Expected a jaxabc.Model but got a {type(model).__name__}. "
            "The order of the arguments is (key, model, observed)."
        )
    return Model.tree_unflatten((model._prior, model._host), [Bundle.of(model._parts.tree)])


def runs_on_host(model: Model) -> bool:
    return model._host is not None


def space(model: Model, unconstrained: bool) -> Space:
    return space_of(model._prior, unconstrained)


def simulate(model: Model, key: Array, theta: PyTree) -> PyTree:
    extra = () if model.args is None else (model.args,)
    return jax.tree.map(jnp.asarray, model.simulator(key, theta, *extra))


def summarise(model: Model, data: PyTree) -> PyTree:
    return data if model.summary is None else model.summary(data)


@jax.jit
def _layouts(model: Model) -> tuple[Layout, Layout]:
    layout = space(model, unconstrained=False).layout
    before = _host_random_state()
    data = simulate(model, jax.random.key(0), layout.unravel(jnp.zeros(layout.size)))
    if _host_random_state() != before:
        raise TypeError(
            "The simulator draws from numpy.random or random. Compiled, it would use the same "
            "noise in every simulation. Draw with jax.random and its key."
        )
    return Layout.of(data), Layout.of(summarise(model, data))


def _host_random_state() -> Any:
    state = np.random.get_state(legacy=False)["state"]
    return jax.tree.map(lambda x: np.asarray(x).tobytes(), state), random.getstate()


def layouts(model: Model) -> tuple[Layout, Layout]:
    """The layouts of simulated data and of their summaries, found without simulating."""
    try:
        data, summaries = _layouts.eval_shape(model)
    except Exception as error:
        untraceable = jax.errors.JAXTypeError | jax.errors.JAXIndexError
        if isinstance(error, untraceable) or "racer" in f"{error}{error.__cause__}":
            raise TypeError(
                "JAX cannot trace the simulator or its summary; the error above says where. Write "
                "them with jax.numpy and jax.random, or keep them as they are and run them from "
                "Python: Model(prior, jaxabc.HostSimulator(simulator), summary)."
            ) from error
        error.add_note(
            "jaxabc calls simulator(key, theta), with a third argument if the model has args, and "
            "theta in the prior's structure. A simulator that is not written in JAX must be "
            "wrapped: Model(prior, jaxabc.HostSimulator(simulator), summary)."
        )
        raise
    check_summaries(summaries)
    return data, summaries


def check_summaries(layout: Layout) -> None:
    if not layout.size:
        raise ValueError("The simulator or the summary returns nothing. Is a `return` missing?")
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise ValueError("The summaries are complex. Return their real and imaginary parts.")
