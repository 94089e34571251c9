"""Training the flow on the examples that are kept."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._amortised import guiding
from jaxabc._amortised.state import State
from jaxabc._compiling.cache import compiled
from jaxabc._densities.flow import Flow
from jaxabc._model.space import Space
from jaxabc._numerics import linalg, random, training
from jaxabc._numerics.training import Recipe

_RATE, _SPARSITY = 0.01, 2
_DECAY, _LEAST_DECAY, _MOST_DECAY = 3000, 0.05, 0.5  # The first is divided by the examples.
_PASSES, _PASSES_AT_LAST, _LEAST_STEPS = 6, 32, 200  # Over the examples, in a round.
_MOST_HELD, _EARLIER = 2048, 2


def learn(key: Array, state: State, space: Space, room: int, is_last: bool) -> State:
    """The table has `room` rows in every round, so that the training compiles once."""
    batch = 128 if room < 20_000 else 512
    network, examples = state.network, state.examples
    assert network is not None
    weights = np.exp(guiding.log_weights(network, space, state.rounds, examples))
    held, others = (np.flatnonzero(x) for x in (examples.is_held, ~examples.is_held))
    # The trainer holds out the first tenth, up to a limit.
    num_held = int(np.clip(len(others) // 9, 1, _MOST_HELD))
    rows = np.r_[np.resize(random.generator(key).permutation(held), num_held), others]
    count, rows = len(rows), np.resize(rows, max(room, len(rows)))
    table = network.frame.targets(examples.points[rows], np), examples.contexts[rows], weights[rows]
    passes = _PASSES_AT_LAST if is_last else _PASSES
    steps = np.int32(passes * max(count / batch, _LEAST_STEPS / _PASSES))
    fit = partial(_fit, batch=batch)
    flow = jax.device_get(training.in_time(fit, key, network.flow, table, np.int32(count), steps))
    earlier = (*state.earlier, network.flow)[-_EARLIER:] if state.num_rounds else ()
    rounds = *state.rounds[:-1], state.rounds[-1]._replace(is_learned=True)
    state = state._replace(earlier=earlier, rounds=rounds, num_rounds=state.num_rounds + 1)
    return state._replace(network=network._replace(flow=flow))


@compiled()
def _fit(
    key: Array,
    flow: Flow,
    table: tuple[Array, ...],
    count: Array,
    steps: Array,
    limit: Array | None,
    *,
    batch: int,
) -> Flow:
    recipe = Recipe(batch, _RATE, _MOST_HELD, checks=12, is_deep=True)
    rate = jnp.clip(_DECAY / count, _LEAST_DECAY, _MOST_DECAY)
    decay = jax.tree.map(lambda x: rate * (x.ndim == 2), flow)

    def losses(flow: Flow, rows: tuple[Array, ...]) -> Array:
        # As in the lasso, an input must tell more than chance would make it seem to.
        return _losses(flow, rows) + _SPARSITY * jnp.abs(flow.gates).sum() / jnp.sqrt(count)

    with linalg.exact_matmul():
        return training.train(key, losses, flow, table, count, steps, recipe, decay, limit)[0]


def _losses(flow: Flow, rows: tuple[Array, ...]) -> Array:
    targets, contexts, weights = rows
    conditional = flow.given(contexts)
    # A t distribution keeps the location and the scales those of the posterior, for the weights.
    squared = conditional.whitened(targets) ** 2
    rough = jnp.sum(conditional.log_scale + 3 * jnp.log1p(squared / 5), axis=-1)
    return weights * (0.1 * rough - conditional.log_prob(targets))
