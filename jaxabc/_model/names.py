"""Matching names that people typed: spaces and letter case do not count."""

import collections
import re
from collections.abc import Iterable
from typing import Any

_IGNORED = re.compile("[\\s\ufeff]+")


def plain(name: Any) -> str:
    return _IGNORED.sub("", str(name)).casefold()


def spelled_as(names: Iterable[Any], wanted: Iterable[Any]) -> list[Any]:
    """The names, each in the spelling of the wanted one that it alone can mean."""
    names, wanted = list(names), set(wanted)
    if not (others := set(names) - wanted):
        return names
    own, theirs = (collections.defaultdict[str, list[Any]](list) for _ in range(2))
    for groups, unmatched in (own, others), (theirs, wanted - set(names)):
        for name in unmatched:
            groups[plain(name)].append(name)
    new = {x[0]: theirs[key][0] for key, x in own.items() if len(x) == len(theirs[key]) == 1}
    return [new.get(name, name) for name in names]


def respelled(parts: dict[Any, Any], wanted: Iterable[Any]) -> dict[Any, Any]:
    return dict(zip(spelled_as(parts, wanted), parts.values(), strict=True))


def difference(first: Iterable[Any], second: Iterable[Any]) -> str:
    """The labels that only one of two has, for a message."""
    one, other = collections.Counter(first), collections.Counter(second)
    sides = ("first", list(one - other)), ("second", list(other - one))
    return ", and ".join(
        f"only the {side} has {labels[:8]}" + f" and {len(labels) - 8:,} more" * (len(labels) > 8)
        for side, labels in sides
        if labels
    )
