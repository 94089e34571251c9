"""What a run carries from one iteration to the next, and what it reports of each."""

from typing import Any, NamedTuple

from jax import Array

from jaxabc._distances import Metric
from jaxabc._engine.archive import Archive
from jaxabc._numerics import counts
from jaxabc._numerics.layout import PyTree
from jaxabc.samplers import Population


class Probe(NamedTuple):
    """The run's first few simulations. Replaying them shows whether a model is the same."""

    key_data: Array
    points: Array
    log_prior: Array
    summaries: Array


class Ledger(NamedTuple):
    """The record of all simulations."""

    archive: Archive
    probe: Probe
    simulations: Array  # A count.
    failures: Array  # A count.


class Record(NamedTuple):
    """How the population came about."""

    threshold: Array
    repeats: Array  # Iterations in a row at that threshold.
    trials: Array  # A count.
    acceptance_rate: Array
    earlier_acceptance_rate: Array
    failure_rate: Array
    log_evidence: Array
    edge_share: Array  # The largest share of the weight by any bound of the proposal's support.


class State(NamedTuple):
    population: Population
    record: Record
    observed: Array
    metric: Metric
    ledger: Ledger
    stop_reason: Array

    @property
    def done(self) -> Array:
        return self.stop_reason != 0

    @property
    def threshold(self) -> Array:
        return self.record.threshold

    @property
    def num_iterations(self) -> Array:
        return self.population.iteration

    @property
    def num_simulations(self) -> Any:
        return counts.value(self.ledger.simulations)


class Info(NamedTuple):
    """One iteration. As a result's history, every field has a row per iteration."""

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
        """Draws inside the prior's support, up to the last acceptance."""
        return counts.value(self.trial_words)

    @property
    def num_simulations(self) -> Any:
        """Simulator calls since the start of the run."""
        return counts.value(self.simulation_words)
