"""What a run carries from one iteration to the next, and what it reports of each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._abc.distance import Metric
from jaxabc._abc.engine.archive import Archive
from jaxabc._driver.reasons import StopReason
from jaxabc._model.probe import PROBE_SIZE, Probe
from jaxabc._model.space import Space
from jaxabc._numerics import counter, random
from jaxabc._numerics.layout import Layout, PyTree
from jaxabc.samplers import Population


class Ledger(NamedTuple):
    """The record of all simulations."""

    archive: Archive
    probe: Probe
    simulations: Array  # A counter.
    failures: Array  # A counter.


class Record(NamedTuple):
    """How the population came about."""

    threshold: Array
    streak: Array  # Iterations in a row at that threshold.
    trials: Array  # A counter.
    acceptance_rate: Array
    earlier_acceptance_rate: Array
    failure_rate: Array
    log_evidence: Array
    edge_share: Array  # The largest share of the weight by any bound of the proposal's support.


class State(NamedTuple):
    """What `Algorithm.step` takes and returns. Fields that are not described here are internal.

    Attributes:
        population: the last complete one.
        stop_reason: the number of a `StopReason`.
    """

    population: Population
    record: Record
    observed: Array
    metric: Metric
    ledger: Ledger
    stop_reason: Array

    @property
    def done(self) -> Array:
        """Whether the run has stopped."""
        return self.stop_reason != 0

    @property
    def threshold(self) -> Array:
        """That of the last iteration."""
        return self.record.threshold

    @property
    def num_iterations(self) -> Array:
        """How many populations were completed."""
        return self.population.iteration

    @property
    def num_simulations(self) -> Any:
        """Simulator calls since the start of the run."""
        return counter.value(self.ledger.simulations)


class Info(NamedTuple):
    """One iteration. As a result's history, every field has a row per iteration.

    Attributes:
        threshold: the largest distance that was accepted.
        acceptance_rate: acceptances over `num_trials`. Recycled particles count in neither.
        failure_rate: the share of its simulations that failed.
        ess: the effective sample size.
        particles: its population, in the prior's structure.
        weights: their normalised weights.
        distances: of their summaries from the observed ones.
    """

    threshold: Array
    acceptance_rate: Array
    failure_rate: Array
    ess: Array
    particles: PyTree
    weights: Array
    distances: Array
    trial_words: Array
    simulation_words: Array

    @property
    def num_trials(self) -> Any:
        """The paper's count: draws inside the prior's support, up to the last acceptance."""
        return counter.value(self.trial_words)

    @property
    def num_simulations(self) -> Any:
        """Simulator calls since the start of the run."""
        return counter.value(self.simulation_words)

    def structured(self, parameters: Layout) -> "Info":
        """With the leaves of the particles in the prior's structure."""
        return self._replace(particles=parameters.unflatten(jax.tree.leaves(self.particles)))


def _nans(*shape: int) -> Any:
    return np.full(shape, np.nan, jnp.result_type(float))


def empty_population(size: int, d: int, k: int) -> Population:
    iteration: Any = np.int32(0)
    return Population(_nans(size, d), _nans(size), _nans(size, k), _nans(size), iteration)


def initial_state(
    space: Space, size: int, observed: Any, metric: Metric, key_kind: str, kept: int, rows: int
) -> State:
    """Before any simulation, with an archive that keeps `kept` simulations in so many rows."""
    # NumPy has nothing to compile, but under a trace its arrays would be built into the code.
    xp: Any = jnp if isinstance(observed, jax.core.Tracer) else np
    d, k, real = space.size, len(observed), jnp.result_type(float)
    zero, no_count = xp.int32(0), xp.zeros(2, np.int32)
    n = 2 * PROBE_SIZE
    of_prior = _nans(n), _nans(n, space.num_factors), _nans(n, space.num_parameters)
    keys = xp.zeros((n, random.key_words(key_kind)), np.uint32)
    probe = Probe(_nans(n, d), *of_prior, keys, _nans(n, k))
    points, summaries = xp.zeros((rows, d), real), xp.zeros((rows, k), real)
    archive = Archive(points, summaries, xp.int32(kept), zero, zero, zero)
    return State(
        empty_population(size, d, k),
        Record(xp.full((), np.inf, real), zero, no_count, *_nans(5)),
        observed,
        metric,
        Ledger(archive, probe, no_count, no_count),
        xp.int32(~xp.isfinite(observed).all() * int(StopReason.INVALID_OBSERVED)),
    )
