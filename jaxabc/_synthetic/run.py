"""One run of `synthetic_likelihood`: a guided run, the warm-up, and then the chains' steps."""

import dataclasses
import time

import jax
import numpy as np
from jax import Array

from jaxabc._abc.engine.options import settle
from jaxabc._abc.result import Result
from jaxabc._abc.running.run import Run
from jaxabc._abc.unfinished import Unfinished
from jaxabc._densities.importance import Pool
from jaxabc._driver.checkpoints import require
from jaxabc._driver.driver import Counts, Driver
from jaxabc._driver.errors import RunError
from jaxabc._driver.reasons import StopReason
from jaxabc._model.observed import Observed
from jaxabc._model.traced import TracedModel
from jaxabc._numerics import random
from jaxabc._results import smoothing
from jaxabc._results.density import log_mass
from jaxabc._results.posterior import Posterior
from jaxabc._results.prior_limits import CODES, prior_findings
from jaxabc._results.records import Origin, Outcome
from jaxabc._results.roles import Roles
from jaxabc._simulating.backend import Backend, placed
from jaxabc._simulating.resuming import check_same_model
from jaxabc._synthetic import stepping, warm_up
from jaxabc._synthetic.chains import LEAST_STEPS, Chains, ChainsRecord
from jaxabc._synthetic.repeating import Repeater

_GUIDING, _WARMING, _STEPPING, _SIMULATING, _SMOOTHING = range(5)  # Streams of keys.
_SECONDS_A_CALL = 0.2


