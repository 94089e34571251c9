"""Which of a result's parameters are special: fixed, derived, or angles."""

from typing import Any, NamedTuple

from jaxabc._model.charts import Atlas


class Roles(NamedTuple):
    """By the names of their leaves."""

    fixed: tuple[str, ...] = ()
    derived: tuple[str, ...] = ()
    angles: tuple[tuple[str, float], ...] = ()  # Each with the start of its range.

    @classmethod
    def of(cls, atlas: Atlas) -> "Roles":
        return cls(atlas.fixed, (), atlas.angles)

    @classmethod
    def read(cls, facts: dict[str, Any]) -> "Roles":
        angles = tuple((name, start) for name, start in facts.get("angles", ()))
        return cls(tuple(facts.get("fixed", ())), tuple(facts.get("derived", ())), angles)

    def stored(self) -> dict[str, Any]:
        return {"fixed": self.fixed, "derived": self.derived, "angles": self.angles}

    @property
    def not_inferred(self) -> tuple[str, ...]:
        return self.fixed + self.derived
