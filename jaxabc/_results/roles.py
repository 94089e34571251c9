"""Which of a result's parameters are special: fixed, derived, or angles."""

from typing import Any, NamedTuple

from jaxabc._model.charts import Atlas
from jaxabc._model.identity import fixed_in
from jaxabc._model.labels import fields
from jaxabc._model.names import respelled
from jaxabc._numerics.layout import PyTree


class Roles(NamedTuple):
    """By the names of their leaves."""

    fixed: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()
    angles: tuple[tuple[str, float], ...] = ()  # Each with the start of its range.

    @classmethod
    def of(cls, atlas: Atlas) -> "Roles":
        return cls(atlas.fixed, (), atlas.angles)

    @classmethod
    def read(cls, facts: dict[str, Any], particles: PyTree = None, points: Any = None) -> "Roles":
        """A file of version 1 or 2 does not name them, but its particles show the fixed ones."""
        if "fixed" not in facts:
            return cls(fixed_in(particles, points))
        angles = tuple((name, start) for name, start in facts.get("angles", ()))
        return cls(tuple(facts["fixed"]), tuple(facts.get("derived", ())), angles)

    def stored(self) -> dict[str, Any]:
        return {"fixed": self.fixed, "derived": self.derived, "angles": self.angles}

    @property
    def not_inferred(self) -> tuple[str, ...]:
        return self.fixed + self.derived


def with_fixed(theta: PyTree, draws: PyTree, fixed: tuple[str, ...]) -> PyTree:
    """With the draws' value for each fixed parameter that it lacks."""
    given, own = (fields(x) if fixed else None for x in (theta, draws))
    if given is None or own is None:
        return theta
    return {k: x[0] for k, x in own.items() if k in fixed} | respelled(given, own)
