"""Making sure that a stored run is of this model and these data."""

from typing import Any

import numpy as np

from jaxabc._driver.checkpoints import require
from jaxabc._model.probe import Probe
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
) -> None:
    """`stored` are the run's observed summaries, and `typical` some that it simulated."""
    model, observed = backend.model, backend.observed
    assert observed is not None
    space = model.prior.space
    require(stored.dtype == observed.summaries.dtype, f"is in {stored.dtype}")
    require(probe.points.shape[1] == space.size, OTHER_SHAPES)
    require(stored.shape == observed.summaries.shape, OTHER_SHAPES)
    rows = np.asarray(typical)[np.isfinite(typical).all(axis=1)].astype(float)
    # Under a vague prior the sd is that of the wildest simulation, so the bulk bounds it.
    bulk = np.ptp(np.quantile(rows, [0.05, 0.95], axis=0), axis=0) if len(rows) else 0
    spread = np.minimum(rows.std(axis=0), bulk) if len(rows) else 0
    require(agree(stored, observed.summaries, spread), "is of other observed data")
    parameters, log_prior = evaluate(space, probe.points)
    require(agree(probe.log_prior, log_prior, 1), f"is of another model, with another prior{also}")
    if not replays:
        return

    def replay() -> np.ndarray:
        return backend.simulate(probe.key_data, parameters)

    earlier, summaries = np.asarray(probe.summaries), replay()
    if model.simulator is None:  # A call may have timed out once, or raised before it was mended.
        has_failed = np.isnan(earlier).all(axis=1) | np.isnan(summaries).all(axis=1)
        earlier = np.where(has_failed[:, None], summaries, earlier)
    if not _is_replay(earlier, summaries, spread, on_host=model.simulator is None):
        # A simulator that ignores its seed cannot be recognised by its output.
        is_seeded = agree(summaries, replay(), spread)
        require(not is_seeded, f"is of another model, with another simulator or summary{also}")


def _is_replay(stored: np.ndarray, found: np.ndarray, unit: Any, on_host: bool) -> bool:
    """The replay is a smaller batch than the run had, which an accelerator rounds otherwise."""
    if on_host or (rounding := hardware.in_use().rounding) <= hardware.CPU.rounding:
        return agree(stored, found, unit)
    floor = rounding * np.nan_to_num(unit, posinf=0)
    is_close = np.isclose(stored, found, rtol=rounding, atol=floor, equal_nan=True)
    # That much can tip a count, and all that follows it.
    return bool(is_close.all(axis=1).mean() >= 0.5)


def agree(stored: Any, found: Any, unit: Any) -> bool:
    """Equal up to the rounding by which two compilations or machines differ."""
    floor = 1e-4 * np.nan_to_num(unit, posinf=0)
    return bool(np.allclose(stored, found, rtol=hardware.CPU.rounding, atol=floor, equal_nan=True))
