"""Numbers that are computed once for each simulation, and used in many rounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._numerics import rows
from jaxabc._numerics.batching import running_sum

_NOBODY = -2  # The observed data are -1.


class Cache(NamedTuple):
    """A simulation's slot is its place in the table, modulo their number."""

    ids: Any
    values: Any

    @classmethod
    def empty(cls, slots: int, width: int) -> "Cache":
        return cls(
            np.full(slots, _NOBODY, np.int32), np.zeros((slots, width), jnp.result_type(float))
        )

    def look_up(
        self, ids: Array, is_wanted: Array, compute: Callable[[Array], Array], size: int
    ) -> tuple["Cache", Array]:
        """The values of these simulations. `compute` takes `size` places among them at a time."""
        if not self.values.shape[1]:
            return self, jnp.zeros((len(ids), 0))
        slots = ids % len(self.ids)
        is_new = is_wanted & (self.ids[slots] != ids)
        are_due, places = jnp.arange(len(ids)) < is_new.sum(), rows.first_rows(is_new, len(ids))
        new = rows.map_rows(compute, are_due, size, places)[running_sum(is_new) - 1]
        values = jnp.where(is_new[:, None], new, self.values[slots])
        # Of two that want one slot, the later in the list gets it.
        slots, places = jnp.where(is_new, slots, len(self.ids)), jnp.arange(len(ids))
        owners = jnp.full(len(self.ids), -1).at[slots].max(places, mode="drop")
        kept = jnp.where(owners[:, None] < 0, self.values, values[owners])
        return Cache(jnp.where(owners < 0, self.ids, ids[owners]), kept), values
