"""The warm-up of `synthetic_likelihood`: from a guided run to chains that are ready to step."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxabc._abc.engine.options import Options
from jaxabc._abc.engine.state import State
from jaxabc._abc.refine import by_regression
from jaxabc._driver.errors import RunError, with_cause
from jaxabc._findings import Finding, finding, listed
from jaxabc._numerics import counter, random
from jaxabc._results import smoothing
from jaxabc._synthetic import proposing, tuning
from jaxabc._synthetic.chains import LEAST_STEPS, Chains
from jaxabc._synthetic.estimator import estimates
from jaxabc._synthetic.repeating import Repeater
from jaxabc._synthetic.stepping import Heads, Transition

STAGES = 2  # A rough one with few simulations a point, and one with the chains' own.
_FOR_THE_GUIDED_RUN, _FOR_A_PILOT, _FOR_A_STAGE = 0.1, 0.01, 0.12  # Most of the budget.
_MOST_GUIDED, _MOST_PILOT_NUMBERS, _MOST_STAGE_NUMBERS = 100_000, 2**24, 2**30
_FEWEST_SIMULATIONS, _FEWEST_POINTS = 25, (20_000, 1500)  # That a budget should pay for, by stage.
_BLOCKS = 4  # With more, the random numbers change too slowly.


class ChainOptions(NamedTuple):
    """The user's options."""

    method: str
    budget: int
    chains: int
    size: int | None
    shrinkage: float | None

    def choices(self, stage: int, summaries: int) -> tuning.Choices:
        is_rough = stage < STAGES - 1
        shrinkage = None if is_rough else self.shrinkage
        if self.size and not is_rough:
            return tuning.Choices(self.size, self.size, shrinkage)
        # An estimate's bias falls with its simulations, so a larger budget buys more of them.
        least = max(_FEWEST_SIMULATIONS, 0 if is_rough else math.isqrt(self.budget) // 10)
        least = max(least, 2 * summaries + 10) if shrinkage == 0 else least
        return tuning.Choices(least, max(least, self.budget // _FEWEST_POINTS[stage]), shrinkage)

    def check(self, parameters: int, summaries: int) -> None:
        if self.size and self.size < (fewest := 5 + summaries * (self.shrinkage == 0)):
            raise ValueError(
                f"simulations_per_step={self.size} is too few for {summaries:,} summaries. Give "
                f"at least {fewest:,}, or leave it out."
            )
        size = self.choices(STAGES - 1, summaries).least
        steps = max(4 * LEAST_STEPS * self.chains, 50 * (parameters + 1))
        if self.budget < (least := max(1000 * (parameters + 4), steps * size)):
            raise ValueError(
                f"max_simulations={self.budget:,} is too small for {self.chains} chains with "
                f"{size:,} simulations a step. Give at least {least:,}, and preferably "
                f"{20 * least:,}; or use jaxabc.infer, which needs far fewer."
            )

    def guided(self, parameters: int) -> Options:
        budget = min(int(_FOR_THE_GUIDED_RUN * self.budget), _MOST_GUIDED)
        particles = max(min(budget // 20, 1000), 10 * (parameters + 1))
        return {"max_simulations": budget, "num_particles": particles}


def after_guided_run(state: State, options: ChainOptions, repeater: Repeater) -> Chains:
    model, observed, space = repeater.model, repeater.observed, repeater.model.prior.space
    adjusted, (population, ledger) = jax.device_get(
        (by_regression(state, space), (state.population, state.ledger))
    )
    guide = smoothing.density(space, population.particles, np.exp(population.log_weights))
    guide = smoothing.with_tails(guide, 0.1, 1.5)
    fitted = smoothing.density(space, adjusted.points, np.exp(adjusted.log_weights))
    seen = np.vstack([ledger.archive.summaries[: ledger.archive.size], population.summaries])
    estimator = tuning.blank(options.method, np.asarray(observed.summaries), seen)
    constant = np.setdiff1d(np.arange(seen.shape[1]), estimator.kept)
    doubts = model.findings
    if missed := [i for i in constant if population.summaries[0, i] != observed.summaries[i]]:
        names = listed(observed.names, missed)
        message = f"No simulation came near the observed {names}, which the posterior ignores."
        doubts.append(finding("out_of_reach", message))
    nearest = np.resize(np.argsort(population.distances), options.chains)
    return Chains(
        probe=ledger.probe,
        typical=population.summaries[:200],
        stage=0,
        tuned=tuning.Tuned(estimator, 0, np.inf),
        kernel=Transition(proposing.defended(fitted, guide, 0.5), None),
        heads=_heads(population.particles[nearest], 1),
        points=np.zeros((0, options.chains, space.size), seen.dtype),
        num_simulations=counter.value(ledger.simulations),
        num_failed=counter.value(ledger.failures),
        key_kind=model.key_kind,
        first_failure=model.first_failure,
        doubts=doubts,
    )


def after_stage(key: Array, chains: Chains, options: ChainOptions, repeater: Repeater) -> Chains:
    """Tunes the estimator where the first chain is, and then the proposal."""
    piloting, approaching, stepping = random.split(key, 3)
    rng, is_last = random.generator(key), chains.stage == STAGES - 1
    estimator, entries = chains.tuned.estimator, repeater.observed.layout.size
    choices = options.choices(chains.stage, len(estimator.kept))
    size = min(int(_FOR_A_PILOT * options.budget), _MOST_PILOT_NUMBERS // entries)
    space, points = repeater.model.prior.space, np.asarray(chains.heads.points[:1])
    blocks = _BLOCKS if is_last and repeater.may_repeat_keys else 1
    if blocks > 1:
        points = np.vstack([points, proposing.a_step_away(stepping, chains.kernel.proposal, space)])
    pilots = repeater(piloting, points, max(size, 4 * choices.most))
    pilot = pilots[0]
    valid = pilot[np.isfinite(pilot).all(axis=1)]
    _require_noise(valid, len(pilot), repeater)

    # The unbiased estimate is zero far from the posterior, and the rough stage starts there.
    method = "gaussian" if options.method == "unbiased" and not is_last else options.method
    estimator = tuning.fitted_to(dataclasses.replace(estimator, method=method), pilot)
    near = pilots if is_last else tuning.as_if_observed(estimator, pilots, valid[0])
    tuned = tuning.tuned(rng, estimator, near, blocks, choices)

    def log_likelihood(key: Array, points: np.ndarray) -> np.ndarray:
        return estimates(tuned.estimator, repeater(key, points, tuned.size))

    spare = min(int(_FOR_A_STAGE * options.budget), _MOST_STAGE_NUMBERS // entries) // tuned.size
    proposal, draws, has_arrived = proposing.approach(
        approaching, chains.kernel.proposal, space, log_likelihood, spare
    )
    if not len(draws):
        raise RunError(
            f"The likelihood was zero at every point tried, with {tuned.size:,} simulations each. "
            f"{finding('unlike_data')} Or raise max_simulations, or use jaxabc.infer."
        )
    doubts = [*chains.doubts, *(_doubts(rng, tuned, pilot, repeater) if is_last else [])]
    return dataclasses.replace(
        chains,
        stage=chains.stage + 1,
        tuned=tuned,
        kernel=Transition(proposal, np.asarray(0.8 if has_arrived else 0.3, draws.dtype)),
        heads=_heads(np.resize(draws, chains.heads.points.shape), blocks),
        doubts=doubts,
    )


def _heads(points: np.ndarray, blocks: int) -> Heads:
    """With no estimate yet, each accepts its first candidate."""
    seeds = np.tile(np.arange(len(points), dtype=np.int32)[:, None], blocks)
    return Heads(points, np.full(len(points), -np.inf, points.dtype), seeds)  # type: ignore[arg-type]


def _require_noise(valid: np.ndarray, tried: int, repeater: Repeater) -> None:
    if len(valid) < 10:
        message = (
            f"Almost all of {tried:,} simulations failed at a point near the posterior. Use "
            "jaxabc.sample or jaxabc.infer, which need only one at each."
        )
        raise RunError(with_cause(message, repeater.model.first_failure))
    if not np.ptp(valid, axis=0).any() and np.any(valid != np.round(valid)):
        raise RunError(
            "The simulator gives the same summaries whenever its parameters are the same, so they "
            "have no likelihood. Add the noise of the data to it, or use jaxabc.sample or "
            "jaxabc.infer."
        )


def _doubts(
    rng: np.random.Generator, tuned: tuning.Tuned, pilot: np.ndarray, repeater: Repeater
) -> list[Finding]:
    is_unlike, skewed = tuning.concerns(rng, tuned, pilot)
    found = [finding("unlike_data")] * is_unlike
    if len(skewed):
        names = listed(repeater.observed.names, skewed.tolist())
        message = f"The simulated {names} are far from normal, so the posterior may be off."
        found.append(finding("not_normal", message))
    return found
