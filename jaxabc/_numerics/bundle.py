"""Passing arbitrary Python objects through `jax.jit`, so that equal ones share a compilation."""

import dis
import functools
import types
from typing import Any

import jax
import numpy as np


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


class _ByIdentity:
    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType, operation: str) -> frozenset[str]:
    """The names that the code, or a function inside it, uses in this bytecode operation."""
    own = {i.argval for i in dis.get_instructions(code) if i.opname == operation}
    inner = (_names(c, operation) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(own.union(*inner))


def _reads(value: Any) -> list[Any]:
    """What a callable may read besides its arguments, less counters that it keeps itself."""
    if isinstance(value, types.FunctionType):
        names = _names(value.__code__, "LOAD_GLOBAL") - _names(value.__code__, "STORE_GLOBAL")
        return [value.__globals__.get(name) for name in sorted(names)]
    if isinstance(value, types.MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, type | types.ModuleType) or not hasattr(value, "__dict__"):
        return []
    code = getattr(vars(type(value)).get("__call__"), "__code__", None)
    written = _names(code, "STORE_ATTR") if code else ()
    return [x for name, x in vars(value).items() if name not in written]


def _identity(value: Any, depth: int) -> Any:
    """What decides whether code compiled for `value` still holds.

    Compiling freezes the globals that a function reads and the attributes of an object. They
    count too, or a user who changed one would get the old model's posterior.
    """
    if is_array(value):
        is_plain = not isinstance(value, jax.core.Tracer) and isinstance(value.dtype, np.dtype)
        if is_plain and value.size <= 10_000:
            return value.shape, value.dtype, np.asarray(value).tobytes()
        return _ByIdentity(value)
    frozen = tuple(_identity(x, depth - 1) for x in _reads(value) if depth and _is_frozen(x, value))
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value), frozen
    return type(value), value, frozen


def _is_frozen(read: Any, reader: Any) -> bool:
    if isinstance(read, types.FunctionType):
        return read.__module__ == getattr(reader, "__module__", None)
    is_owner = read is getattr(reader, "__self__", None)
    return is_owner or is_array(read) or isinstance(read, int | float | str | tuple)


class Static:
    """A hashable stand-in for a pytree, equal to another made from an equal tree."""

    def __init__(self, tree: Any):
        self.tree = tree
        self._treedef: Any
        leaves, self._treedef = jax.tree.flatten(tree)
        self._leaves = tuple(_identity(leaf, depth=3) for leaf in leaves)
        self._hash = hash(self._leaves)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static) or self._leaves != other._leaves:
            return False
        try:
            return self._treedef == other._treedef
        except ValueError:  # A third-party node keeps arrays in its metadata.
            return self.tree is other.tree


@jax.tree_util.register_pytree_node_class
class Bundle:
    """A pytree whose arrays are traced, and whose other leaves are static."""

    def __init__(self, arrays: list[Any], rest: tuple[Any, tuple[bool, ...], Static]):
        self._arrays, self._rest = arrays, rest

    @classmethod
    def of(cls, tree: Any) -> "Bundle":
        leaves, treedef = jax.tree.flatten(tree)
        others = Static([leaf for leaf in leaves if not is_array(leaf)])
        return cls(list(filter(is_array, leaves)), (treedef, tuple(map(is_array, leaves)), others))

    @property
    def tree(self) -> Any:
        treedef, traced, others = self._rest
        arrays, statics = iter(self._arrays), iter(others.tree)
        return treedef.unflatten([next(arrays if flag else statics) for flag in traced])

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self._arrays, self._rest

    @classmethod
    def tree_unflatten(cls, rest: Any, arrays: Any) -> "Bundle":
        return cls(list(arrays), rest)
