"""A run of `synthetic_likelihood`, with what is needed to go on from it."""

import dataclasses
import functools
import os
from typing import Any

import numpy as np

from jaxabc._driver.reasons import StopReason
from jaxabc._files import storage
from jaxabc._files.parts import decoded, encoded
from jaxabc._findings import Finding, finding
from jaxabc._model.probe import Probe
from jaxabc._numerics import mixing
from jaxabc._results import posterior_files
from jaxabc._results.records import Record
from jaxabc._synthetic.estimator import Estimator
from jaxabc._synthetic.stepping import Heads, Transition
from jaxabc._synthetic.tuning import Tuned

LEAST_STEPS = 10
_LARGEST_R_HAT, _LEAST_ESS, _LONGEST_STAY = 1.05, 100, 0.2
# Names in a file.
_OF_HEADS = "points", "log_densities", "seeds"
_OF_ESTIMATOR = "observed", "kept", "unit", "floor", "axes", "shrinkage"
_FACTS = "stage", "num_simulations", "num_failed", "key_kind", "first_failure"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Chains:
    """It stays on the host."""

    probe: Probe
    typical: np.ndarray  # Summaries from the guided run.
    stage: int  # How many of the warm-up's are finished.
    tuned: Tuned
    kernel: Transition
    heads: Heads
    points: np.ndarray  # (steps, chains, parameters), in the flat space
    num_simulations: int
    num_failed: int
    key_kind: str
    first_failure: str | None
    doubts: list[Finding]  # From the warm-up.
    stop_reason: StopReason = StopReason.RUNNING

    def __repr__(self) -> str:
        return "<an unfinished run of synthetic_likelihood, for resume=>"

    @property
    def draws(self) -> np.ndarray:
        """Of shape (chains, steps, parameters). The first tenth is left out."""
        return self.points[len(self.points) // 10 :].swapaxes(0, 1)

    @property
    def moves(self) -> np.ndarray:
        return np.count_nonzero(np.diff(self.draws, axis=1), axis=2) > 0

    @functools.cached_property
    def worst(self) -> tuple[float, float]:
        """The largest R-hat, and the least ESS."""
        columns = np.moveaxis(self.draws, 2, 0)
        return np.max(list(map(mixing.r_hat, columns))), np.min(list(map(mixing.ess, columns)))

    @property
    def findings(self) -> list[Finding]:
        (r_hat, ess), steps, noise = self.worst, self.draws.shape[1], self.tuned.noise
        stay = max(np.diff(np.flatnonzero(np.r_[True, x, True])).max() for x in self.moves)
        found = list(self.doubts)
        if self.stop_reason is not StopReason.MAX_SIMULATIONS:
            remedy = self.stop_reason.message
            found.append(finding("stopped_early", "The chains stopped early.", remedy))
        if stay > max(_LONGEST_STAY * steps, 30) or not self.moves.any(axis=1).all():
            message = (
                f"A chain stuck for {stay:,} of its {steps:,} steps, so the posterior may be too "
                f"narrow. The log likelihood has a noise of sd {noise:.2g} at the centre."
            )
            found.append(finding("chain_stuck", message))
        elif not r_hat <= _LARGEST_R_HAT:
            found.append(finding("chains_disagree", f"The chains disagree (R-hat {r_hat:.2f})."))
        elif not ess >= _LEAST_ESS:
            message = f"The chains are worth only {ess:.0f} independent draws."
            found.append(finding("few_draws", message))
        return found

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its group in a file, and its facts."""
        estimator, size, noise = self.tuned
        group = {
            "probe": self.probe.stored(),
            "typical": self.typical,
            "points": self.points,
            "kernel": {"proposal": encoded(self.kernel.proposal), "share": self.kernel.share},
            "heads": {name: getattr(self.heads, name) for name in _OF_HEADS},
            "estimator": {name: getattr(estimator, name) for name in _OF_ESTIMATOR},
            "noise": np.float64(noise),
        }
        facts = {name: getattr(self, name) for name in _FACTS} | {"kind": "posterior"}
        facts |= {"method": estimator.method, "simulations_per_step": size, "doubts": self.doubts}
        return {"chains": group}, facts | {"stop_reason": self.stop_reason.name}

    def save(self, path: str | os.PathLike[str]) -> None:
        storage.write(path, *self.stored())

    @classmethod
    def read(cls, contents: storage.Contents) -> "Chains | None":
        """None for a file without chains."""
        groups, facts, _ = contents
        if (group := groups.get("chains")) is None:
            return None
        estimator = Estimator(**group["estimator"], method=facts["method"])
        return cls(
            probe=Probe.read(group["probe"]),
            typical=group["typical"],
            points=group["points"],
            kernel=Transition(decoded(group["kernel"]["proposal"]), group["kernel"]["share"]),
            heads=Heads(**group["heads"]),
            tuned=Tuned(estimator, facts["simulations_per_step"], float(group["noise"])),
            doubts=posterior_files.findings(facts["doubts"]),
            stop_reason=StopReason[facts["stop_reason"]],
            **{name: facts[name] for name in _FACTS},
        )


class ChainsRecord(Record):
    def __init__(self, chains: Chains):
        self.checkpoint, self.findings = chains, chains.findings

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return self.checkpoint.stored()

    def notes(self) -> list[str]:
        run = self.checkpoint
        (r_hat, ess), (steps, chains, _), estimator = (
            run.worst,
            run.points.shape,
            run.tuned.estimator,
        )
        shrunk = f", shrinkage {estimator.shrinkage:.2g}" if estimator.shrinkage else ""
        return [
            f"Synthetic likelihood ({estimator.method}{shrunk}), from {run.num_simulations:,} "
            "simulations",
            f"{chains} chains of {steps:,} steps, with {run.tuned.size:,} simulations a step",
            f"R-hat {r_hat:.3f} and ESS {ess:,.0f} at worst; {run.moves.mean():.0%} accepted",
        ]
