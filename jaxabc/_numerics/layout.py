"""Between pytrees, which users see, and flat vectors, which the library works on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(map(np.shape, leaves)), tuple(map(jnp.result_type, leaves)))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, flat: Any, cast: bool = True) -> PyTree:
        """The last axis of `flat` as a tree. Other axes lead in every leaf."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            leaf = flat[..., start : start + math.prod(shape)].reshape((*flat.shape[:-1], *shape))
            leaves.append(leaf.astype(dtype) if cast else leaf)
            start += math.prod(shape)
        return self.treedef.unflatten(leaves)

    def leaf_names(self, root: str) -> list[str]:
        return leaf_names(self.treedef.unflatten(range(len(self.shapes))), root)

    def names(self, root: str) -> list[str]:
        """A name for each entry of the flat vector, such as `mu` or `theta[2]`."""
        return [
            stem + (str(list(index)) if index else "")
            for stem, shape in zip(self.leaf_names(root), self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]


def is_named(name: str, stem: object) -> bool:
    """Whether `name` is `stem` or an entry of it."""
    return name == stem or name.startswith((f"{stem}[", f"{stem}."))


def ravel(tree: PyTree, leading: int = 0) -> Array:
    """All leaves as one float vector, behind `leading` axes that they share."""
    leaves = [jnp.asarray(leaf).astype(float) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([x.reshape(*x.shape[:leading], -1) for x in leaves], axis=-1)


def leaf_names(tree: PyTree, root: str) -> list[str]:
    """Dotted paths to the leaves. `root` names what has no name of its own."""
    names = []
    for path, _ in jax.tree.leaves_with_path(tree):
        name = ""
        for entry in path:
            label = getattr(entry, "key", getattr(entry, "name", getattr(entry, "idx", None)))
            name += f".{label}" if isinstance(label, str) else f"[{label}]"
        names.append(name[1:] if name.startswith(".") else root + name)
    return names
