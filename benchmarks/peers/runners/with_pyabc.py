"""pyABC's SMC-ABC on two cores. Its workers seed themselves, so no run can be reproduced."""

import logging
import math
import random

import pyabc

from .. import problem
from . import Posterior, Runner


class Square(pyabc.DistributionBase):
    """U(-1, 1)^2 without the argument checks of ``scipy.stats``."""

    def rvs(self) -> pyabc.Parameter:
        return pyabc.Parameter(t1=random.uniform(-1, 1), t2=random.uniform(-1, 1))

    def pdf(self, x: pyabc.Parameter) -> float:
        return 0.25 if abs(x["t1"]) <= 1 and abs(x["t2"]) <= 1 else 0.0


def simulate(theta: pyabc.Parameter) -> dict[str, float]:
    # pyABC simulates one draw at a time, where plain floats are faster than NumPy.
    t1, t2 = theta["t1"], theta["t2"]
    angle, radius = random.uniform(-math.pi / 2, math.pi / 2), random.gauss(0.1, 0.01)
    return {
        "x": radius * math.cos(angle) + 0.25 - abs(t1 + t2) / math.sqrt(2),
        "y": radius * math.sin(angle) + (t2 - t1) / math.sqrt(2),
    }


def build() -> Runner:
    logging.getLogger("ABC").setLevel(logging.WARNING)

    def run(seed: int) -> Posterior:
        scale_x, scale_y = problem.pilot_scale(seed).tolist()

        def distance(a: dict[str, float], b: dict[str, float]) -> float:
            return math.hypot((a["x"] - b["x"]) / scale_x, (a["y"] - b["y"]) / scale_y)

        smc = pyabc.ABCSMC(
            simulate,
            Square(),
            distance,
            population_size=problem.NUM_PARTICLES,
            transitions=pyabc.LocalTransition(),  # follows each moon: far fewer rejections
            eps=pyabc.ListEpsilon(list(problem.THRESHOLDS)),
            sampler=pyabc.MulticoreEvalParallelSampler(n_procs=2),
        )
        smc.new("sqlite://", dict(zip("xy", problem.OBSERVED, strict=True)))  # in memory
        history = smc.run(max_nr_populations=len(problem.THRESHOLDS))
        frame, weights = history.get_distribution()
        num_simulations = problem.NUM_PILOT + history.total_nr_simulations
        return Posterior(frame[["t1", "t2"]].to_numpy(), weights, num_simulations)

    return run
