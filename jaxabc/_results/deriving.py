"""Further columns of a posterior, which are functions of its parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.callbacks import is_untraceable
from jaxabc._compiling.program import Program, on_rows, trace
from jaxabc._model.labels import fields
from jaxabc._model.space import Space
from jaxabc._numerics.layout import Layout, PyTree
from jaxabc._results.roles import Roles


class Derivation(NamedTuple):
    program: Program  # From the leaves of one draw to those with the new ones.
    before: Layout
    after: Layout

    @classmethod
    def of(cls, before: Layout, functions: Mapping[str, Callable[[PyTree], Any]]) -> "Derivation":
        def extended(theta: PyTree) -> dict[str, Any]:
            parts = fields(theta) or {"theta": theta}
            for name, function in functions.items():
                if name in parts or not callable(function):
                    raise ValueError(f"Give derive a function under a new name. {name!r} is not.")
                parts[name] = jnp.asarray(function(parts if isinstance(theta, dict) else theta))
            return parts

        try:
            program, shapes = trace(extended, before.example)
        except Exception as error:
            error.add_note(
                f"Each function of derive gets one draw of {before.leaf_names('theta')}."
                + " Write it with jax.numpy, and jnp.where for an if." * is_untraceable(error)
            )
            raise
        return cls(program, before, Layout.of(shapes))

    def of_draws(self, draws: PyTree) -> PyTree:
        return self.after.unflatten(on_rows(self.program, jax.tree.leaves(draws)))

    def of_columns(self, values: np.ndarray) -> np.ndarray:
        """The same for an array whose last axis is over the entries."""
        draws = self.of_draws(self.before.unravel(values.reshape(-1, self.before.size)))
        leaves = [np.reshape(x, (*values.shape[:-1], -1)) for x in jax.tree.leaves(draws)]
        return np.concatenate(leaves, axis=-1, dtype=float)

    def of_roles(self, roles: Roles) -> Roles:
        old = self.before.leaf_names("theta")
        new = tuple(name for name in self.after.leaf_names("theta") if name not in old)
        return roles._replace(derived=roles.derived + new)

    def of_prior(self, space: Space, locate: Program) -> tuple[Space, Program]:
        """A space whose points have the new columns too, and a locator that ignores them."""

        def log_prob_and_leaves(z: Array) -> tuple[Array, list[Array]]:
            return space.log_prob(z), self.program(space.parameters(z))

        def located(*leaves: Array) -> list[Array]:
            by_name = dict(zip(self.after.leaf_names("theta"), leaves, strict=True))
            return locate([by_name[name] for name in self.before.leaf_names("theta")])

        examples = jax.tree.leaves(self.after.example)
        return space.evaluated_by(log_prob_and_leaves), trace(located, *examples)[0]
