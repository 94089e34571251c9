"""One run of `choose`: for each model a posterior, and then simulations for the classifier."""

from typing import Any

import numpy as np
from jax import Array

from jaxabc._choice.choice import Choice
from jaxabc._choice.focus import Focus, focus
from jaxabc._choice.judging import Entrant, judge
from jaxabc._choice.unfinished import Samples, Unfinished
from jaxabc._compiling import memory
from jaxabc._driver.checkpoints import require
from jaxabc._driver.reasons import StopReason
from jaxabc._model.drawing import from_prior
from jaxabc._neural.record import Checkpoint
from jaxabc._neural.run import InferRun
from jaxabc._numerics import random
from jaxabc._results.posterior import Posterior
from jaxabc._simulating.backend import Backend
from jaxabc._simulating.resuming import check_same_model
from jaxabc._simulating.table import Filler, Table

_FOR_THE_POSTERIOR, _FOR_THE_CONFUSION = 0.35, 0.15  # Shares of a model's budget.


class ChoiceRun:
    def __init__(
        self,
        key: Array,
        keys: dict[Any, Array],
        backends: dict[Any, Backend],
        budget: int,
        log_prior: np.ndarray,
        stored: Unfinished | None,
    ):
        self._key, self._budget, self._log_prior = key, budget, log_prior
        names, nothing = list(map(str, backends)), [None] * len(backends)
        stored = stored or Unfinished(names, budget, nothing, nothing)  # type: ignore[arg-type]
        require(stored.names == names, f"has the models {stored.names}")
        require(stored.budget == budget, f"has {stored.budget:,} simulations for each model")
        self._models = {
            name: _ModelRun(keys[name], backends[name], budget, fit, samples)
            for name, fit, samples in zip(backends, stored.fits, stored.samples, strict=True)
        }
        self._choice: Choice | None = None

    def advance(self) -> None:
        entrants: dict[Any, Entrant] = {}
        try:
            for name, run in self._models.items():
                entrants[name] = run.finish()
            rng = random.generator(self._key)
            self._choice = judge(rng, entrants, run.observed, self._log_prior)
        except BaseException as error:
            finished = [k for k, x in self._models.items() if k in entrants or x.posterior]
            error.posteriors = {k: self._models[k].posterior for k in finished}  # type: ignore[attr-defined]
            error.add_note(
                f"This was in the model {name!r}. " * (len(entrants) < len(self._models))
                + "The finished posteriors are in this exception's `posteriors`."
            )
            raise

    def checkpoint(self) -> Unfinished | None:
        fits, samples = map(
            list, zip(*(run.so_far() for run in self._models.values()), strict=True)
        )
        unfinished = Unfinished(list(map(str, self._models)), self._budget, fits, samples)
        return unfinished if any(fits + samples) else None

    def stop(self, reason: StopReason) -> None:
        """A choice that is cut short has no result."""

    def why_no_result(self) -> str | None:
        return None if self._choice else "The time ran out before the choice. Raise max_seconds."

    def result(self) -> Choice | None:
        return self._choice


class _ModelRun:
    def __init__(
        self,
        key: Array,
        backend: Backend,
        budget: int,
        fit: Checkpoint | None,
        samples: Samples | None,
    ):
        assert backend.observed is not None
        fitting, self._focusing, self._drawing, self._simulating = random.split(
            key, 4, backend.model.key_kind
        )
        self._backend, self._budget, self.observed = backend, budget, backend.observed
        size = backend.observed.size
        # The classifier has hundreds of statistics for each row.
        each, remedy = 4 * (4 * size + 1000), "Lower max_simulations."
        memory.require_rows(budget, each, f"{budget:,} simulations a model", remedy, on_host=True)
        self._fit: InferRun | None = None
        if backend.model.prior.space.size:
            self._fit = InferRun(fitting, backend, int(_FOR_THE_POSTERIOR * budget), fit)
        if samples is not None and samples.probe is not None:
            check_same_model(
                backend, samples.probe, samples.observed, samples.table.data[: samples.table.count]
            )
        self._samples, self._batch = samples, backend.batch_size(int(_FOR_THE_CONFUSION * budget))
        self._filler: Filler | None = None
        self.posterior: Posterior | None = None

    def finish(self) -> Entrant:
        driver, posterior = self._backend.driver, None
        if self._fit is not None:
            self._fit.advance()
            self.posterior = posterior = self._fit.result()
        spent = posterior.num_simulations if posterior else self._backend.model.num_trials
        self._samples = samples = self._samples or self._planned(posterior, self._budget - spent)
        points, rows = samples.table.points, len(samples.table.points)
        self._filler = Filler(
            self._backend, self._simulating, samples.table, points, self._batch, 0, samples.probe
        )
        driver.describe(lambda: "simulating for the choice")
        self._filler.ask(rows)
        self._filler.wait(rows, rows)
        driver.save()
        near, anywhere = np.split(self._filler.so_far(rows).data, [samples.num_near])
        focused, doubts = (samples.log_factor, samples.variance), self.observed.findings
        return Entrant(posterior, *focused, near, anywhere, spent + rows, doubts)

    def _planned(self, posterior: Posterior | None, budget: int) -> Samples:
        space, batch = self._backend.model.prior.space, self._batch
        wide = int(_FOR_THE_CONFUSION * self._budget) // batch * batch
        close = (budget - wide) // batch * batch
        draws = from_prior(self._drawing, space, max(wide, close))
        near = Focus(draws[:close], 0, 0)
        if posterior is not None:
            near = focus(self._focusing, space, posterior._pool, close)
        points = np.vstack([near.points, draws[:wide]])
        data = np.zeros((len(points), self.observed.size), points.dtype)
        return Samples(Table(points, data, np.zeros(len(points), bool)), close, *near[1:])

    def so_far(self) -> tuple[Checkpoint | None, Samples | None]:
        samples, filler = self._samples, self._filler
        if samples is not None and filler is not None:
            table = filler.so_far(len(samples.table.points))
            probe = filler.probe(table) if filler.count else None
            samples = samples._replace(table=table, observed=self.observed.summaries, probe=probe)
        return self._fit.checkpoint() if self._fit else None, samples
