"""The quality of weighted draws, judged in the same way whichever library made them."""

from statistics import median

import jax
import numpy as np
import ot

import jaxabc

from .problem import NUM_PARTICLES

NUM_REFERENCE = 5_000


def exact_draws(seed: int, n: int) -> np.ndarray:
    return np.asarray(jaxabc.tasks.two_moons().reference(jax.random.key(seed), n), dtype=float)


def reference_draws() -> np.ndarray:
    return exact_draws(0, NUM_REFERENCE)


def ess(particles: np.ndarray, weights: np.ndarray) -> float:
    """Kish's effective sample size, with the copies that resampling leaves merged into one."""
    _, original = np.unique(particles, axis=0, return_inverse=True)
    merged = np.bincount(original.ravel(), weights)
    return float(merged.sum() ** 2 / (merged**2).sum())


def wasserstein(particles: np.ndarray, weights: np.ndarray, reference: np.ndarray) -> float:
    """The order-1 Wasserstein distance to equally weighted reference draws."""
    cost = ot.dist(particles, reference, metric="euclidean")
    return float(ot.emd2(weights / weights.sum(), ot.unif(len(reference)), cost, numItermax=10**7))


def noise_floor(reference: np.ndarray, repeats: int) -> float:
    """The median distance of a population of exact draws, which is not zero."""
    samples = (exact_draws(1 + seed, NUM_PARTICLES) for seed in range(repeats))
    return median(wasserstein(draws, np.ones(len(draws)), reference) for draws in samples)
