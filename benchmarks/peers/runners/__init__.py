"""A module per library, each imported only in an environment that has the library.

A module's ``build`` returns a ``Runner``. Only calls to the runner are timed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Posterior(NamedTuple):
    """Weighted draws as NumPy arrays, so that no work is left when the clock stops."""

    particles: np.ndarray
    weights: np.ndarray
    num_simulations: int


Runner = Callable[[int], Posterior]  # one whole inference, from a seed
