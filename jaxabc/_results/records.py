"""What a posterior knows of its run: a few numbers inside its pytree, and a record outside.

The record has the simulations and the text, which compiled code must not depend on. A copy that a
JAX transformation makes finds its record again by a tag, for as long as the record lives.
"""

import abc
import copy
import hashlib
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc._driver.reasons import StopReason
from jaxabc._files import values
from jaxabc._findings import OF_POSTERIORS, Finding
from jaxabc._model.model import Model
from jaxabc._numerics import counter
from jaxabc._results.errors import Replicates
from jaxabc._results.roles import Roles
from jaxabc._results.simulations import Simulations


class Origin(NamedTuple):
    """The static part of a posterior, which all that are made in the same way share."""

    method: str  # "infer", "refine", "synthetic_likelihood", "amortise", "rows" or "reweigh"
    names: tuple[str, ...]  # Of the observed summaries.
    unconstrained: bool = True
    num_chains: int = 0
    roles: Roles = Roles()
    has_new_prior: bool = False


class Record(abc.ABC):
    checkpoint: Any  # What `resume=` goes on from.
    findings: list[Finding]
    replicates: Replicates | None = None
    without: Sequence[Any] = ()  # The features that were erased from the data.
    data: Any = None  # The observed data as the user gave them, if a file can hold them.
    tag = bytes(8)

    @property
    def first_failure(self) -> str | None:
        return self.checkpoint.first_failure

    @abc.abstractmethod
    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Its groups in a file, and its facts."""

    def notes(self) -> list[str]:
        """Lines under the printed table, in place of the usual."""
        return []

    def keep(self, observed: Any) -> None:
        self.data = copy.deepcopy(observed) if values.can_store(observed) else None

    def simulations(self, posterior: Any) -> Simulations | None:
        return None

    def meet(self, model: Model) -> None:  # noqa: B027
        """Takes from the model what a file cannot hold."""


class ShortRecord(Record):
    """Of a posterior that has no simulations of its own."""

    checkpoint = None

    def __init__(self, findings: list[Finding], replicates: Replicates | None, failure: str | None):
        self.findings, self.replicates, self._failure = findings, replicates, failure

    @property
    def first_failure(self) -> str | None:
        return self._failure

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        replicates = self.replicates and self.replicates._asdict()
        return {"replicates": replicates}, {"first_failure": self._failure}

    @classmethod
    def read(cls, groups: dict[str, Any], facts: dict[str, Any]) -> "ShortRecord":
        replicates = groups.get("replicates") and Replicates(**groups["replicates"])
        findings = list(map(Finding._make, facts["findings"]))
        return cls(findings, replicates, facts.get("first_failure"))


class Outcome(NamedTuple):
    simulations: Any  # A counter.
    failures: Any  # A counter.
    stop_reason: Any
    findings: Any  # Whether it has each of `OF_POSTERIORS`.
    tag: Any

    @classmethod
    def of(
        cls,
        counts: tuple[int, int],
        reason: StopReason,
        findings: Iterable[Finding],
        record: Record | None = None,
        points: Any = None,
    ) -> "Outcome":
        """It tags the record, by the posterior's `points` and all else that is here."""
        codes = {each.code for each in findings}
        flags = np.array([code in codes for code in OF_POSTERIORS])
        parts = *counter.of(counts), np.int32(reason), flags
        if record is not None:
            content = b"".join(np.asarray(x).tobytes() for x in (*parts, points))
            record.tag = hashlib.blake2b(content, digest_size=8).digest()
        return cls._make([*parts, np.frombuffer((record or Record).tag, np.uint32)])

    @classmethod
    def traced(cls, findings: Mapping[str, Any]) -> "Outcome":
        """In compiled code, with no record."""
        flags = jnp.array([findings.get(code, False) for code in OF_POSTERIORS])
        return cls.of((0, 0), StopReason.RUNNING, [])._replace(findings=flags)


_living: weakref.WeakValueDictionary[bytes, Record] = weakref.WeakValueDictionary()


def remember(record: Record | None) -> None:
    if record is not None:
        _living[record.tag] = record


def recall(outcome: Any) -> Record | None:
    tag = getattr(outcome, "tag", None)
    is_array = isinstance(tag, np.ndarray | jax.Array) and not isinstance(tag, jax.core.Tracer)
    return _living.get(np.asarray(tag).tobytes()) if is_array else None
