"""What the file of a `Result` holds, under names of its own.

docs/reference/files.md describes the entries. A change to them needs a new version, a migration
from the last one, and a fixture in tests/data.
"""

import os
from typing import Any, NamedTuple

import numpy as np

from jaxabc._abc.distance import Metric
from jaxabc._abc.engine.archive import Archive
from jaxabc._abc.engine.state import Info, Ledger, Record, State
from jaxabc._abc.unfinished import Unfinished
from jaxabc._files import storage
from jaxabc._findings import Finding
from jaxabc._model.probe import Probe
from jaxabc._numerics import counter
from jaxabc._numerics.layout import PyTree
from jaxabc._results.roles import Roles
from jaxabc.samplers import Population

Groups = dict[str, dict[str, Any]]


class Provenance(NamedTuple):
    """What must be known of a run to read its state again."""

    unconstrained: bool
    distance: str
    key_kind: str
    labels: tuple[str, ...] | None
    kernel: str
    repeats: int
    first_failure: str | None = None
    roles: Roles = Roles()
    findings: tuple[Finding, ...] = ()  # Those that cannot be found again from the state.


def write_result(
    path: str | os.PathLike[str],
    *,
    particles: PyTree,
    weights: Any,
    summaries: PyTree,
    observed: PyTree,
    ess: Any,
    history: Info,
    _state: State,
    _provenance: Provenance,
    _unfinished: Unfinished | None,
) -> None:
    population, record, ledger = _state.population, _state.record, _state.ledger
    archive, probe, origin = ledger.archive, ledger.probe, _provenance
    groups = {
        "posterior": {
            "particles": particles,
            "weights": weights,
            "summaries": summaries,
            "observed": observed,
            "ess": ess,
        },
        "history": {
            "threshold": history.threshold,
            "acceptance_rate": history.acceptance_rate,
            "failure_rate": history.failure_rate,
            "ess": history.ess,
            "particles": history.particles,
            "weights": history.weights,
            "distances": history.distances,
            "num_trials": _count(history.trial_words),
            "num_simulations": _count(history.simulation_words),
        },
        "population": {
            "points": population.particles,
            "log_weights": population.log_weights,
            "summaries": population.summaries,
            "distances": population.distances,
            "threshold": record.threshold,
            "iterations_at_threshold": record.streak,
            "num_trials": _count(record.trials),
            "acceptance_rate": record.acceptance_rate,
            "earlier_acceptance_rate": record.earlier_acceptance_rate,
            "failure_rate": record.failure_rate,
            "log_evidence": record.log_evidence,
            "edge_share": record.edge_share,
        },
        "run": {
            "observed": _state.observed,
            "scale": _state.metric.scale,
            "projection": _state.metric.projection,
            "num_iterations": population.iteration,
            "num_simulations": _count(ledger.simulations),
            "num_failed": _count(ledger.failures),
            "stop_reason": _state.stop_reason,
        },
        "simulations": {
            "points": archive.points,
            "summaries": archive.summaries,
            "next_row": archive.cursor,
            "num_rows": archive.size,
            "num_latest": archive.fresh,
        },
        "probe": probe.stored(),
    }
    facts = {
        "unconstrained": origin.unconstrained,
        "distance": origin.distance,
        "key_kind": origin.key_kind,
        "labels": origin.labels,
        "kernel": origin.kernel,
        "repeats": origin.repeats,
        "first_failure": origin.first_failure,
        **origin.roles.stored(),
        "findings": origin.findings,
    }
    more_groups, more_facts = _unfinished.stored() if _unfinished else ({}, {})
    storage.write(path, groups | more_groups, more_facts | facts)


def read_result(groups: Groups, facts: dict[str, Any], version: int) -> dict[str, Any]:
    """The arguments of `write_result`, from a file of any version."""
    if version == 1:
        groups, facts = _from_version_1(groups), {"kernel": "uniform", "repeats": 1} | facts
    rows = groups["history"]
    history = Info(
        threshold=rows["threshold"],
        acceptance_rate=rows["acceptance_rate"],
        failure_rate=rows["failure_rate"],
        ess=rows["ess"],
        particles=rows["particles"],
        weights=rows["weights"],
        distances=rows["distances"],
        trial_words=counter.of(rows["num_trials"]),
        simulation_words=counter.of(rows["num_simulations"]),
    )
    population = groups["posterior"]["particles"], groups["population"]["points"]
    origin = Provenance(
        unconstrained=facts["unconstrained"],
        distance=facts["distance"],
        key_kind=facts["key_kind"],
        labels=facts["labels"] and tuple(facts["labels"]),
        kernel=facts["kernel"],
        repeats=facts["repeats"],
        first_failure=facts.get("first_failure"),
        roles=Roles.read(facts, *population),
        findings=tuple(map(Finding._make, facts.get("findings", ()))),
    )
    return groups["posterior"] | {
        "history": history,
        "_state": _state(groups),
        "_provenance": origin,
        "_unfinished": Unfinished.read(groups, facts),
    }


def _state(groups: Groups) -> State:
    last, run, kept, probe = (groups[x] for x in ("population", "run", "simulations", "probe"))
    record = Record(
        threshold=last["threshold"],
        streak=last["iterations_at_threshold"],
        trials=counter.of(last["num_trials"]),
        acceptance_rate=last["acceptance_rate"],
        earlier_acceptance_rate=last["earlier_acceptance_rate"],
        failure_rate=last["failure_rate"],
        log_evidence=last["log_evidence"],
        edge_share=last["edge_share"],
    )
    archive = Archive(
        points=kept["points"],
        summaries=kept["summaries"],
        capacity=np.full_like(kept["num_rows"], kept["points"].shape[-2]),
        cursor=kept["next_row"],
        size=kept["num_rows"],
        fresh=kept["num_latest"],
    )
    ledger = Ledger(
        archive=archive,
        probe=Probe.read(probe),
        simulations=counter.of(run["num_simulations"]),
        failures=counter.of(run["num_failed"]),
    )
    population = Population(
        particles=last["points"],
        log_weights=last["log_weights"],
        summaries=last["summaries"],
        distances=last["distances"],
        iteration=run["num_iterations"],
    )
    metric = Metric(run["scale"], run["projection"])
    return State(population, record, run["observed"], metric, ledger, run["stop_reason"])


def _count(words: Any) -> np.ndarray:
    return np.asarray(counter.value(words), np.int64)


def _from_version_1(tree: dict[str, Any]) -> Groups:
    """Version 1 nests named tuples, and has each count as its quotient and remainder by 2^20."""

    def renamed(node: Any, **names: str) -> dict[str, Any]:
        return {names.get(name, name): value for name, value in node._asdict().items()}

    state, ledger = tree["state"], tree["state"].ledger
    history = renamed(tree["history"], trial_words="num_trials", simulation_words="num_simulations")
    population = renamed(state.population, particles="points")
    population |= renamed(state.record, repeats="iterations_at_threshold", trials="num_trials")
    run = renamed(state) | renamed(state.metric) | {"num_iterations": state.population.iteration}
    run |= renamed(ledger, simulations="num_simulations", failures="num_failed")
    for group in history, population, run:
        for name in group.keys() & {"num_trials", "num_simulations", "num_failed"}:
            group[name] = group[name].astype(np.int64) @ [2**20, 1]
    return {
        "posterior": {name: tree[name] for name in tree.keys() - {"state", "history"}},
        "history": history,
        "population": population,
        "run": run,
        "simulations": renamed(
            ledger.archive, cursor="next_row", size="num_rows", fresh="num_latest"
        ),
        "probe": renamed(ledger.probe, key_data="keys"),
    }
