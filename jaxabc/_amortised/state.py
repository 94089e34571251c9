"""What a training has done so far, and how a file holds it."""

from typing import Any, NamedTuple

import numpy as np

from jaxabc._amortised.masks import Absent
from jaxabc._amortised.network import Network
from jaxabc._densities.flow import Flow
from jaxabc._densities.mixture import Mixture
from jaxabc._files.parts import decoded, encoded


class Examples(NamedTuple):
    """A simulation gives one, or a second with other gaps. They are on the host."""

    points: Any
    contexts: Any
    is_held: Any  # Out of training.

    def take(self, rows: Any) -> "Examples":
        return Examples._make(x[rows] for x in self)

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))


class Round(NamedTuple):
    """Simulations from one proposal."""

    proposal: Mixture | None  # None for the prior. Its weights allow for draws outside the support.
    num_simulations: int = 0
    pieces: tuple[Examples, ...] = ()
    is_learned: bool = False

    @property
    def size(self) -> int:
        """The numbers that it keeps."""
        return sum(x.size for piece in self.pieces for x in piece)


class State(NamedTuple):
    network: Network | None = None  # None until the first simulations have shown its inputs.
    earlier: tuple[Flow, ...] = ()  # Those of the latest rounds before the last.
    rounds: tuple[Round, ...] = ()  # Those that are still kept: the first, and the latest.
    num_simulations: int = 0  # Whose examples have been made.
    num_failed: int = 0
    num_rounds: int = 0  # That were learned from.

    @property
    def examples(self) -> Examples:
        return Examples.joined([piece for each in self.rounds for piece in each.pieces])

    def added(self, new: Examples, count: int, num_failed: int) -> "State":
        """With the examples of so many more simulations in its last round."""
        *others, last = self.rounds
        last = Round(last.proposal, last.num_simulations + count, (*last.pieces, new))
        return self._replace(
            rounds=(*others, last),
            num_simulations=self.num_simulations + count,
            num_failed=self.num_failed + num_failed,
        )

    def stored(self) -> dict[str, Any]:
        def of_round(x: Round) -> dict[str, Any]:
            pieces = [{"points": a, "contexts": b, "is_held": c} for a, b, c in x.pieces]
            counts = np.array([x.num_simulations, x.is_learned])
            return {"proposal": encoded(x.proposal), "pieces": pieces, "counts": counts}

        network = self.network and {
            "absent": list(self.network.absent),
            "context": encoded(self.network.context),
            "frame": encoded(self.network.frame),
            "flow": encoded(self.network.flow),
        }
        return {
            "network": network,
            "earlier": encoded(self.earlier),
            "rounds": list(map(of_round, self.rounds)),
            "counts": np.array([self.num_simulations, self.num_failed, self.num_rounds]),
        }

    @classmethod
    def of_stored(cls, group: dict[str, Any]) -> "State":
        def as_round(x: dict[str, Any]) -> Round:
            pieces = tuple(Examples(**piece) for piece in x["pieces"])
            return Round(decoded(x["proposal"]), int(x["counts"][0]), pieces, bool(x["counts"][1]))

        if network := group["network"]:
            parts = (decoded(network[name]) for name in ("context", "frame", "flow"))
            network = Network(Absent(*network["absent"]), *parts)
        rounds = tuple(map(as_round, group["rounds"]))
        return cls(network, decoded(group["earlier"]), rounds, *group["counts"].tolist())
