"""The figures as Markdown."""

from collections.abc import Iterable, Sequence

from .entrants import ENTRANTS
from .measure import Row

# Each ratio's numerator and denominator, as an entrant and a field of its row.
RATIOS = {
    "time, elfi / hybrid": (("elfi", "seconds"), ("hybrid", "seconds")),
    "time, elfi / standard": (("elfi", "seconds"), ("standard", "seconds")),
    "time, elfi / auto": (("elfi", "seconds"), ("auto", "seconds")),
    **{
        f"first call of {name} / time of elfi": ((name, "first_seconds"), ("elfi", "seconds"))
        for name in ("hybrid", "standard", "auto")
    },
    "simulations/s, hybrid / sabc": (
        ("hybrid", "simulations_per_second"),
        ("sabc", "simulations_per_second"),
    ),
    "first call, default / sabc": (("default", "first_seconds"), ("sabc", "first_seconds")),
}

HEADER = (
    "entrant",
    "library",
    "first call (s)",
    "later calls (s)",
    "simulations",
    "simulations/s",
    "ESS",
    "W1",
)


def ratios(rows: dict[str, Row]) -> dict[str, float]:
    """The ratios for which both entrants were run."""
    return {
        label: getattr(rows[a], field_a) / getattr(rows[b], field_b)
        for label, ((a, field_a), (b, field_b)) in RATIOS.items()
        if a in rows and b in rows
    }


def markdown(rows: dict[str, Row], floor: float) -> str:
    parts = [
        _table(HEADER, (_cells(name, row) for name, row in rows.items())),
        f"W1 is the Wasserstein distance to the exact posterior; exact draws score {floor:.4f}.",
    ]
    parts += [
        f"Warning: the later calls of {name} include {row.later_compilations} compilations."
        for name, row in rows.items()
        if row.later_compilations
    ]
    if found := ratios(rows):
        lines = ((label, f"{value:.2f}") for label, value in found.items())
        parts.append(_table(("ratio", "value"), lines))
    return "\n\n".join(parts)


def _cells(name: str, row: Row) -> tuple[str, ...]:
    entrant = ENTRANTS[name]
    library = " ".join(filter(None, (entrant.library, entrant.version)))
    return (
        name,
        f"{library} ({row.stack})",
        f"{row.first_seconds:.2f}",
        f"{row.seconds:.3g}",
        f"{row.simulations:,.0f}",
        f"{row.simulations_per_second:,.0f}",
        f"{row.ess:,.0f}",
        f"{row.wasserstein:.4f}",
    )


def _table(header: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    lines = (header, ["---"] * len(header), *body)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
