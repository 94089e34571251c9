"""Drawing the missing entries in turn, each given those before it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._imputing.context import Context
from jaxabc._imputing.network import Inputs, Network
from jaxabc._imputing.ranks import Ranks
from jaxabc._imputing.relations import Rules
from jaxabc._numerics import hardware, linalg, random
from jaxabc._numerics.batching import from_host

_MOST_AT_ONCE = 4096


class Imputer(NamedTuple):
    context: Context
    rules: Rules
    network_of: Any  # Each entry's place along the leading axis of the next two.
    inputs: Inputs
    networks: Network


def fill_by_all(key: Array, imputers: Sequence[Imputer], values: np.ndarray) -> np.ndarray:
    """`values` has a row for each entry, and a column for each data set. They take turns."""
    filled, block = np.empty_like(values), min(hardware.in_use().batch, _MOST_AT_ONCE)
    for place, imputer in enumerate(imputers):
        own = np.arange(place, values.shape[1], len(imputers), dtype=np.int32)
        filled[:, own] = from_host(_filled, block, [values.T[own], own], key, imputer).T
    return filled


@compiled(effort=1)
def scores_of(ranks: Ranks, variable: Array, values: Array) -> Array:
    return jax.lax.map(lambda pair: ranks.score(*pair), (variable, values))


@compiled(effort=1)
def _filled(key: Array, imputer: Imputer, data_sets: Array, numbers: Array) -> Array:
    context, key = imputer.context, random.fold(key, numbers[0])
    ranks, is_known, order = context.ranks, context.turns < 0, jnp.argsort(context.turns)

    def draw(place: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (values, scores), entry = state, order[place]
        own, variable = imputer.network_of[entry], context.variable[entry]
        inputs, network = jax.tree.map(lambda x: x[own], (imputer.inputs, imputer.networks))
        features = context.features(entry, values, scores)
        mixture = network(inputs(features), jnp.full(len(numbers), entry))
        guess, error = context.guess(entry, scores)
        drawn = ranks.value(variable, guess + error * mixture.sample(random.fold(key, place)))
        drawn = imputer.rules.applied(entry, drawn, values)
        return values.at[entry].set(drawn), scores.at[entry].set(ranks.score(variable, drawn))

    values = jnp.where(is_known[:, None], data_sets.T, 0)
    start = values, scores_of(ranks, context.variable, values)
    with linalg.exact_matmul():
        return jax.lax.fori_loop(is_known.sum(), len(order), draw, start)[0].T
