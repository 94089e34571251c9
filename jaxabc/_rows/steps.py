"""What each round does with its simulated rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxabc._model.space import TracedPrior
from jaxabc._numerics import mixing, random
from jaxabc._rows import checking, learning
from jaxabc._rows.checkpoint import Fit, Simulated
from jaxabc._rows.hierarchy import Hierarchy, as_columns, values_on_host
from jaxabc._rows.learning import Examples
from jaxabc._rows.likelihood import TableLikelihood
from jaxabc._rows.nuts import CHAINS, Draws, Sampler
from jaxabc._rows.proposing import Proposal
from jaxabc._rows.rows import Rows

# In strides of the sampler.
_FIRST_WINDOWS, _LATER_WINDOWS, _LAST_WINDOWS = [1, 1, 1, 1, 2, 3], [1, 2, 3], [3, 10]
_TO_GUIDE, _IN_A_TURN = 10, 25
_ENOUGH_ESS, _MOST_TURNS = 1500, 8  # Of the last chains, which have at least two turns.


class Problem(NamedTuple):
    """What stays the same throughout a run."""

    prior: TracedPrior
    hierarchy: Hierarchy
    rows: Rows
    read: np.ndarray
    from_prior: np.ndarray  # Pairs.
    room: int  # The most simulated rows.
    pause: Callable[[], None]

    def values(self, points: np.ndarray) -> np.ndarray:
        """The entries of the parameters, as (draws, groups, entries)."""
        return values_on_host(self.hierarchy.space, self.hierarchy.pairs(points))[0]

    def proposal(self, points: np.ndarray) -> Proposal:
        return Proposal.of(self.hierarchy, points, self.from_prior, self.rows.groups)

    def examples(self, simulated: Simulated) -> Examples:
        covariates = self.rows.covariates[simulated.sources]
        return Examples(simulated.points[:, self.read], covariates, simulated.outcomes)

    def first_points(self, key: Array) -> np.ndarray:
        """From the middle of the prior, where the first network is at its best."""
        centre, hierarchy = np.median(self.from_prior, axis=0), self.hierarchy
        shape = 100, hierarchy.num_groups
        chosen = random.generator(key).integers(len(self.from_prior), size=shape)
        low, high = np.quantile(self.from_prior, [0.1, 0.9], axis=0).astype(centre.dtype)
        pairs = centre + (self.from_prior[chosen].clip(low, high) - centre) / 2
        shared, own = np.split(pairs, [hierarchy.num_shared], axis=-1)
        return np.hstack([shared[:, 0], own.reshape(len(own), -1)])


def learn(
    key: Array,
    problem: Problem,
    earlier: Fit | None,
    old: list[Simulated],
    new: Simulated,
    is_last: bool,
) -> tuple[Fit, Simulated]:
    """The posterior, and the rows that it is learned from: the new, and the old near them."""
    read, from_prior = problem.read, values_on_host(problem.hierarchy.space, problem.from_prior)[0]
    inputs = learning.inputs_for(new.points[:, read], from_prior[:, read].min(0) > 0, problem.rows)
    near = [x.take(~inputs.excess(inputs.white(x.points[:, read])).any(axis=0)) for x in old]
    used = Simulated.joined([*near, new])
    examples = problem.examples(used)
    rows = learning.learn(key, inputs, examples, problem.rows, problem.room, CHAINS * is_last)
    points = earlier.flat if earlier else problem.first_points(key)
    likelihood = TableLikelihood.of(rows[0], problem.read, problem.rows)
    sampler = Sampler(random.fold(key, 1), problem.hierarchy, likelihood, points, problem.pause)
    sampler.warm_up(_LATER_WINDOWS if earlier and earlier.is_settled else _FIRST_WINDOWS)
    draws = sampler.draw(_TO_GUIDE)
    is_settled = bool(earlier) and problem.proposal(points).suits(problem.proposal(draws.flat))
    return Fit(rows, draws.points, draws.is_divergent, is_settled), used


def finish(key: Array, problem: Problem, fit: Fit, used: Simulated, fresh: Simulated) -> Fit:
    """Corrected on the `fresh` rows, with long chains and errors."""
    first = fit.likelihoods[0]._replace(tilt=np.zeros_like(fit.likelihoods[0].tilt))
    likelihood = TableLikelihood.of(first, problem.read, problem.rows)
    rows = problem.examples(fresh), fresh.sources
    check = checking.check(random.generator(key), likelihood, *rows, problem.values(fit.flat))
    sampler = Sampler(key, problem.hierarchy, check.likelihood, fit.flat, problem.pause)
    sampler.warm_up(_LAST_WINDOWS)
    draws = sampler.draw(2 * _IN_A_TURN)
    for _ in range(_MOST_TURNS - 2):
        if not min(map(mixing.ess, np.moveaxis(draws.points, -1, 0))) < _ENOUGH_ESS:
            break
        draws = Draws.joined([draws, sampler.draw(_IN_A_TURN)])
    values, others = problem.values(draws.flat), fit.likelihoods[1:]
    columns = as_columns(problem.prior.layout, values)
    return Fit(
        [check.likelihood.row, *others],
        draws.points,
        draws.is_divergent,
        fit.is_settled,
        check.likelihood.tilts,
        check.shift,
        checking.unlikely_rows(check, values, used.outcomes, problem.rows),
        checking.replicates(check.likelihood, others, values, columns, check.noise),
    )
