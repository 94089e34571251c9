"""Drawing the missing entries in turn, each given those before it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._imputing.context import Context
from jaxabc._imputing.estimates import Estimates
from jaxabc._imputing.network import Inputs, Network
from jaxabc._imputing.ranks import scores_of
from jaxabc._imputing.relations import Rules
from jaxabc._numerics import hardware, linalg, random
from jaxabc._numerics.batching import from_host

_MOST_AT_ONCE, _ATTEMPTS = 4096, 6


class Imputer(NamedTuple):
    context: Context
    rules: Rules
    ranges: Any  # The least and the greatest simulated value of each entry.
    run_of: Any  # Each entry's run: a stretch of neighbours that its network treats alike.
    network_of: Any  # Each entry's place along the leading axis of the next two.
    inputs: Inputs
    networks: Network


class Imputers(NamedTuple):
    estimates: Estimates
    halves: list[Imputer]  # Each has learned from half of the simulations.

    def fill(self, key: Array, values: np.ndarray) -> np.ndarray:
        """`values` has a row for each entry, and a column for each data set. Halves alternate."""
        size, values = len(values), self.estimates.added_to(values)
        filled, block = np.empty_like(values), min(hardware.in_use().batch, _MOST_AT_ONCE)
        for place, imputer in enumerate(self.halves):
            own = np.arange(place, values.shape[1], len(self.halves), dtype=np.int32)
            for attempt in range(_ATTEMPTS):  # A data set may come to where it must break a rule.
                parts = random.fold(key, attempt), imputer
                found, is_valid = from_host(_filled, block, [values.T[own], own], *parts)
                filled[:, own], own = found.T, own[~is_valid]
                if not len(own):
                    break
        return filled[:size]


@compiled(effort=1)
def _filled(key: Array, imputer: Imputer, data_sets: Array, numbers: Array) -> tuple[Array, Array]:
    context, key = imputer.context, random.fold(key, numbers[0])
    ranks, is_known, order = context.ranks, context.turns < 0, jnp.argsort(context.turns)

    def draw(place: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (values, scores, is_valid), entry = state, order[place]
        own, variable = imputer.network_of[entry], context.variable[entry]
        inputs, network = jax.tree.map(lambda x: x[own], (imputer.inputs, imputer.networks))
        features = context.features(entry, values, scores)
        mixture = network(inputs(features), jnp.full(len(numbers), imputer.run_of[entry]))
        guess, error = context.guess(entry, scores)
        # Just beyond an entry's own range, the next rank may be a far value from another time.
        (low, _), (_, high) = ranks.interval(variable, ends := imputer.ranges[entry])
        step = mixture.sample(random.fold(key, place), (low - guess) / error, (high - low) / error)
        drawn = ranks.value(variable, guess + error * step).clip(*ends)
        drawn, obeys = imputer.rules.applied(entry, drawn, values)
        scores = scores.at[entry].set(ranks.score(variable, drawn))
        return values.at[entry].set(drawn), scores, is_valid & obeys

    values = jnp.where(is_known[:, None], data_sets.T, 0)
    start = values, scores_of(ranks, context.variable, values), jnp.ones(len(numbers), bool)
    with linalg.exact_matmul():
        values, _, is_valid = jax.lax.fori_loop(is_known.sum(), len(order), draw, start)
    return values.T, is_valid
