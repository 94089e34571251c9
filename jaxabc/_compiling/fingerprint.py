"""Telling whether two traces compute the same. In doubt they differ, which costs a compilation."""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

_PLAIN = (str, int, np.dtype, types.NoneType)
# Besides the operations that they stand for, these hold Python rules for transforming them.
_DERIVATIVE_RULES = {"custom_jvp_call", "custom_vjp_call"}
_BATCHING_RULE = "custom_vmap_call"
_MOST_HASHED = 4096


def per_trace(function: Any) -> Any:
    """Remembers the answers for as long as the trace lives: `jax.jit` gives the same one again."""
    answers: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()

    def remembering(jaxpr: Any, *options: Any) -> Any:
        known = answers.setdefault(jaxpr, {})
        if options not in known:
            known[options] = function(jaxpr, *options)
        return known[options]

    return remembering


@per_trace
def primitives(jaxpr: Any) -> frozenset[str]:
    """The names of the operations at any depth."""
    inner = (primitives(each) for e in jaxpr.eqns for each in jaxprs_in_params(e.params))
    return frozenset({equation.primitive.name for equation in jaxpr.eqns}.union(*inner))


@per_trace
def numbers(traced: Any) -> int:
    """A hash of the operations' names and of every constant, at any depth."""
    jaxpr = getattr(traced, "jaxpr", traced)
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    constants = [*getattr(traced, "consts", ()), *(x.val for x in atoms if isinstance(x, Literal))]
    values = jax.tree.leaves([equation.params for equation in jaxpr.eqns], _is_not_nested)
    inner = (numbers(each) for each in values if isinstance(each, Jaxpr | ClosedJaxpr))
    names = (equation.primitive.name for equation in jaxpr.eqns)
    return hash((*map(_beginning, constants), *inner, *names))


def _is_not_nested(node: Any) -> bool:
    return not isinstance(node, list | tuple | dict)


def _beginning(array: Any) -> Hashable:
    if isinstance(array, jax.Ref):
        return None
    is_large = np.size(array) > _MOST_HASHED and not isinstance(array, jax.core.Tracer)
    is_plain = isinstance(getattr(array, "dtype", None), np.dtype)
    return of_array(np.asarray(array).flat[:_MOST_HASHED] if is_large and is_plain else array)


def fingerprint(jaxpr: Any, num_constants: int, with_derivatives: bool) -> Hashable:
    """Of operations whose first inputs are the same for every draw."""
    own = _of_trace(jaxpr, with_derivatives)
    if _BATCHING_RULE not in primitives(jaxpr):
        return own
    # The library maps every program over draws, and then the rule is what runs.
    axes = [None if place < num_constants else 0 for place in range(len(jaxpr.invars))]
    inputs = [
        jax.ShapeDtypeStruct((2,) * (axis == 0) + variable.aval.shape, variable.aval.dtype)
        for axis, variable in zip(axes, jaxpr.invars, strict=True)
    ]
    run = jax.vmap(lambda inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs), (axes,))
    mapped = jax.make_jaxpr(run)(inputs)
    return own, _of_trace(mapped, False)


@per_trace
def _of_trace(traced: Any, with_derivatives: bool) -> Hashable:
    jaxpr, numbers = getattr(traced, "jaxpr", traced), {}  # type: ignore[var-annotated]

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, of_array(atom.val)
        return numbers.setdefault(atom, len(numbers))

    def of_value(value: Any) -> Hashable:
        if isinstance(value, _PLAIN):
            return value
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return _of_trace(value, with_derivatives)
        return tuple(map(of_value, value)) if isinstance(value, tuple) else _Alike(value)

    def of_equation(equation: Any) -> Hashable:
        kind, values = equation.primitive.name, equation.params
        if kind == _BATCHING_RULE or (kind in _DERIVATIVE_RULES and not with_derivatives):
            values = {k: v for k, v in values.items() if isinstance(v, Jaxpr | ClosedJaxpr)}
        atoms = tuple(map(name, [*equation.invars, *equation.outvars]))
        return equation.primitive, equation.ctx, atoms, *values, *map(of_value, values.values())

    return _Hashed(
        (
            tuple(map(of_array, getattr(traced, "consts", ()))),
            tuple((name(v), v.aval) for v in [*jaxpr.constvars, *jaxpr.invars]),
            tuple(map(of_equation, jaxpr.eqns)),
            tuple(map(name, jaxpr.outvars)),
        )
    )


def of_array(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):  # A leftover: its value reaches the trace as an input.
        return array.shape, array.dtype
    is_key = isinstance(array, jax.Array) and not isinstance(array.dtype, np.dtype)
    values = np.asarray(jax.random.key_data(array) if is_key else array)
    return values.shape, values.dtype, hashlib.blake2b(values.tobytes(), digest_size=16).digest()


class _Hashed:
    """A tuple that is hashed only once."""

    def __init__(self, parts: tuple[Hashable, ...]):
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashed) and self._parts == other._parts


class _Alike:
    """Any other parameter of an operation, such as a callback, which each trace makes anew."""

    def __init__(self, value: Any):
        self._value = value

    def __hash__(self) -> int:
        return hash(type(self._value))

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Alike) and _alike(self._value, other._value)
        except (TypeError, ValueError, RecursionError):
            return False


def _alike(a: Any, b: Any) -> bool:
    """Whether one can stand in for the other, as they are at this moment."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, tuple | list):
        return len(a) == len(b) and all(map(_alike, a, b))
    if isinstance(a, dict):
        return _alike(list(a.items()), list(b.items()))
    if isinstance(a, np.ndarray | jax.Array):
        return of_array(a) == of_array(b)
    if isinstance(a, types.FunctionType):
        return a.__globals__ is b.__globals__ and _alike(_contents(a), _contents(b))
    if isinstance(a, functools.partial):
        return _alike((a.func, a.args, a.keywords), (b.func, b.args, b.keywords))
    if dataclasses.is_dataclass(a) and not isinstance(a, type):
        return all(_alike(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a))
    if isinstance(a, Jaxpr | ClosedJaxpr):
        return _of_trace(a, False) == _of_trace(b, False)
    if isinstance(a, jax.tree_util.PyTreeDef):
        return _alike((a.node_data(), a.children()), (b.node_data(), b.children()))
    if type(a).__module__.startswith("equinox.") and not isinstance(a, type):
        return _alike(a.__getstate__(), b.__getstate__())
    return bool(a == b)


def _contents(function: types.FunctionType) -> Any:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    if function.__module__ == "equinox._errors":
        cells.pop("stack", None)  # The line from which the solver was called, for its messages.
    values = [cell.cell_contents for cell in cells.values()]
    return function.__code__, function.__defaults__, function.__kwdefaults__, values
