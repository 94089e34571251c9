"""The parts of a `Model` that are no arrays, for users who pass one through their own `jax.jit`."""

from typing import Any

import jax
import numpy as np

from jaxabc._numerics.layout import is_array


class Static:
    """A hashable stand-in for a pytree, equal to another made from an equal tree."""

    def __init__(self, tree: Any):
        self.tree = tree
        self._treedef: Any
        # Holding the leaves keeps their addresses from being used again.
        self._leaves, self._treedef = jax.tree.flatten(tree)
        self._identities = tuple(map(_identity, self._leaves))

    def __hash__(self) -> int:
        return hash(self._identities)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static) or self._identities != other._identities:
            return False
        try:
            return self._treedef == other._treedef
        except ValueError:  # A third-party node keeps arrays in its metadata.
            return self.tree is other.tree


def _identity(leaf: Any) -> Any:
    try:
        if is_array(leaf):
            return leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()
        hash(leaf)
    except TypeError:  # A tracer, a key, or an object that has no hash.
        return id(leaf)
    return type(leaf), leaf
