"""The pure layer: `init`, `step` and `run`, for `jax.jit` and `jax.vmap`."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._abc.engine.archive import Archive
from jaxabc._abc.engine.begin import begin
from jaxabc._abc.engine.fill import fill
from jaxabc._abc.engine.finish import describe, finish
from jaxabc._abc.engine.options import Engine, Options, is_unconstrained, settle
from jaxabc._abc.engine.settings import Batches, Settings
from jaxabc._abc.engine.state import Info, State
from jaxabc._abc.result import Result, assemble
from jaxabc._compiling import memory
from jaxabc._compiling.cache import compiled
from jaxabc._model.model import Model
from jaxabc._model.observed import Observed
from jaxabc._model.observing import observe_compiled
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._numerics.settings import stops_at_nans, usual_settings


@dataclasses.dataclass(frozen=True, eq=False)
class Algorithm:
    """A sequential ABC sampler as pure functions. Nothing in them has a gradient.

    Each call traces the model afresh, unless it is under `jax.jit`.
    """

    _model: Model
    _options: Options

    @usual_settings()
    def init(self, key: Array, observed: Any) -> State:
        """Summarises the observed data and runs the pilot."""
        model = self._trace(key := random.as_key(key))
        data = _without_gaps(observe_compiled(model, observed)[1])
        engine = settle(model, data, self._options)
        state = _start(engine, data.summaries)
        if engine.settings.pilot:
            state = _step(engine.settings, engine.batches, key, state)[0]
        return _for_debugging(state)

    @usual_settings()
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One iteration. A state that is `done` comes back as it is.

        The iteration's number is folded into the key, so one key may serve every step.
        """
        model = self._trace(key := random.as_key(key))
        engine = settle(model, Observed(None, model.summaries), self._options)
        state, info = _step(engine.settings, engine.batches, key, state)
        return _for_debugging((state, info.structured(model.prior.layout)))

    @usual_settings()
    def run(self, key: Array, observed: Any) -> Result:
        """`init`, then `step` until the state is done, in one compiled loop."""
        model, data = observe_compiled(self._trace(key := random.as_key(key)), observed)
        engine = settle(model, data, self._options)
        state = _start(engine, data.summaries)
        run = _run(engine.settings, engine.batches, key, state, rows=engine.history_rows)
        return assemble(model, engine.settings, data, *_for_debugging(run))

    def _trace(self, key: Array) -> TracedModel:
        model = TracedModel(self._model, random.key_kind(key), is_unconstrained(self._options))
        if model.simulator is None:
            raise TypeError("A HostSimulator cannot run inside compiled code. Use jaxabc.sample.")
        return model


@usual_settings()
def sequential(model: Model, **options: Unpack[Options]) -> Algorithm:
    """The algorithm behind `sample`, which describes the options.

    It raises nothing while it runs, and warns of nothing: see the result's `stop_reason` and
    `warning`.
    """
    algorithm = Algorithm(model, options)
    traced = algorithm._trace(jax.random.key(0))
    # Bad options are reported here, where they were given.
    settle(traced, Observed(None, traced.summaries), options)
    return algorithm


def _without_gaps(observed: Observed) -> Observed:
    """`step` never sees the data. Where they are traced, gaps make the run invalid."""
    if observed.has_gaps is True:
        raise ValueError(
            "The observed data have gaps, which `step` could not leave out of its simulations. "
            "Use `run`, or jaxabc.sample."
        )
    if observed.has_gaps is False:
        return observed
    return observed._replace(summaries=jnp.where(observed.has_gaps, jnp.nan, observed.summaries))


def _for_debugging(outcome: Any) -> Any:
    """With ones for the NaNs that mark what is absent, if a user's `jax.jit` would stop there."""

    def numbers(x: Any) -> Any:
        is_real = not isinstance(x, Archive) and x.dtype.kind == "f"
        return jnp.where(jnp.isnan(x), 1, x) if is_real else x

    if not stops_at_nans():
        return outcome
    return jax.tree.map(numbers, outcome, is_leaf=lambda x: isinstance(x, Archive))


@compiled()
def _start(engine: Engine, observed: Array) -> State:
    return engine.initial_state(jax.lax.stop_gradient(observed), engine.archive_size)


def _iterate(settings: Settings, batches: Batches, key: Array, state: State) -> tuple[State, Info]:
    settings, batches, state = jax.lax.stop_gradient((settings, batches, state))
    plan, tally = begin(settings, key, state)
    tally = fill(settings, batches, plan, tally)
    return finish(settings, state, plan, tally)


_step = compiled()(_iterate)


@compiled()
def _run(
    settings: Settings, batches: Batches, key: Array, state: State, *, rows: int
) -> tuple[State, Info, Info]:
    """The last state, its description, and the history."""
    memory.require(
        3 * rows * settings.num_particles * (settings.space.size + 2) * jnp.zeros(()).itemsize,
        f"A history of {rows:,} iterations",
        "Lower max_iterations or num_particles.",
    )
    settings, batches, state = jax.lax.stop_gradient((settings, batches, state))

    def padding(x: Any) -> Array:
        return jnp.full((rows, *x.shape), jnp.nan if x.dtype.kind == "f" else 0, x.dtype)

    def iterate(carry: tuple[State, Info]) -> tuple[State, Info]:
        before, history = carry
        state, info = _iterate(settings, batches, key, before)
        row = jnp.where(state.num_iterations > before.num_iterations, before.num_iterations, rows)
        return state, jax.tree.map(
            lambda all_, new: all_.at[row].set(new, mode="drop"), history, info
        )

    history = jax.tree.map(padding, jax.eval_shape(lambda: describe(settings, state)))
    state, history = jax.lax.while_loop(lambda carry: ~carry[0].done, iterate, (state, history))
    return state, describe(settings, state), history
