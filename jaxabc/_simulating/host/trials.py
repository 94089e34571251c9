"""A few calls of a host simulator before a run: to see its output, and where its noise is from."""

import operator
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxabc._model.arrays import as_tree
from jaxabc._model.host_simulation import rows_of
from jaxabc._model.model import summarise
from jaxabc._model.space import draw_parameters
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._simulating.host import worker
from jaxabc._simulating.host.workers import Call

MOST_TRIES = 8
_REPEATS, _REPEATS_TO_CONFIRM = 3, 12
_SECONDS_FOR_A_WORKER_TO_START = 2


class Trials:
    """They are made whatever the executor, so that the answer does not depend on it."""

    def __init__(self, key: Array, model: TracedModel):
        self._key, self._model, self._simulator = key, model, model.source.simulator
        self.count = self.num_failed = 0  # Of calls.
        self.may_copy = not isinstance(self._simulator.executor, ThreadPoolExecutor | None)

    def first(self) -> Any:
        """One data set, or None. Refuses a simulator whose own generator is copied to workers."""
        for _ in range(MOST_TRIES):
            [outputs] = self._outputs(call := self._draw(_REPEATS))
            if outputs:
                break
        if self.may_copy and len(set(map(_digest, outputs))) > 1:
            self._refuse_copies(call)
        return outputs[0] if outputs else None

    def another(self) -> Any:
        return next(iter(self._outputs(self._draw(1))[0]), None)

    def _refuse_copies(self, call: Call) -> None:
        """Noise from the system never repeats. That from a copied generator does."""
        # The pause keeps one worker busy, so that the second task goes to another.
        how = {"repeats": _REPEATS_TO_CONFIRM, "is_fresh": True}
        calls = (call._replace(how=how | {"pause": x}) for x in (_SECONDS_FOR_A_WORKER_TO_START, 0))
        first, second = (list(map(self._summarised, x)) for x in self._outputs(*calls))
        # A generator that stays on its worker is ahead by the calls that it has served.
        pairs = (first, second), (first[_REPEATS:], second), (first, second[_REPEATS:])
        if len(set(first)) > 1 and any(a and b and all(map(operator.eq, a, b)) for a, b in pairs):
            raise TypeError(
                "The simulator draws from a generator of its own. The executor copies that, so "
                "simulations repeat the same noise. Draw from the rng that is its first argument, "
                "or seed your generator from it in each call: seed=rng.integers(2**32)."
            )

    def _draw(self, repeats: int) -> Call:
        key, prior = random.fold(self._key, 2**31 - 1 - self.count), self._model.prior
        leaves = prior.host_leaves(
            [x[None] for x in jax.device_get(draw_parameters(key, prior.space))]
        )
        theta = prior.layout.unflatten(x if self._simulator.vectorised else x[0] for x in leaves)
        return Call(np.asarray(jax.random.key_data(key)), theta, how={"repeats": repeats})

    def _outputs(self, *calls: Call) -> list[list[Any]]:
        """For each call, those of its repeats on one worker, up to a failure."""
        workers, form, found = self._model.workers, self._model.form, dict[int, Any]()
        for place, call in enumerate(calls):
            workers.submit(call, partial(found.__setitem__, place))
        while len(found) < len(calls):
            workers.wait()
        outputs = []
        for place, call in enumerate(calls):
            self.count += len(found[place])
            if found[place][-1][0] == worker.FAILURE:
                self.num_failed += 1
                cause = f"{found[place].pop()[1]}, at {call}"
                workers.first_failure = workers.first_failure or cause
            outputs.append(
                [rows_of(x, 1, form)[0] if form.is_batched else x for _, x in found[place]]
            )
        return outputs

    def _summarised(self, data: Any) -> bytes:
        return _digest(jax.tree.leaves(as_tree(summarise(self._model.source, data))))


def _digest(output: Any) -> bytes:
    try:
        return pickle.dumps(output)
    except Exception:  # Only an executor in this process can have returned it.
        return b""
