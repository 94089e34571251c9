"""A user's function as it is now: traced afresh, with its numbers as arguments.

Compiled code takes a `Program` in place of the function. Functions that trace to the same
operations share that code, whatever their identity and their numbers, and no others do.
"""

import dataclasses
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal, Var

from jaxabc._compiling.cache import compiled
from jaxabc._compiling.fingerprint import fingerprint, primitives
from jaxabc._compiling.fresh import is_repeatable, trace_afresh
from jaxabc._numerics.layout import PyTree, static


@dataclasses.dataclass(frozen=True)
class _Code:
    """Operations without their numbers. They take arrays, then scalars, then the arguments."""

    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    fingerprint: Hashable = dataclasses.field(repr=False)


# Equal code is one object, which makes it quick to compare at every call of compiled code.
_known: weakref.WeakKeyDictionary[_Code, weakref.ref[_Code]] = weakref.WeakKeyDictionary()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A pytree that computes the leaves of a function's output."""

    arrays: list[Any]
    scalars: list[Any]  # A vector for each type.
    code: _Code = static()

    @property
    def calls_back(self) -> bool:
        """Whether it runs Python code."""
        return any(name.endswith("callback") for name in primitives(self.code.jaxpr))

    def reads(self, argument: int) -> bool:
        """Whether any of its operations takes this leaf of its arguments."""
        variable = self.code.jaxpr.invars[argument - len(self.inputs)]
        return any(x is variable for equation in self.code.jaxpr.eqns for x in equation.invars)

    def draws_without(self, argument: int) -> bool:
        """Whether it draws random numbers, and never reads this leaf of its arguments."""
        return not self.reads(argument) and "random_bits" in primitives(self.code.jaxpr)

    @property
    def inputs(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the arguments' leaves."""
        variables = self.code.jaxpr.invars[len(self.arrays) + sum(map(len, self.scalars)) :]
        return [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in variables]

    def __deepcopy__(self, memo: Any) -> "Program":
        return self  # Nothing in it is ever changed.

    def __call__(self, *arguments: PyTree) -> list[Array]:
        scalars = [vector[i] for vector in self.scalars for i in range(len(vector))]
        inputs = [*self.arrays, *scalars, *jax.tree.leaves(arguments)]
        return list(map(jnp.asarray, jax.core.eval_jaxpr(self.code.jaxpr, [], *inputs)))


@compiled()
def on_rows(program: Program, leaves: list[Any]) -> list[Array]:
    """Its output for each row of these leaves."""
    return jax.vmap(program)(leaves)


class Unrepeatable(Exception):
    """A function reads other numbers at every trace."""


def is_jitted(function: Any) -> bool:
    return hasattr(function, "lower")


def trace(
    function: Callable[..., PyTree],
    *examples: PyTree,
    arrays: list[Any] | None = None,
    is_jitted: bool = False,
    with_integers: bool = False,
    with_derivatives: bool = False,
    must_repeat: bool = False,
) -> tuple[Program, PyTree]:
    """The program of `function(*examples)`, and the shapes of its output.

    Args:
        examples: the shapes of the program's arguments.
        arrays: a first argument for the function, which is traced and then kept in the program.
        is_jitted: whether the user has put the function under `jax.jit`, and so chosen its rule.
        with_integers: whether integers become arguments too. It makes dividing by them slow.
        with_derivatives: whether custom derivative rules tell one program from another.
        must_repeat: whether to raise `Unrepeatable` for a function with randomness of its own.
    """
    arguments = examples if arrays is None else (arrays, *examples)
    arrays = arrays or []
    traced, shapes = trace_afresh(function, arguments, is_jitted)
    if must_repeat and not is_repeatable(function, arguments, traced):
        raise Unrepeatable
    jaxpr, scalars = _without_numbers(traced.jaxpr, len(arrays), "fi" if with_integers else "f")
    num_constants = len(jaxpr.invars) - len(jax.tree.leaves(examples))
    code = _Code(jaxpr, fingerprint(jaxpr, num_constants, with_derivatives))
    code = _known.setdefault(code, weakref.ref(code))() or code
    return Program(list(map(_snapshot, [*traced.consts, *arrays])), scalars, code), shapes


def _without_numbers(jaxpr: Any, num_arrays: int, kinds: str) -> tuple[Any, list[np.ndarray]]:
    """The operations with variables for their literal scalars, and the values of those."""
    lifted: dict[Any, dict[Var, Any]] = {}

    def lift(atom: Any) -> Any:
        is_scalar = isinstance(atom, Literal) and not np.ndim(atom.val)
        if not is_scalar or getattr(atom.aval.dtype, "kind", "?") not in kinds:
            return atom
        lifted.setdefault(atom.aval.dtype, {})[variable := Var(atom.aval)] = atom.val
        return variable

    equations = [
        # The compiler turns a power with a known exponent into roots and products.
        equation
        if equation.primitive.name == "pow" and isinstance(equation.invars[1], Literal)
        else equation.replace(invars=list(map(lift, equation.invars)))
        for equation in jaxpr.eqns
    ]
    outputs = list(map(lift, jaxpr.outvars))
    scalars = [variable for group in lifted.values() for variable in group]
    inputs = [*jaxpr.constvars, *jaxpr.invars[:num_arrays], *scalars, *jaxpr.invars[num_arrays:]]
    jaxpr = jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)
    return jaxpr, [np.array(list(group.values()), dtype) for dtype, group in lifted.items()]


def _snapshot(array: Any) -> Any:
    """A NumPy array may be changed in place later."""
    if isinstance(array, jax.Array | jax.Ref):
        return array
    return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))
