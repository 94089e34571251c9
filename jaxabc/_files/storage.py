"""The container of every file: a zip of .npy arrays, with a JSON header that says how they nest."""

import collections
import contextlib
import copyreg
import functools
import json
import os
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxabc._numerics.layout import PyTree

FORMAT, VERSION = "jaxabc-result", 3


class Contents(NamedTuple):
    """Of a file."""

    groups: dict[str, Any]  # Trees of arrays.
    facts: dict[str, Any]  # Anything that JSON holds.
    version: int = VERSION


def write(path: str | os.PathLike[str], tree: PyTree, facts: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    header = {"format": FORMAT, "version": VERSION, "facts": facts, "tree": _encode(tree, arrays)}
    target = Path(path).expanduser().resolve()  # A symbolic link stays one.
    check_writable(target)
    # A reader sees the old file or the new one, wherever the writer is killed.
    partial = target.with_name(f".{target.name}.partial")
    try:
        with partial.open("wb") as file:
            _keep_permissions(target, partial)
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _keep_permissions(old: Path, new: Path) -> None:
    # The old file may not exist, and not every user or file system can set these.
    with contextlib.suppress(OSError, AttributeError):
        os.chown(new, -1, old.stat().st_gid)
        os.chown(new, old.stat().st_uid, -1)
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def check_writable(path: Path) -> None:
    path = path.resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.parent).close()


def read(path: str | os.PathLike[str]) -> Contents:
    with Path(path).expanduser().open("rb") as file:
        is_zip = file.read(2) == b"PK"
        foreign = ValueError(f"{path} is not a jaxabc result. Give a file from Result.save.")
        if not is_zip:
            raise foreign
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as content:
                header = _header(content)
                is_known = header.get("format") == FORMAT and header["version"] <= VERSION
                tree: Any = _decode(header["tree"], content) if is_known else None
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Copy it again from its source."
            ) from error
    if header.get("format") != FORMAT:
        raise foreign
    if not is_known:
        raise ValueError(
            f"{path} has format version {header['version']}, from a newer jaxabc; this one reads "
            f"up to {VERSION}. Upgrade jaxabc."
        )
    return Contents(tree, header["facts"], header["version"])


def _header(content: Any) -> dict[str, Any]:
    try:
        header = json.loads(content["header"].tobytes())
    except (KeyError, ValueError):
        return {}
    return header if isinstance(header, dict) else {}


def _encode(node: Any, arrays: dict[str, Any]) -> Any:
    if node is None:
        return None
    if isinstance(node, tuple | list):
        children = [_encode(child, arrays) for child in node]
        if hasattr(node, "_fields"):
            return {"kind": "namedtuple", "keys": node._fields, "children": children}
        return {"kind": "list" if isinstance(node, list) else "tuple", "children": children}
    items = jax.tree.leaves_with_path(node, lambda child: child is not node)
    if items and not items[0][0]:
        array = np.asarray(node)
        if array.dtype.hasobject:
            raise TypeError(
                f"A file holds arrays, and not a {type(node).__name__} of objects. Convert it to "
                "arrays of numbers."
            )
        is_foreign = array.dtype.kind == "V" and not array.dtype.names  # As bfloat16 is.
        arrays[name := f"a{len(arrays)}"] = array.astype("f") if is_foreign else array
        return name
    # Without its class a dataclass comes back as a named tuple, and anything else as a dict.
    entries = [entry for (entry,), _ in items]
    has_attributes = bool(entries) and all(hasattr(entry, "name") for entry in entries)
    keys = [getattr(e, "key", getattr(e, "name", getattr(e, "idx", None))) for e in entries]
    return {
        "kind": "ordered" if isinstance(node, collections.OrderedDict) else "dict",
        "keys": [key if isinstance(key, str | int | float | tuple) else str(key) for key in keys],
        "children": [_encode(child, arrays) for _, child in items],
    } | ({"kind": "namedtuple"} if has_attributes else {})


def _decode(node: Any, arrays: Any) -> Any:
    if node is None or isinstance(node, str):
        return node and arrays[node]
    children = [_decode(child, arrays) for child in node["children"]]
    if node["kind"] in {"list", "tuple"}:
        return children if node["kind"] == "list" else tuple(children)
    keys = [tuple(key) if isinstance(key, list) else key for key in node["keys"]]
    if node["kind"] == "namedtuple":
        return named_tuple(tuple(keys))(*children)
    mapping = collections.OrderedDict if node["kind"] == "ordered" else dict
    return mapping(zip(keys, children, strict=True))


@functools.cache
def named_tuple(fields: tuple[str, ...]) -> Any:
    """One class for each list of fields, so that trees that were alike stay alike."""
    cls = collections.namedtuple("Fields", fields, rename=True)  # type: ignore[misc]
    copyreg.pickle(cls, lambda self: (_filled, (fields, *self)))  # Pickle cannot find it by name.
    return cls


def _filled(fields: tuple[str, ...], *values: Any) -> Any:
    return named_tuple(fields)(*values)
