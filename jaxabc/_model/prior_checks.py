"""Refusing priors that would mislead, on the evidence of their draws."""

from collections.abc import Callable
from typing import Any

import numpy as np


def check_draws(z: np.ndarray, unknown: Any, discrete: Any, log_prob: Callable[..., Any]) -> None:
    """`unknown` marks the entries that no library vouches for."""
    densities = np.asarray(log_prob(z))
    inside = np.isfinite(densities)
    if not inside.any():
        raise ValueError(
            f"The prior's log_prob is not finite at any of {len(z)} of its own draws. "
            "Make sample and log_prob describe the same distribution."
        )
    for column in np.flatnonzero(unknown & ~discrete):
        repeats = np.unique(z[:, column], return_counts=True)[1]
        if repeats.max() > 0.05 * len(z):
            raise ValueError(
                f"Entry {column} of the prior keeps drawing one value that is not an integer, so "
                "it has no density. Use an integer index into a table of values, and give "
                "constants to the simulator through Model(args=...)."
            )
    varying = z[:, unknown & (np.ptp(z, axis=0) > 0)].astype(np.float64)
    can_tell = 1 < varying.shape[1] < len(z) // 2 and np.isfinite(varying).all()
    if can_tell and np.linalg.eigvalsh(np.corrcoef(varying.T))[0] < 1e-10:
        raise ValueError(
            "Some of the prior's parameters are a linear function of the others, so it has no "
            "density. Drop one and compute it in the simulator, or use a Dirichlet or a "
            "Categorical distribution."
        )
    # Each row moves one entry of a valid draw far beyond all the draws.
    columns = np.resize(np.flatnonzero(unknown), len(z))
    signs = np.where(np.arange(len(z)) < len(z) // 2, 1, -1)
    far = np.tile(z[inside][np.argmin(densities[inside])], (len(z), 1))
    far[np.arange(len(z)), columns] += signs * 1e3 * np.ptp(z, axis=0)[columns]
    moved = np.ptp(z, axis=0)[columns] > 0
    if (moved & (np.asarray(log_prob(far)) >= densities[inside].min())).any():
        raise ValueError(
            "The prior's log_prob does not fall off far from its draws. Make it return -inf "
            "outside the support, for instance with jnp.where(inside, density, -jnp.inf)."
        )
