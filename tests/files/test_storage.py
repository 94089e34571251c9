"""The container of every file."""

import collections
import dataclasses
import json
import pickle

import jax
import numpy as np
import pytest

import jaxabc
from jaxabc._files import storage
from tests.models import FILES


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Rates:
    birth: float
    death: float


def test_files_keep_any_structure(tmp_path):
    pair = collections.namedtuple("Pair", "left right")
    tree = {"a/b": [np.int8(1), (2.0,)], "c": {3: pair(np.ones(2), None)}, "d": Rates(4.0, 5.0)}
    storage.write(tmp_path / "tree", tree, {})
    found = storage.read(tmp_path / "tree")[0]
    assert found["a/b"] == [1, (2.0,)] and found["a/b"][0].dtype == np.int8
    assert found["c"][3].left.tolist() == [1, 1] and found["c"][3].right is None
    assert found["d"].death == 5


def test_bad_files_get_clear_errors(tmp_path):
    path, content = tmp_path / "file.npz", (FILES / "result-v1.npz").read_bytes()
    flipped = content[:5000] + bytes(50) + content[5050:]
    for bad, message in [
        (content[: len(content) // 2], "truncated"),
        (flipped, "damaged"),
        (b"", "not a jaxabc result"),
        (pickle.dumps([1]), "not a jaxabc result"),
    ]:
        path.write_bytes(bad)
        with pytest.raises(ValueError, match=message):
            jaxabc.load(path)
    np.savez(path, x=np.ones(3))
    with pytest.raises(ValueError, match="not a jaxabc result"):
        jaxabc.load(path)
    header = json.dumps({"format": "jaxabc-result", "version": storage.VERSION + 1}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="Upgrade jaxabc"):
        jaxabc.load(path)


def test_saving_keeps_permissions_and_links(tmp_path):
    target, link = tmp_path / "kept", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    storage.write(link, {"x": np.ones(2)}, {})
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert storage.read(target)[0]["x"].tolist() == [1, 1]
