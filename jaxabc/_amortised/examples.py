"""From simulations to the examples that the flow is trained on."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._amortised.form import Form
from jaxabc._amortised.masks import Absent, Masks
from jaxabc._amortised.network import Network
from jaxabc._amortised.state import Examples
from jaxabc._compiling.cache import compiled
from jaxabc._densities import flow
from jaxabc._densities.flow_posterior import Frame
from jaxabc._model.drawing import from_prior
from jaxabc._model.space import Space
from jaxabc._numerics import hardware, linalg, random
from jaxabc._numerics.batching import from_host
from jaxabc._summaries.context import Context, Features

_LEAST_ROWS = 20
_ROWS_TO_FIT, _NUMBERS_TO_FIT, _PRIOR_DRAWS = 8192, 2**23, 2**15
_HELD_OUT = 10  # One simulation in so many.


def first_network(
    key: Array,
    space: Space,
    form: Form,
    kinds: Sequence[str],
    around: np.ndarray,
    points: np.ndarray,
    data: np.ndarray,
) -> Network | None:
    """Untrained, with inputs that suit these simulations. None if too few of them have worked."""
    absent = Absent.of(form, data)
    count = np.clip(_NUMBERS_TO_FIT // data.shape[1], 512, _ROWS_TO_FIT)
    rows = np.flatnonzero(~absent.has_failed(data))[:count]
    if len(rows) < _LEAST_ROWS:
        return None
    frame = Frame.of(space, from_prior(random.fold(key, 0), space, _PRIOR_DRAWS))
    data, targets = data[rows], frame.targets(points[rows], np)
    features = Features.of(data, targets, form.observed.layout.shapes, kinds)
    masks = Masks.of(form, absent, around)
    sources, values = _values(random.fold(key, 1), features, masks, data)
    rows = np.argsort(sources)  # The scales come from the first rows, which must show both kinds.
    context = Context.of(features, values[rows], targets[sources[rows]])
    inputs = space.size + context.axes.shape[1] + 2
    initial = flow.initial(random.generator(key), inputs, space.size, data.dtype)
    return Network(absent, context, frame, initial)


def examples_of(
    key: Array, network: Network, masks: Masks, points: np.ndarray, data: np.ndarray
) -> tuple[Examples, int]:
    """And how many of the simulations failed."""
    has_failed = network.absent.has_failed(data)
    sources, values = _values(key, network.context.features, masks, data)
    contexts = from_host(_contexts, 4096, [values], network.context)
    is_kept = ~has_failed[sources] & np.isfinite(contexts).all(axis=1)
    found = Examples(points[sources], contexts, sources % _HELD_OUT == 0)
    return found.take(is_kept), int(has_failed.sum())


def _num_random(masks: Masks, count: int) -> int:
    """Of the simulations that give a second example."""
    return count // 2 * bool(masks.may_hide.any())


def _values(key: Array, features: Features, masks: Masks, data: np.ndarray) -> tuple[Any, Any]:
    """For each example: its simulation's row, and its features."""
    numbers = np.arange(len(data) + _num_random(masks, len(data)), dtype=np.int32)
    size = int(np.clip(hardware.in_use().block // (4 * data.shape[1]), 8, 4096))
    size = 1 << (size.bit_length() - 1)

    def of_block(numbers: np.ndarray) -> Array:
        rows, count = data[numbers % len(data)], np.int32(len(data))
        return _features(key, features, masks, rows, numbers, count)

    features, masks = jax.device_put((features, masks))
    return numbers % len(data), from_host(of_block, size, [numbers])


@compiled()
def _features(
    key: Array, features: Features, masks: Masks, data: Array, numbers: Array, count: Array
) -> Array:
    with linalg.exact_matmul():
        hidden = jax.vmap(masks.__call__)(random.fold(key, numbers), data, numbers >= count)
        return jax.vmap(features)(jnp.where(jnp.isinf(hidden), 0, hidden))


@compiled(effort=1)
def _contexts(context: Context, values: Array) -> Array:
    with linalg.exact_matmul():
        return jax.vmap(context.of_values)(values)
