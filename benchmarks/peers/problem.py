"""Two-moons in NumPy, with the settings of Picchini and Tamborrino (2024)."""

import numpy as np

OBSERVED = (0.0, 0.0)
THRESHOLDS = (4.0, 3.0, 2.0, 1.0, 0.5, 0.4, 0.3, 0.2, 0.1, 0.08, 0.06)
NUM_PARTICLES = 1_000
NUM_PILOT = 5_000
BUDGET = 100_000  # simulations, for the runs that choose their own tolerances


def simulate(
    t1: np.ndarray, t2: np.ndarray, batch_size: int, random_state: np.random.RandomState
) -> np.ndarray:
    """A batch of simulations, one to a row. The argument names are those ELFI calls with."""
    angle = random_state.uniform(-np.pi / 2, np.pi / 2, batch_size)
    radius = random_state.normal(0.1, 0.01, batch_size)
    x = radius * np.cos(angle) + 0.25 - np.abs(t1 + t2) / np.sqrt(2)
    y = radius * np.sin(angle) + (t2 - t1) / np.sqrt(2)
    return np.column_stack([x, y])


def pilot_scale(seed: int) -> np.ndarray:
    """Each summary's mean absolute deviation under the prior predictive."""
    random_state = np.random.RandomState(seed)
    t1, t2 = random_state.uniform(-1, 1, (2, NUM_PILOT))
    summaries = simulate(t1, t2, NUM_PILOT, random_state)
    return np.abs(summaries - summaries.mean(axis=0)).mean(axis=0)
