"""How `amortise` spends its budget, in bounded memory.

A round is simulated in pieces, whose raw data are dropped once they have become examples. When too
many examples are kept, those of old rounds are dropped too.
"""

import math
from typing import NamedTuple

from jaxabc._amortised.checkpoint import Checkpoint
from jaxabc._amortised.state import Round, State
from jaxabc._simulating.backend import Backend

_ROUNDS, _EXAMPLES_EACH = 5, 1.5
_NUMBERS_IN_A_PIECE, _NUMBERS_KEPT, _LEAST_PIECE = 2**24, 2**25, 512


class Schedule(NamedTuple):
    """Numbers of simulations."""

    given: int  # The first, which are from the user's table.
    total: int
    piece: int
    batch: int
    step: int  # A compiled simulator does whole batches only.

    @classmethod
    def of(cls, backend: Backend, budget: int, start: Checkpoint) -> "Schedule":
        total = start.num_given + max(budget - start.num_trials, 0)
        most = max(_NUMBERS_IN_A_PIECE // start.form.observed.size, _LEAST_PIECE)
        piece = math.ceil(total / _ROUNDS / math.ceil(total / _ROUNDS / most))
        batch = backend.batch_size(min(piece, budget)) if budget else 1
        step = 1 if backend.model.simulator is None else batch
        return cls(start.num_given, total, piece - piece % step, batch, step)

    def planned(self, done: Checkpoint) -> int:
        """The points of the next piece. A run with another budget may have begun it."""
        return max(self.piece, len(done.waiting.points) if done.waiting else 0)

    def due(self, done: Checkpoint) -> int:
        """The length of the next piece."""
        used, waiting = done.state.num_simulations, done.waiting
        if used < self.given:
            return min(self.piece, self.given - used)
        ready = waiting.count if waiting else 0
        more = max(min(self.planned(done), self.total - used) - ready, 0)
        return ready + more - more % self.step

    def round_length(self, state: State) -> int:
        width = sum(x.shape[1] for x in state.rounds[0].pieces[0][:2])
        most = min(self.total, _NUMBERS_KEPT / (_EXAMPLES_EACH * width)) / _ROUNDS
        return max(round(most / self.piece), 1) * self.piece

    def most_examples(self, state: State) -> int:
        """That the rounds which are kept can hold."""
        return math.ceil(
            _EXAMPLES_EACH * min(self.total, (_ROUNDS + 0.5) * self.round_length(state))
        )

    def ends_round(self, state: State) -> bool:
        """The last one takes what is too little for a round of its own."""
        if not (count := state.rounds[-1].num_simulations):
            return False
        length, left = self.round_length(state), self.total - state.num_simulations
        return state.num_simulations == self.given or (count >= length and left >= length // 4)

    def kept(self, state: State) -> tuple[Round, ...]:
        """As a new round begins. The first stays, for it alone covers the prior."""
        rounds = list(state.rounds)
        while len(rounds) > 2 and sum(x.size for x in rounds) > _NUMBERS_KEPT * (1 - 0.5 / _ROUNDS):
            del rounds[1]
        return tuple(rounds)
