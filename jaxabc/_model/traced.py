"""The one step from a `Model` to what compiled code runs. Every entry point takes it afresh."""

import contextlib
import random as python_random
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.program import Program, is_jitted, trace
from jaxabc._model.model import (
    Model,
    check_model,
    runs_on_host,
    summarise,
    traceable,
)
from jaxabc._model.observed import as_tree, conform, is_numeric_list, labels
from jaxabc._model.simulation import Simulator
from jaxabc._model.space import TracedPrior, trace_prior
from jaxabc._numerics import random
from jaxabc._numerics.layout import Layout, PyTree, combine, partition, ravel


class Observed(NamedTuple):
    summaries: Any  # Flat.
    layout: Layout
    labels: tuple[str, ...] | None  # From pandas, one for each flat summary.

    def check(self) -> None:
        if len(rows := np.flatnonzero(~np.isfinite(self.summaries))):
            names = self.labels or self.layout.names("summary")
            listed = ", ".join(names[row] for row in rows[:10])
            more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
            raise ValueError(
                f"These observed summaries are NaN or infinite: {listed}{more}. Remove or impute "
                "missing values, or use a summary that ignores them."
            )


class TracedModel:
    """A model as it is at this moment.

    Attributes:
        prior: its space for compiled code, and the structure and names of its parameters.
        simulator: for compiled code; None for a `HostSimulator`, like the two layouts.
        data, summaries: the layouts of what the simulator and the summary return.
    """

    def __init__(
        self, model: Model, key_kind: str, unconstrained: bool, with_derivatives: bool = False
    ):
        check_model(model)
        self.source, self.key_kind, self.unconstrained = model, key_kind, unconstrained
        self._with_derivatives = with_derivatives
        self.prior: TracedPrior = trace_prior(model.prior, unconstrained)
        self.simulator: Any = None
        if not runs_on_host(model):
            with _explaining_failures():
                simulate, data = self._trace_simulator()
                summary, summaries = self._trace_summary(data)
            self.simulator = Simulator(simulate, summary)
            self.data, self.summaries = Layout.of(data), _summary_layout(summaries)

    def observe(self, observed: Any) -> Observed:
        """Summarises the observed data, as simulated data are."""
        if self.simulator is None:
            data = np.asarray(observed) if is_numeric_list(observed) else observed
            summaries = as_tree(summarise(self.source, data))
            summaries = jax.tree.map(lambda x: x.astype(float), summaries)
            layout, leaves = _summary_layout(summaries), jax.tree.leaves(summaries)
        else:
            data, layout = conform(observed, self.data), self.summaries
            leaves, summary = jax.tree.leaves(data), self.simulator.summary
            if summary is not None:
                # Observed fractions of simulated counts keep their own type.
                is_alike = Layout.of(data) == self.data
                leaves = _apply(summary if is_alike else self._trace_summary(data)[0], leaves)
        is_labelled = self.source.summary is None and len(layout.shapes) == 1
        return Observed(_flat(leaves), layout, labels(observed) if is_labelled else None)

    def _trace_simulator(self) -> tuple[Program, PyTree]:
        arrays, rest = partition((self.source.simulator, traceable(self.source.args)))

        def simulate(arrays: list[Any], key: Any, theta: PyTree) -> PyTree:
            simulator, args = combine(arrays, rest)
            data = simulator(key, theta, *(() if args is None else (args,)))
            return jax.tree.map(jnp.asarray, data)

        before = _host_random_state()
        examples = random.example_key(self.key_kind), self.prior.layout.example
        traced = self._trace(simulate, self.source.simulator, arrays, *examples)
        if _host_random_state() != before:
            raise TypeError(
                "The simulator draws from numpy.random or random. Compiled, it would use the same "
                "noise in every simulation. Draw with jax.random and its key."
            )
        return traced

    def _trace_summary(self, data: PyTree) -> tuple[Program | None, PyTree]:
        if (summary := self.source.summary) is None:
            return None, data
        arrays, rest = partition(summary)
        return self._trace(lambda arrays, x: combine(arrays, rest)(x), summary, arrays, data)

    def _trace(self, function: Any, users: Any, arrays: list[Any], *examples: PyTree) -> Any:
        options = {"is_jitted": is_jitted(users), "with_derivatives": self._with_derivatives}
        return trace(function, *examples, arrays=arrays, **options)


@compiled(keep=16)
def _apply(program: Program, leaves: list[Any]) -> list[Any]:
    return program(leaves)


def _flat(leaves: list[Any]) -> Any:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return ravel(leaves)
    # JAX would compile this for every shape. Overflow gives infinity, which has its own error.
    with np.errstate(over="ignore"):
        return np.concatenate([np.asarray(x).ravel() for x in leaves]).astype(
            jnp.result_type(float)
        )


def _summary_layout(summaries: PyTree) -> Layout:
    layout = Layout.of(summaries)
    if not layout.size:
        raise ValueError("The simulator or the summary returns nothing. Is a `return` missing?")
    if any(dtype.kind == "c" for dtype in layout.dtypes):
        raise ValueError("The summaries are complex. Return their real and imaginary parts.")
    return layout


def _host_random_state() -> Any:
    state = np.random.get_state(legacy=False)["state"]
    return jax.tree.map(lambda x: np.asarray(x).tobytes(), state), python_random.getstate()


@contextlib.contextmanager
def _explaining_failures() -> Iterator[None]:
    try:
        yield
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
