"""Making sure that a stored run is of this model and these data."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxabc._driver.checkpoints import require
from jaxabc._model.identity import agree, prior_difference
from jaxabc._model.probe import HOST_PROBE_SIZE, Probe
from jaxabc._model.space import evaluate
from jaxabc._numerics import hardware
from jaxabc._simulating.backend import Backend

OTHER_SHAPES = "is of another model, with other parameters or summaries"


def check_same_model(
    backend: Backend,
    probe: Probe,
    stored: Any,
    typical: Any,
    also: str = "",
    replays: bool = True,
) -> Probe:
    """Returns the probe to go on with.

    `stored` are the run's observed summaries, and `typical` some that it simulated.
    """
    model, observed = backend.model, backend.observed
    assert observed is not None
    space, on_host, unit = model.prior.space, model.simulator is None, spread(typical)
    require(stored.dtype == observed.summaries.dtype, f"is in {stored.dtype}")
    require(probe.points.shape[1] == space.size, OTHER_SHAPES)
    require(stored.shape == observed.summaries.shape, OTHER_SHAPES)
    require(agree(stored, observed.summaries, unit), "is of other observed data")
    difference = prior_difference(model.prior, probe)
    require(not difference, f"is of another model, with {difference}{also}")
    # Until a later batch is simulated, the halves are the same.
    for half in {x.key_data[0].tobytes(): x for x in probe.halves}.values() if replays else ():
        rows = slice(HOST_PROBE_SIZE if on_host else None)

        def replay(half: Probe = half, rows: slice = rows) -> np.ndarray:
            return backend.simulate(half.key_data[rows], evaluate(space, half.points[rows])[0])

        is_other = is_other_simulator(half.summaries[rows], replay, unit, on_host)
        require(not is_other, f"is of another model, with another simulator or summary{also}")
    return probe if probe.key_data is None else probe.renewed(space)


def spread(rows: Any) -> Any:
    """Of each column. A vague prior's sd is that of its wildest row, so the bulk bounds it."""
    rows = np.asarray(rows)[np.isfinite(rows).all(axis=1)].astype(float)
    if not len(rows):
        return 0
    return np.minimum(rows.std(axis=0), np.ptp(np.quantile(rows, [0.05, 0.95], axis=0), axis=0))


def is_other_simulator(
    earlier: np.ndarray, replay: Callable[[], np.ndarray], unit: Any, on_host: bool
) -> bool:
    """Whether the same keys and parameters now give other rows."""
    if (found := replay()).shape == earlier.shape:
        if on_host:  # A call may have timed out once, or raised before it was mended.
            has_failed = np.isnan(earlier).all(axis=1) | np.isnan(found).all(axis=1)
            earlier = np.where(has_failed[:, None], found, earlier)
        if _is_replay(earlier, found, unit, on_host):
            return False
    # A simulator that ignores its seed cannot be recognised by its output.
    return (again := replay()).shape == found.shape and agree(found, again, 0)


def _is_replay(stored: np.ndarray, found: np.ndarray, unit: Any, on_host: bool) -> bool:
    """The replay is a smaller batch than the run had, which an accelerator rounds otherwise."""
    if on_host or (rounding := hardware.in_use().rounding) <= hardware.CPU.rounding:
        return agree(stored, found, unit)
    floor = rounding * np.nan_to_num(unit, posinf=0)
    is_close = np.isclose(stored, found, rtol=rounding, atol=floor, equal_nan=True)
    # That much can tip a count, and all that follows it.
    return bool(is_close.all(axis=1).mean() >= 0.5)
