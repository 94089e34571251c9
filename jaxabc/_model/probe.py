"""The few simulations by which a stored run recognises its model."""

from typing import Any, NamedTuple

PROBE_SIZE = 8


class Probe(NamedTuple):
    """The run's first few simulations. Replaying them shows whether a model is the same."""

    key_data: Any
    points: Any
    log_prior: Any
    summaries: Any
