"""Comparing samplers on one problem, over several seeds."""

import contextlib
import itertools
import math
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
from jax import Array

from jaxabc._abc.result import Result
from jaxabc._abc.sample import sample
from jaxabc._driver.arguments import whole_number
from jaxabc._driver.clock import Clock
from jaxabc._driver.errors import RunError
from jaxabc._driver.reasons import StopReason
from jaxabc._extras import require
from jaxabc._findings import ABCWarning
from jaxabc._model.model import Model
from jaxabc._numerics import random
from jaxabc._numerics.layout import distinct
from jaxabc.samplers._base import Sampler
from jaxabc.samplers._names import as_sampler, name_of

if TYPE_CHECKING:
    from pandas import DataFrame


def compare(
    key: Array,
    model: Model,
    observed: Any,
    samplers: Iterable[str | Sampler] | Mapping[str, str | Sampler],
    *,
    num_seeds: int = 5,
    measure: Callable[[Result], Mapping[str, Any]] | None = None,
    **options: Any,
) -> "DataFrame":
    """Runs each sampler with the same keys, and returns a DataFrame with a row per run.

    Its columns are `sampler`, `seed`, `threshold`, `num_iterations`, `num_trials`,
    `num_simulations`, `acceptance_rate`, `ess`, `pareto_k`, `seconds` (without compilation),
    `stop_reason` and `warning`. A run that failed has only those two. After Ctrl-C the
    table holds the runs that were finished.

    Args:
        samplers: names or objects, or a mapping from labels to these.
        measure: a function from a result to further columns.
        options: those of `sample`. With `checkpoint`, each run has its own file beside that path.
            A run that was resumed has no `seconds`.
    """
    num_seeds, pandas = whole_number("num_seeds", num_seeds), require("pandas", extra="pandas")
    if not isinstance(samplers, Mapping):
        listed = [samplers] if isinstance(samplers, str) else list(samplers)
        samplers = dict(zip(distinct(map(name_of, listed)), listed, strict=True))
    resolved = {label: as_sampler(sampler) for label, sampler in samplers.items()}
    key, options = random.as_key(key), {"progress": False} | options
    _check_resume(options)
    rows: list[dict[str, Any]] = []
    errors: list[Exception] = []

    def run(label: Any, seed: int, row: dict[str, Any]) -> None:
        own: Any = options | {"sampler": resolved[label]} | _own_file(options, label, seed)
        is_resumed = own.get("resume") is True and own["checkpoint"].exists()
        with _caught() as concerns, Clock() as clock:
            result = sample(jax.random.fold_in(key, seed), model, observed, **own)
        if result.stop_reason is StopReason.INTERRUPTED:
            raise KeyboardInterrupt
        row |= _columns(result, math.nan if is_resumed else clock.seconds)
        row["warning"] = " ".join(concerns) or None
        row |= measure(result) if measure else {}

    try:
        for label, seed in itertools.product(resolved, range(num_seeds)):
            row: dict[str, Any] = {"sampler": label, "seed": seed}
            try:
                run(label, seed, row)
            except Exception as error:  # It must not cost the other runs.
                errors.append(error)
                words = str(error) if isinstance(error, RunError) else repr(error)
                row.setdefault("stop_reason", "error")
                row["warning"] = " ".join(filter(None, [row.get("warning"), words]))
            rows.append(row)
    except KeyboardInterrupt:
        if not rows:
            raise
        warnings.warn(f"Interrupted after {len(rows)} runs.", ABCWarning, stacklevel=2)
    if all("ess" not in row for row in rows):
        raise errors[0] if errors else RunError("There is no sampler to compare.")
    if errors:
        message = f"{len(errors)} of {len(rows)} runs met an error; see the column `warning`."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return pandas.DataFrame(rows)


def _check_resume(options: dict[str, Any]) -> None:
    resume, checkpoint = options.get("resume"), options.get("checkpoint")
    is_checkpoint = isinstance(resume, str | os.PathLike) and checkpoint is not None
    if is_checkpoint and Path(resume) == Path(checkpoint):  # type: ignore[arg-type]
        options["resume"] = True
    elif not isinstance(resume, bool | None) or (resume and checkpoint is None):
        raise ValueError(
            "Each run of compare can go on only from its own. Give checkpoint=path and "
            "resume=True, and each gets a file beside that path."
        )


def _own_file(options: dict[str, Any], label: str, seed: int) -> dict[str, Path]:
    if options.get("checkpoint") is None:
        return {}
    path, name = Path(options["checkpoint"]).expanduser(), re.sub(r"[^a-z0-9-]+", "_", str(label))
    # Labels that differ only in their other characters keep files of their own.
    name = name if name == label else f"{name[:40]}{zlib.crc32(str(label).encode()):08x}"
    return {"checkpoint": path.with_stem(f"{path.stem}-{name}-{seed}")}


@contextlib.contextmanager
def _caught() -> Iterator[list[str]]:
    """The messages of the `ABCWarning`s, which have a column. Other warnings pass."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def sort(message: Any, category: Any, *place: Any) -> None:
            if category is ABCWarning:
                messages.append(str(message))
            else:
                show(message, category, *place)

        warnings.simplefilter("always", ABCWarning)
        warnings.showwarning = sort  # type: ignore[assignment]
        yield messages


def _columns(result: Result, seconds: float) -> dict[str, Any]:
    return {
        "threshold": float(result.threshold),
        "num_iterations": result.num_iterations,
        "num_trials": int(result.history.num_trials.sum()),
        "num_simulations": result.num_simulations,
        "acceptance_rate": float(result.history.acceptance_rate[-1]),
        "ess": float(result.ess),
        "pareto_k": float(result.pareto_k),
        "seconds": seconds,
        "stop_reason": result.stop_reason.name.lower(),
    }
