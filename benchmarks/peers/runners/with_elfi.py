"""ELFI's SMC-ABC, in one process: its multiprocessing client gains nothing on this simulator."""

import elfi
import numpy as np

from .. import problem
from . import Posterior, Runner

BATCH_SIZE = 20_000  # smaller batches pay more overhead; larger ones only overshoot


class Uniform(elfi.Distribution):
    """U(-1, 1) without the argument checks of ``scipy.stats``."""

    @staticmethod
    def rvs(size: tuple[int, ...], random_state: np.random.RandomState) -> np.ndarray:
        return random_state.uniform(-1, 1, size)

    @staticmethod
    def logpdf(x: np.ndarray) -> np.ndarray:
        return np.where(np.abs(x) <= 1, np.log(0.5), -np.inf)

    @classmethod
    def pdf(cls, x: np.ndarray) -> np.ndarray:
        return np.exp(cls.logpdf(x))


def build() -> Runner:
    def run(seed: int) -> Posterior:
        model = elfi.ElfiModel()
        priors = [elfi.Prior(Uniform, model=model, name=name) for name in ("t1", "t2")]
        observed = np.array([problem.OBSERVED])
        data = elfi.Simulator(problem.simulate, *priors, observed=observed, name="data")
        variances = problem.pilot_scale(seed) ** 2
        distance = elfi.Distance("seuclidean", data, V=variances, name="distance")
        result = elfi.SMC(distance, batch_size=BATCH_SIZE, seed=seed).sample(
            problem.NUM_PARTICLES, thresholds=list(problem.THRESHOLDS), bar=False
        )
        return Posterior(result.samples_array, result.weights, problem.NUM_PILOT + result.n_sim)

    return run
