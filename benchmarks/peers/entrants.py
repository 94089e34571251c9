"""Who takes part, and at which version."""

from typing import NamedTuple


class Entrant(NamedTuple):
    library: str
    version: str | None = None  # the release to install; None for this checkout
    arguments: tuple[str, ...] = ()  # for the ``build`` of the library's runner
    pythons: tuple[str, ...] = ("3.13", "3.12", "3.11")  # those it installs on


ENTRANTS = {
    # ELFI asks for a matplotlib that has no wheel for Python 3.13.
    "elfi": Entrant("elfi", "0.8.8", pythons=("3.12", "3.11")),
    "pyabc": Entrant("pyabc", "0.13.0"),
    "sabc": Entrant("sbijax", "0.4.2.post1", pythons=("3.13", "3.12")),
    "hybrid": Entrant("jaxabc", arguments=("hybrid",)),
    "standard": Entrant("jaxabc", arguments=("standard",)),
    "auto": Entrant("jaxabc", arguments=("auto",)),
    "default": Entrant("jaxabc"),
}
