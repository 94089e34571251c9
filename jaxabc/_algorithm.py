"""The pure layer: `init`, `step` and `run`, for `jax.jit` and `jax.vmap`."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._engine import iteration
from jaxabc._engine.fill import Round, fill
from jaxabc._engine.settings import Options, Settings, settle
from jaxabc._engine.state import Info, State
from jaxabc._model.model import Model, as_model, layouts, runs_on_host, summarise
from jaxabc._model.observed import conform, labels
from jaxabc._numerics import memory, random
from jaxabc._numerics.bundle import Bundle
from jaxabc._numerics.layout import Layout, PyTree, ravel
from jaxabc._results.result import Provenance, Result


@dataclasses.dataclass(frozen=True, eq=False)
class Algorithm:
    """A sequential ABC sampler as pure functions. Nothing in them has a gradient."""

    _settings: Bundle
    _data: Layout

    def init(self, key: Array, observed: Any) -> State:
        """Summarises the observed data and runs the pilot."""
        return _init(self._settings, random.as_key(key), conform(observed, self._data))

    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One iteration. A state that is `done` comes back as it is.

        The iteration's number is folded into the key, so one key may serve every step.
        """
        return _step(self._settings, random.as_key(key), state)

    def run(self, key: Array, observed: Any) -> Result:
        """`init`, then `step` until the state is done, in one compiled loop."""
        key, settings = random.as_key(key), self._settings.tree
        origin, data = provenance(settings, key, observed), conform(observed, self._data)
        return _run(self._settings, key, data, origin, settings.history_rows)


def sequential(model: Model, **options: Unpack[Options]) -> Algorithm:
    """The algorithm behind `sample`, which describes the options.

    It raises nothing while it runs, and warns of nothing: see the result's `stop_reason` and
    `warning`.
    """
    model = as_model(model)
    if runs_on_host(model):
        raise TypeError("A HostSimulator cannot run inside compiled code. Use jaxabc.sample.")
    data, summaries = layouts(model)
    return Algorithm(Bundle.of(settle(model, summaries, options)), data)


def unbundle(bundle: Bundle) -> Settings:
    return jax.lax.stop_gradient(bundle).tree


def provenance(settings: Settings, key: Array, observed: Any) -> Provenance:
    names = labels(observed) if settings.model.summary is None else None
    is_flat = len(settings.distance.layout.shapes) == 1
    return Provenance(
        unconstrained=settings.unconstrained,
        distance=settings.distance.name,
        key_kind=random.key_kind(key),
        labels=names if is_flat else None,
        kernel=settings.kernel,
        repeats=settings.repeats,
    )


def open_pilot(settings: Settings, key: Array, observed: PyTree) -> tuple[State, Round]:
    """A host simulator's data come summarised, since its summary need not be written in JAX."""
    observed = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, observed))
    summaries = observed if runs_on_host(settings.model) else summarise(settings.model, observed)
    return iteration.start(settings, key, jax.lax.stop_gradient(ravel(summaries)))


@jax.jit
def _init(bundle: Bundle, key: Array, observed: PyTree) -> State:
    settings = unbundle(bundle)
    state, pilot = open_pilot(settings, key, observed)
    if settings.pilot:
        batches = jnp.int32(settings.pilot // settings.batch_size)
        pilot = fill(settings, pilot, random.key_kind(key), batches)
    return iteration.after_pilot(state, pilot)


@jax.jit
def _step(bundle: Bundle, key: Array, state: State) -> tuple[State, Info]:
    settings = unbundle(bundle)
    round_ = iteration.begin(settings, key, state)
    round_ = fill(settings, round_, random.key_kind(key))
    return iteration.finish(settings, state, round_)


@jax.jit(static_argnames=("origin", "rows"))
def _run(bundle: Bundle, key: Array, observed: PyTree, origin: Provenance, rows: int) -> Result:
    settings = unbundle(bundle)
    memory.require(
        3 * rows * settings.num_particles * (settings.space.size + 2) * jnp.zeros(()).itemsize,
        f"A history of {rows:,} iterations",
        "Lower max_iterations or num_particles.",
    )

    def padding(x: Any) -> Array:
        return jnp.full((rows, *x.shape), jnp.nan if x.dtype.kind == "f" else 0, x.dtype)

    def iterate(carry: tuple[State, Info]) -> tuple[State, Info]:
        before, history = carry
        state, info = _step(bundle, key, before)
        row = jnp.where(state.num_iterations > before.num_iterations, before.num_iterations, rows)
        return state, jax.tree.map(
            lambda all_, new: all_.at[row].set(new, mode="drop"), history, info
        )

    state = _init(bundle, key, observed)
    history = jax.tree.map(padding, jax.eval_shape(lambda: iteration.describe(settings, state)))
    state, history = jax.lax.while_loop(lambda carry: ~carry[0].done, iterate, (state, history))
    last, layout = iteration.describe(settings, state), settings.distance.layout
    summaries, observed = (
        layout.unravel(x, cast=False) for x in (state.population.summaries, state.observed)
    )
    result = Result(
        last.particles, last.weights, summaries, observed, last.ess, history, state, origin
    )
    return jax.lax.stop_gradient(result)
