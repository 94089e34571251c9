"""Any number of draws that lie inside the prior's support."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._model.space import Space
from jaxabc._numerics import random
from jaxabc._numerics.batching import running_sum

AT_ONCE = 2048
_MOST_TURNS = 2000  # For each `AT_ONCE` draws that are kept.


def inside_support(
    space: Space,
    draw: Callable[[Array], tuple[Array, Any]],
    keep: Callable[[Any, Array, Array, Any], Any],
    kept: Any,
    count: Any,
) -> tuple[Any, Array]:
    """Keeps the first `count` draws inside the support, and says whether it found them all.

    Args:
        draw: from a turn's number to `AT_ONCE` points, and anything that goes with them.
        keep: from what is `kept`, each draw's place among them, and the draws, to what is kept
            next. A draw that is not wanted has a place beyond any array's end.
    """

    def turn(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        kept, found, turns = carry
        points, more = draw(turns)
        is_inside = jnp.isfinite(jax.vmap(space.log_prob)(points))
        ranks = found + running_sum(is_inside)
        places = jnp.where(is_inside & (ranks <= count), ranks - 1, 2**30)
        return keep(kept, places, points, more), ranks[-1], turns + 1

    def goes_on(carry: tuple[Any, Array, Array]) -> Array:
        _, found, turns = carry
        return (found < count) & (turns - 10 <= found * (_MOST_TURNS / AT_ONCE))

    kept, found, _ = jax.lax.while_loop(goes_on, turn, (kept, jnp.int32(0), jnp.int32(0)))
    return kept, found >= count


def require_support(has_found: Any) -> None:
    if not has_found:
        raise ValueError(
            "Almost no draw lies inside the prior's support. If the prior has a constraint "
            "between parameters, build it into its sample function."
        )


@compiled(effort=0)
def prior_points(key: Array, space: Space, count: Any, *, rows: int) -> tuple[Array, Array]:
    """The first `count` of so many rows, and whether they were found."""

    def draw(turn: Array) -> tuple[Array, None]:
        return jax.vmap(space.sample)(random.split(random.fold(key, turn), AT_ONCE)), None

    def keep(kept: Array, places: Array, points: Array, _: None) -> Array:
        return kept.at[places].set(points.astype(float), mode="drop")

    return inside_support(space, draw, keep, jnp.zeros((rows, space.size)), count)


def from_prior(key: Array, space: Space, count: int) -> np.ndarray:
    """On the host. The first draws are the same for any count."""
    rows = max(1 << (count - 1).bit_length(), 2**15)  # So few sizes are compiled.
    points, has_found = jax.device_get(prior_points(key, space, np.int32(count), rows=rows))
    require_support(has_found)
    return points[:count]
