"""The one step from a `Model` to what compiled code runs. Every entry point takes it afresh."""

import contextlib
import random as python_random
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._compiling.callbacks import is_untraceable
from jaxabc._compiling.program import Program, Unrepeatable, is_jitted, trace
from jaxabc._findings import Finding, finding
from jaxabc._model.arrays import lost_digits
from jaxabc._model.host_simulation import OutputForm
from jaxabc._model.model import Model, check_model, runs_on_host, traceable
from jaxabc._model.observed import summary_layout
from jaxabc._model.simulation import Simulator
from jaxabc._model.space import TracedPrior, trace_prior
from jaxabc._numerics import random
from jaxabc._numerics.layout import Layout, PyTree, combine, partition


class TracedModel:
    """A model as it is at this moment.

    Attributes:
        prior: its space for compiled code, and the structure and names of its parameters.
        simulator: for compiled code; None for a `HostSimulator`, like the two layouts.
        data, summaries: the layouts of what the simulator and the summary return.
        workers: for a `HostSimulator`, what the driver calls it with.
        form, num_trials: once it has met the observed data, what becomes of its output, and the
            calls that it took to find that out.
    """

    def __init__(
        self,
        model: Model,
        key_kind: str,
        unconstrained: bool,
        with_derivatives: bool = False,
        *,
        needs_simulator: bool = True,
        may_be_fixed: bool = False,
    ):
        check_model(model)
        if needs_simulator and model.simulator is None:
            raise TypeError(
                "The model has no simulator. Give it one, or pass a table as simulations= to "
                "jaxabc.infer, jaxabc.amortise or jaxabc.rejection."
            )
        self.source, self.key_kind, self.unconstrained = model, key_kind, unconstrained
        self._with_derivatives = with_derivatives
        self.prior: TracedPrior = trace_prior(model.prior, unconstrained)
        if not (self.prior.space.size or may_be_fixed):
            raise ValueError("The prior has no parameters to infer. Give it a distribution.")
        self.simulator: Any = None
        self.workers: Any = None
        self.form = OutputForm(
            is_batched=getattr(model.simulator, "vectorised", False) and runs_on_host(model)
        )
        self.num_trials = self.num_failed_trials = 0
        if not runs_on_host(model):
            with _explaining_failures():
                simulate, data = self._trace_simulator()
                summary, summaries = self.trace_summary(data)
            self.simulator = Simulator(simulate, summary)
            self.data, self.summaries = Layout.of(data), summary_layout(summaries)

    @property
    def first_failure(self) -> str | None:
        return self.workers and self.workers.first_failure

    def remember(self, first_failure: str | None) -> None:
        """That of a run which this one goes on from."""
        if self.workers and first_failure:
            self.workers.first_failure = first_failure

    @property
    def findings(self) -> list[Finding]:
        """What may be meant, and is more often a mistake."""
        if self.simulator is None:
            return []
        arrays = [x for x in jax.tree.leaves(traceable(self.source.args)) if type(x) is np.ndarray]
        complaints = filter(None, (lost_digits(x, x.dtype) for x in arrays))
        found = [finding("args_lose_digits", f"An array in args {x}") for x in complaints][:1]
        return found + [finding("ignores_key")] * self.simulator.simulate.draws_without(0)

    def trace_summary(self, data: PyTree, first: Any = None) -> tuple[Program | None, PyTree]:
        """The summary of data like these, after `first` has changed their leaves."""
        if self.source.summary is None and first is None:
            return None, data
        arrays, rest = partition(self.source.summary)

        def summarise(arrays: list[Any], data: PyTree) -> PyTree:
            leaves, structure = jax.tree.flatten(data)
            data = jax.tree.unflatten(structure, first(leaves)) if first else data
            return data if (summary := combine(arrays, rest)) is None else summary(data)

        return self._trace(summarise, self.source.summary, arrays, data)

    def _trace_simulator(self) -> tuple[Program, PyTree]:
        try:
            return self._trace_with(traceable(self.source.args))
        except TypeError:
            # An integer may be a shape, or a flag that Python looks at.
            args = traceable(self.source.args, with_integers=False)
            if not any(isinstance(leaf, int) for leaf in jax.tree.leaves(args)):
                raise
        return self._trace_with(args)

    def _trace_with(self, args: PyTree) -> tuple[Program, PyTree]:
        arrays, rest = partition((self.source.simulator, args))

        def simulate(arrays: list[Any], key: Any, theta: PyTree) -> PyTree:
            simulator, args = combine(arrays, rest)
            data = simulator(key, theta, *(() if args is None else (args,)))
            return jax.tree.map(jnp.asarray, data)

        before = _global_random_state()
        examples = random.example_key(self.key_kind), self.prior.layout.example
        traced = self._trace(simulate, self.source.simulator, arrays, *examples, must_repeat=True)
        if _global_random_state() != before:  # A coin can fall alike in two traces.
            raise Unrepeatable
        return traced

    def _trace(
        self, function: Any, users: Any, arrays: list[Any], *examples: PyTree, **options: bool
    ) -> Any:
        options |= {"is_jitted": is_jitted(users), "with_derivatives": self._with_derivatives}
        return trace(function, *examples, arrays=arrays, **options)


def _global_random_state() -> Any:
    state = np.random.get_state(legacy=False)["state"]
    return jax.tree.map(lambda x: np.asarray(x).tobytes(), state), python_random.getstate()


@contextlib.contextmanager
def _explaining_failures() -> Iterator[None]:
    try:
        yield
    except Unrepeatable:
        raise TypeError(
            "The simulator draws from a generator of its own, such as numpy.random. Compiled, it "
            "would use the same noise in every simulation. Draw with jax.random and its key, or "
            "run it from Python with the rng that jaxabc.HostSimulator(simulator) gives it."
        ) from None
    except Exception as error:
        if is_untraceable(error):
            raise TypeError(
                "JAX cannot trace the simulator or its summary; the error above says where. If it "
                "needs a value from args, as for a shape, bind that with functools.partial. Else "
                "write them with jax.numpy and jax.random, or keep them as they are and run them "
                "from Python: Model(prior, jaxabc.HostSimulator(simulator), summary)."
            ) from error
        error.add_note(
            "jaxabc calls simulator(key, theta), with a third argument if the model has args, and "
            "theta in the prior's structure. A simulator that is not written in JAX must be "
            "wrapped: Model(prior, jaxabc.HostSimulator(simulator), summary)."
        )
        raise
