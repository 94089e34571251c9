"""What the file of a `Posterior` holds, apart from its method's record."""

import re
from typing import Any

import jax
import numpy as np

from jaxabc._compiling.program import Program
from jaxabc._densities.importance import Pool
from jaxabc._driver.reasons import StopReason
from jaxabc._files import values
from jaxabc._files.parts import decoded, encoded
from jaxabc._files.storage import Contents
from jaxabc._findings import OF_POSTERIORS, Finding
from jaxabc._model.probe import PROBE_SIZE, Probe
from jaxabc._model.space import Space
from jaxabc._numerics import counter
from jaxabc._results.records import Origin, Outcome, Record
from jaxabc._results.roles import Roles

# Version 2 has one text, in which each finding begins like this.
_OPENINGS = {
    "stopped_early": "The posterior is rough",
    "args_lose_digits": "An array in args",
    "ignores_key": "The simulator draws random numbers",
    "unlike_data": "The observed data are unlike",
    "sparse_table": "Few of the table's",
    "not_settled": "The posterior was still",
    "poor_coverage": "On fresh simulations",
    "table_not_from_prior": "The table was not drawn",
    "rounding": r"float\d+ cannot tell apart",
    "out_of_reach": "No simulation came near",
    "not_normal": "The simulated ",
}


def contents(posterior: Any) -> Contents:
    pool, outcome, origin = posterior._pool, posterior._outcome, posterior._origin
    groups = {
        "posterior": {
            "particles": posterior.particles,
            "weights": posterior.weights,
            "points": pool.points,
            "log_weights": pool.log_weights,
            "log_mass": pool.log_mass,
            "observed": posterior._observed,
            "num_simulations": np.int64(posterior.num_simulations),
            "num_failed": np.int64(counter.value(outcome.failures)),
        },
        "proposal": encoded(pool.proposal),
        "likelihood": encoded(posterior._likelihood),
        "prior": posterior._prior and stored_prior(*posterior._prior),
        "probe": probe(posterior).stored(),
        "data": posterior._record and values.stored(posterior._record.data),
    }
    facts = {
        "kind": "posterior",
        "made_by": origin.method,
        "names": origin.names,
        "unconstrained": origin.unconstrained,
        "num_chains": origin.num_chains,
        **origin.roles.stored(),
        "has_new_prior": origin.has_new_prior,
        "stop_reason": StopReason(int(outcome.stop_reason)).name,
        "findings": posterior.diagnostics,
    }
    more: Any = posterior._record.stored() if posterior._record else ({}, {})
    return Contents(groups | more[0], more[1] | facts)


def fields(contents: Contents, record: Record | None) -> tuple[Any, ...]:
    """Those of a `Posterior`."""
    groups, facts, version = contents
    draws = groups["posterior"]
    pool = Pool(
        draws["points"], draws["log_weights"], decoded(groups["proposal"]), draws["log_mass"]
    )
    if version < 3:
        facts = _origin_of_version_2(groups) | facts
        draws = draws | {"num_failed": record.checkpoint.num_failed if record else 0}
    counts, reason = (draws["num_simulations"], draws["num_failed"]), facts["stop_reason"]
    found = record.findings if record else findings(facts.get("findings", []))
    made = facts["made_by"], tuple(facts["names"]), facts["unconstrained"]
    roles = Roles.read(facts, draws["particles"], pool.points)
    if record is not None:
        record.data = values.restored(groups.get("data"))
    return (
        draws["particles"],
        draws["weights"],
        pool,
        decoded(groups["likelihood"]),
        groups["prior"] and read_prior(groups["prior"]),
        draws["observed"],
        Outcome.of(counts, StopReason[reason], found, record, pool.points),
        Origin(*made, facts["num_chains"], roles, facts.get("has_new_prior", False)),
        record,
    )


def probe(posterior: Any) -> Probe:
    """What its prior gave at some of its particles."""
    rows = np.flatnonzero(np.asarray(posterior.weights) > 0)
    rows = rows[np.linspace(0, len(rows) - 1, 2 * PROBE_SIZE).astype(int)]
    points = np.asarray(posterior._pool.points)[rows]
    if posterior._prior is not None:
        return Probe.at(posterior._prior[0], points)
    leaves = (np.asarray(x)[rows] for x in jax.tree.leaves(posterior.particles))
    return Probe(points, parameters=np.hstack([x.reshape(len(rows), -1) for x in leaves]))


def findings(stored: list[list[str]] | str) -> list[Finding]:
    if not isinstance(stored, str):
        return list(map(Finding._make, stored))
    found = []
    for text in filter(None, re.split(rf"(?<=\.) (?={'|'.join(_OPENINGS.values())})", stored)):
        code = next((x for x in _OPENINGS if re.match(_OPENINGS[x], text)), "stopped_early")
        remedy = OF_POSTERIORS[code][1] * text.endswith(OF_POSTERIORS[code][1])
        found.append(Finding(code, text.removesuffix(remedy).strip(), remedy))
    return found


def _origin_of_version_2(groups: dict[str, Any]) -> dict[str, Any]:
    if "chains" in groups:
        return {
            "made_by": "synthetic_likelihood",
            "num_chains": groups["chains"]["points"].shape[1],
        }
    method = "infer" if "simulations" in groups else "refine"
    return {"made_by": method, "num_chains": 0, "stop_reason": "RUNNING"}


def stored_prior(space: Space, locate: Program) -> dict[str, Any]:
    programs = [encoded(space._evaluate, order=2), encoded(locate, order=2)]
    return {"programs": programs, "discrete": np.array(space.discrete)}


def read_prior(group: dict[str, Any]) -> tuple[Space, Program] | None:
    """A space that is never drawn from."""
    evaluate, locate = decoded(group["programs"])
    space = Space(None, evaluate, tuple(group["discrete"].tolist()), 0)
    return (space, locate) if evaluate and locate else None
