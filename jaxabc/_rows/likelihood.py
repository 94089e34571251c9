"""The likelihood of a table, as the product over its rows."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.row_likelihood import Kinds, RowLikelihood
from jaxabc._model.labels import fields
from jaxabc._model.names import respelled
from jaxabc._numerics import linalg
from jaxabc._numerics.layout import PyTree, leaf_names, static
from jaxabc._rows.rows import Rows, numbers_of


class TableLikelihood(NamedTuple):
    """Its functions take the entries of the parameters, with a row for each group."""

    row: RowLikelihood
    tilts: Any  # (groups, parameters): each group's correction, beyond that of its rows.
    read: Any  # The entries that the simulator reads.
    groups: Any
    covariates: Any
    outcomes: Any
    alike: list[Kinds]

    @classmethod
    def of(
        cls, row: RowLikelihood, read: np.ndarray, rows: Rows, tilts: Any = None
    ) -> "TableLikelihood":
        given, alike = np.column_stack([rows.groups, rows.covariates]), []
        for column in np.nan_to_num(rows.outcomes, nan=np.inf).T:
            _, firsts, kinds = np.unique(given, return_index=True, return_inverse=True, axis=0)
            alike.append(Kinds(rows.groups[firsts], np.int32(firsts), np.int32(kinds.ravel())))
            given = np.column_stack([given, column])
        tilts = np.zeros((len(rows.labels), len(read)), row.tilt.dtype) if tilts is None else tilts
        return cls(row, tilts, read, rows.groups, rows.covariates, rows.outcomes, alike)

    def by_row(self, values: Array) -> Array:
        parameters = values[:, self.read]
        white, data = (
            self.row.inputs.white(parameters),
            (self.covariates, self.outcomes, self.alike),
        )
        found = self.row.log_prob(white, parameters[self.groups], *data)
        return found + self.row.correction(white)[self.groups]

    def __call__(self, values: Array) -> Array:
        """For each group."""
        tilted = jnp.sum(self.tilts.T * self.row.inputs.white(values[:, self.read]), axis=0)
        return tilted + jax.ops.segment_sum(self.by_row(values), self.groups, len(values))


@compiled(effort=1)
def _by_row(likelihood: TableLikelihood, values: Array) -> Array:
    with linalg.exact_matmul():
        return jax.lax.map(likelihood.by_row, values)


def by_row(likelihood: TableLikelihood, values: np.ndarray, summed: bool = False) -> np.ndarray:
    """Each row's log likelihood at each draw, or their sum."""
    blocks = np.resize(values, (-(-len(values) // 50), 50, *values.shape[1:]))
    likelihood = jax.device_put(likelihood)
    found = (np.asarray(_by_row(likelihood, block)) for block in blocks)
    return np.concatenate([x.sum(axis=1, dtype=float) if summed else x for x in found])[
        : len(values)
    ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LogLikelihood:
    """`(theta, row) -> log likelihood`, with the user's names."""

    row: RowLikelihood
    # For each parameter that it reads, a leaf's name, its shape and an index into that.
    parameters: tuple[tuple[str, tuple[int, ...], tuple[int, ...]], ...] = static()
    covariates: tuple[str, ...] = static()
    outcomes: tuple[str, ...] = static()
    categories: tuple[tuple[str, tuple[Any, ...]], ...] = static()

    def __repr__(self) -> str:
        parameters = ", ".join(dict.fromkeys(name for name, *_ in self.parameters))
        given = ", ".join([parameters, *self.covariates])
        return f"<the learned log likelihood of {', '.join(self.outcomes)}, given {given}>"

    def __call__(self, theta: PyTree, row: Any) -> Array:
        wanted, known = self.covariates + self.outcomes, dict(self.categories)
        leaves = dict(zip(leaf_names(theta, "theta"), jax.tree.leaves(theta), strict=True))
        columns = respelled(fields(row) or {}, wanted)
        lacking = [name for name, *_ in self.parameters if name not in leaves]
        if lacking := lacking + [name for name in wanted if name not in columns]:
            raise ValueError(f"{lacking[0]!r} is missing from theta or the row. This is {self!r}.")
        numbers = []
        for name, shape, index in self.parameters:
            if (own := jnp.shape(leaves[name]))[len(own) - len(shape) :] != shape:
                raise ValueError(f"{name!r} has the shape {own}, whose last axes must be {shape}.")
            numbers.append(jnp.asarray(leaves[name])[..., *index])
        numbers += [numbers_of(columns[name], name, known) for name in wanted]
        return _of_numbers(self.row, numbers)


@compiled()
def _of_numbers(row: RowLikelihood, numbers: list[Array]) -> Array:
    table = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in numbers)), axis=-1)
    ends = [len(row.tilt), len(numbers) - len(row.outcomes)]
    with linalg.exact_matmul():
        return row(*jnp.split(table.reshape(-1, len(numbers)), ends, axis=1)).reshape(
            table.shape[:-1]
        )
