"""Between a round in progress and its stored form."""

import hashlib
from typing import Any

import jax
import numpy as np

from jaxabc._abc.engine.options import Engine
from jaxabc._abc.engine.round import Plan, Tally
from jaxabc._abc.running import pieces
from jaxabc._abc.running.fused_route import Paused
from jaxabc._abc.unfinished import Unfinished
from jaxabc._simulating.backend import placed


def signature(engine: Engine, key_data: Any, iteration: int) -> str:
    """The budget is no part of it: a round that has begun stays valid under another."""
    settings = engine.settings
    kinds = type(settings.schedule).__name__, settings.distance.name, settings.kernel
    sizes = iteration, settings.num_particles, settings.pilot, engine.batches.size
    arrays = jax.tree.leaves((key_data, settings.schedule, settings.distance))
    content = b"".join(np.asarray(x).tobytes() for x in arrays) + repr((kinds, sizes)).encode()
    return hashlib.sha256(content).hexdigest()


def stored(paused: Paused, engine: Engine, mark: str, first_failure: str | None) -> Unfinished:
    plan, tally, probe = jax.tree.map(np.array, (paused.plan, paused.tally, paused.probe))
    arrays = _by_path((plan, _with_probe(_resized(tally, *[engine.archive_size] * 2), None)))
    summaries = np.vstack([probe.summaries[:0], *paused.rows.values()])
    return Unfinished(
        mark, arrays, np.array(list(paused.rows), int), summaries, probe, first_failure
    )


def restored(unfinished: Unfinished, engine: Engine, shapes: tuple[Plan, Tally]) -> Paused | None:
    """None if it is not a round that this run could have begun."""
    expected = _by_path(shapes := (shapes[0], _with_probe(shapes[1], None)))
    if expected.keys() - unfinished.arrays.keys():
        return None
    plan, tally = jax.tree.unflatten(
        jax.tree.structure(shapes), map(unfinished.arrays.get, expected)
    )
    tally = _resized(tally, engine.archive_size, engine.archive_rows)
    pairs = zip(jax.tree.leaves((plan, tally)), expected.values(), strict=True)
    if any((x.shape, x.dtype) != (like.shape, like.dtype) for x, like in pairs):
        return None
    accepted = tally.accepted
    distances = pieces.measure(
        engine.settings.distance, plan.metric, accepted.summaries, plan.observed
    )
    if not np.allclose(distances, accepted.distances, rtol=1e-3, atol=1e-6, equal_nan=True):
        return None
    rows = dict(zip(unfinished.rows.tolist(), unfinished.summaries[:, None], strict=True))
    tally = _with_probe(tally, unfinished.probe.renewed(engine.settings.space))
    # Copies, since the driver donates the arrays that it works on.
    plan, tally = placed(jax.tree.map(np.array, (plan, tally)), engine.settings.devices)
    return Paused(plan, tally, rows, unfinished.probe)


def _by_path(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(tree)}


def _resized(tally: Tally, capacity: int, rows: int) -> Tally:
    archive = tally.ledger.archive.resized(capacity, rows)
    return tally._replace(ledger=tally.ledger._replace(archive=archive))


def _with_probe(tally: Tally, probe: Any) -> Tally:
    return tally._replace(ledger=tally.ledger._replace(probe=probe))
