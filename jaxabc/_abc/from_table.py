"""The rows of a table that lie within a threshold, as the `Result` that a run would give."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxabc._abc.distance import Metric
from jaxabc._abc.engine import sizes
from jaxabc._abc.engine.archive import Archive
from jaxabc._abc.engine.finish import describe
from jaxabc._abc.engine.options import Engine
from jaxabc._abc.engine.state import Ledger, Record
from jaxabc._abc.result import Result, assemble, with_prior_findings
from jaxabc._compiling.cache import compiled
from jaxabc._driver.reasons import StopReason
from jaxabc._model.observed import Observed
from jaxabc._model.probe import PROBE_SIZE, Probe
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import counter
from jaxabc._simulating.table import count_failed
from jaxabc.samplers import Population


@dataclasses.dataclass(frozen=True)
class Kept:
    accepted: tuple[Any, ...]  # Their points, summaries and distances.
    simulated: tuple[np.ndarray, ...]  # The points and summaries that `refine` may learn from.
    trials: int
    simulations: int
    failures: int
    first_failure: str | None = None

    @classmethod
    def of_table(cls, points: Any, summaries: Any, distances: Any, threshold: float) -> "Kept":
        accepted = tuple(x[distances <= threshold] for x in (points, summaries, distances))
        return cls(accepted, (points, summaries), len(points), len(points), count_failed(summaries))

    @property
    def size(self) -> int:
        return len(self.accepted[0])

    def __add__(self, run: Result) -> "Kept":
        """With a run of rejection at the same threshold and scale."""
        last, archive = jax.device_get((run._state.population, run._state.ledger.archive))
        new = last.particles, last.summaries, last.distances
        kept = archive.points[: archive.size], archive.summaries[: archive.size]
        return Kept(
            tuple(map(np.concatenate, zip(self.accepted, new, strict=True))),
            tuple(map(np.concatenate, zip(self.simulated, kept, strict=True))),
            self.trials + int(run.history.num_trials[0]),
            self.simulations + run.num_simulations,
            self.failures + run.num_failed,
            run.first_failure,
        )

    def result(
        self,
        model: TracedModel,
        observed: Observed,
        engine: Engine,
        metric: Metric,
        threshold: float,
    ) -> Result:
        real, (points, summaries, distances) = observed.summaries.dtype, self.accepted
        one: Any = np.int32(1)
        most = sizes.most_kept(model.prior.space.size + observed.layout.size)
        kept = [x[-most:] for x in self.simulated]
        archive = Archive._make([*kept, *np.array([1, 0, 1, 1], np.int32) * len(kept[0])])
        even: Any = np.full(self.size, -np.log(self.size), real)
        rate = self.size / self.trials
        rates = np.array([rate, np.nan, self.failures / self.simulations, np.log(rate), 0], real)
        simulations, failures = counter.of([self.simulations, self.failures])
        blank = engine.initial_state(observed.summaries, 0)
        rows = np.resize(np.arange(self.size), 2 * PROBE_SIZE)
        # No key is known for a row of a table.
        probe = Probe.at(model.prior.space, points[rows], *blank.ledger.probe[-2:])
        fields: Any = {
            "population": Population(points, even, summaries, distances, one),
            "record": Record._make([real.type(threshold), one, counter.of(self.trials), *rates]),
            "ledger": Ledger(archive, probe, simulations, failures),
            "stop_reason": np.int32(StopReason.FINAL_THRESHOLD),
        }
        state = jax.device_put(blank._replace(metric=metric, **fields))
        last = _describe(engine.settings, state)
        history = jax.device_put(jax.tree.map(lambda x: np.asarray(x)[None], last))
        result = assemble(model, engine.settings, observed, state, last, history)
        origin = result._provenance._replace(first_failure=self.first_failure)
        return with_prior_findings(dataclasses.replace(result, _provenance=origin), model.prior)


_describe = compiled()(describe)