class ChainsRun:
    def __init__(
        self,
        key: Array,
        model: TracedModel,
        observed: Observed,
        options: warm_up.ChainOptions,
        stored: Chains | Result | Unfinished | None,
        mesh: jax.sharding.Mesh | None,
        driver: Driver,
    ):
        self._key, self._model, self._observed, self._driver = key, model, observed, driver
        self._options, self._space = options, model.prior.space
        options.check(self._space.size, observed.layout.size)
        self._repeater = Repeater(Backend.of(model, observed, driver), options.budget)
        self._chains: Chains | None = None
        self._stop_reason = StopReason.MAX_SIMULATIONS
        if isinstance(stored, Chains):
            self._resume(stored)
            return
        engine = settle(model, observed, options.guided(self._space.size) | {"mesh": mesh})
        guiding = random.fold(key, _GUIDING, model.key_kind)
        self._guided = Run(guiding, model, observed, engine, driver)
        if stored is not None:
            self._guided.resume(stored)

    def _resume(self, stored: Chains) -> None:
        options, (estimator, size, _) = self._options, stored.tuned
        require(stored.key_kind == self._model.key_kind, f"has keys of kind {stored.key_kind}")
        check_same_model(self._repeater.backend, stored.probe, estimator.observed, stored.typical)
        chains, shrinkage = len(stored.heads.points), estimator.shrinkage
        require(chains == options.chains, f"has num_chains={chains}")
        if stored.stage == warm_up.STAGES:
            require(estimator.method == options.method, f'has method="{estimator.method}"')
            require(options.size in {None, size}, f"has simulations_per_step={size}")
            is_same = options.shrinkage is None or np.isclose(options.shrinkage, shrinkage)
            require(is_same, f"has shrinkage={shrinkage:.2g}")
        spent = stored.num_simulations
        require(spent <= options.budget, f"has {spent:,} simulations, more than max_simulations")
        self._model.remember(stored.first_failure)
        heads = stored.heads
        if not self._repeater.may_repeat_keys:
            heads = heads._replace(seeds=heads.seeds[:, :1])
        self._start(dataclasses.replace(stored, heads=heads, stop_reason=StopReason.RUNNING))

    def _start(self, chains: Chains) -> None:
        self._chains = chains
        self._repeater.count(chains.num_simulations, chains.num_failed)

    def why_no_result(self) -> str | None:
        if self._chains is not None and len(self._chains.points) >= LEAST_STEPS:
            return None
        return "The time ran out before the chains began. Raise max_seconds."

    def checkpoint(self) -> Chains | Result | Unfinished | None:
        return self._chains or self._guided.checkpoint()

    def advance(self) -> None:
        if self._chains is None:
            self._guided.advance()
            if message := self._guided.why_no_result():
                raise RunError(message)
            self._start(warm_up.after_guided_run(self._guided.state, self._options, self._repeater))
        while (chains := self._now).stage < warm_up.STAGES:
            self._driver.save()
            self._report("warming up")
            key = random.fold(random.fold(self._key, _WARMING), chains.stage)
            self._reach(warm_up.after_stage(key, chains, self._options, self._repeater))
        self._step()

    @property
    def _now(self) -> Chains:
        assert self._chains is not None
        return self._chains

    def _reach(self, chains: Chains) -> None:
        counts = self._repeater.num_simulations, self._repeater.num_failed
        self._chains = dataclasses.replace(
            chains,
            num_simulations=counts[0],
            num_failed=counts[1],
            first_failure=self._model.first_failure,
        )

    def _step(self) -> None:
        start, keys = self._now, [random.fold(self._key, x) for x in (_STEPPING, _SIMULATING)]
        cost, count = len(start.heads.points) * start.tuned.size, 1
        steps = self._on_host if self._model.simulator is None else self._compiled
        log = start.points
        while left := (self._options.budget - self._repeater.num_simulations) // cost:
            self._driver.check_time()
            started, done = time.perf_counter(), len(self._now.points)
            heads, points = steps(keys, done, min(count, left))
            if len(log) < done + len(points):  # Each state is a view of the steps before it.
                room = min(left, done + stepping.MOST_STEPS)
                log = np.concatenate([log[:done], np.empty((room, *log.shape[1:]), log.dtype)])
            log[done : done + len(points)] = points
            self._reach(dataclasses.replace(start, heads=heads, points=log[: done + len(points)]))
            self._report(f"step {done + len(points):,}")
            pace = self._driver.agreed(_SECONDS_A_CALL / (time.perf_counter() - started))
            count = int(np.clip(count * pace, 1, stepping.MOST_STEPS))

    def _compiled(
        self, keys: list[Array], first: int, count: int
    ) -> tuple[stepping.Heads, np.ndarray]:
        chains, model, devices = self._now, self._model, self._driver.devices
        parts = model.simulator, self._space, chains.kernel, chains.tuned.estimator
        arguments = placed((*keys, np.int32(first), np.int32(count), parts, chains.heads), devices)
        static = {"size": chains.tuned.size, "kind": model.key_kind, "devices": devices}
        heads, points, failures = jax.device_get(stepping.steps(*arguments, **static))
        self._repeater.count(count * len(heads.points) * chains.tuned.size, failures.sum())
        return heads, points[:count]

    def _on_host(
        self, keys: list[Array], first: int, count: int
    ) -> tuple[stepping.Heads, np.ndarray]:
        """One step, which simulates no candidate outside the prior's support."""
        kernel, heads, (estimator, size, _) = self._now.kernel, self._now.heads, self._now.tuned
        move = stepping.proposed(keys[0], np.int32(first), kernel, self._space, heads)
        candidates, is_inside = np.asarray(move.candidates), np.isfinite(move.log_prior)
        summaries = np.full(
            (len(candidates), size, len(estimator.observed)), np.nan, candidates.dtype
        )
        seeds, batch = np.asarray(move.seeds)[is_inside], len(candidates) * size
        summaries[is_inside] = self._repeater(keys[1], candidates[is_inside], size, seeds, batch)
        heads = jax.device_get(stepping.accepted(estimator, heads, move, summaries))
        return heads, heads.points[None]

    def _report(self, description: str) -> None:
        progress = Counts(self._repeater.num_simulations, self._repeater.num_failed)
        self._driver.report(progress, lambda: description)

    def stop(self, reason: StopReason) -> None:
        self._stop_reason = reason

    def result(self) -> Posterior:
        self._reach(self._now)
        chains = dataclasses.replace(self._now, stop_reason=self._stop_reason)
        points = chains.draws.reshape(-1, self._space.size)
        weights = np.full(len(points), 1 / len(points), points.dtype)
        density = smoothing.density(self._space, points, weights, np.nan_to_num(chains.worst[1]))
        mass = log_mass(random.fold(self._key, _SMOOTHING), density, self._space)
        pool, observed = Pool(points, np.log(weights), density, mass), self._observed  # type: ignore[arg-type]
        doubts = [x for x in chains.doubts if x.code not in CODES]
        doubts += prior_findings(self._model.prior, *pool[:2])
        record = ChainsRecord(dataclasses.replace(chains, doubts=doubts))
        counts = chains.num_simulations, chains.num_failed
        outcome = Outcome.of(counts, chains.stop_reason, record.findings, record, points)
        roles = Roles.of(self._model.prior.atlas)
        origin = Origin("synthetic_likelihood", observed.names, True, len(chains.draws), roles)
        shown = observed.shown(observed.summaries)
        return Posterior.of(self._model.prior, pool, None, shown, outcome, origin, record)
