"""A stopwatch that stands still while JAX traces and compiles."""

import time
from typing import Any

import jax


class Clock:
    def __enter__(self) -> "Clock":
        self._started = time.perf_counter()
        self._pauses: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._listen)
        return self

    def __exit__(self, *error: object) -> None:
        jax.monitoring.unregister_event_time_span_listener(self._listen)

    def _listen(self, event: str, start_time: float, end_time: float, **details: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._pauses.append((start_time, end_time))

    @property
    def seconds(self) -> float:
        paused = reached = 0.0
        for start, end in sorted(self._pauses):  # Traces nest, so the pauses overlap.
            paused += max(end - max(start, reached), 0)
            reached = max(reached, end)
        return time.perf_counter() - self._started - paused
