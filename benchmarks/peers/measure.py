"""Run an entrant in a fresh process, and reduce its calls to one row of figures."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from . import scores

CHECKOUT = Path(__file__).resolve().parents[2]


class Row(NamedTuple):
    """From ``seconds`` on, each figure is a median over the later calls."""

    stack: str
    first_seconds: float
    later_calls: int
    later_compilations: int
    seconds: float
    simulations: float
    simulations_per_second: float
    ess: float
    wasserstein: float


def measure(name: str, python: Path, repeats: int, reference: np.ndarray) -> Row:
    # A cache on disk would hide the compilation from the first call.
    env = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_PLATFORMS": "cpu"}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "calls.json"
        command = [python, "-m", f"{__package__}.worker", name, str(repeats), output]
        subprocess.run(command, cwd=CHECKOUT, env=env, stdout=sys.stderr, check=True)
        record = json.loads(output.read_text())

    first, *later = record["calls"]
    draws = [(np.array(call["particles"]), np.array(call["weights"])) for call in later]
    return Row(
        stack=record["stack"],
        first_seconds=first["seconds"],
        later_calls=len(later),
        later_compilations=sum(call["compilations"] for call in later),
        seconds=median(call["seconds"] for call in later),
        simulations=median(call["simulations"] for call in later),
        simulations_per_second=median(call["simulations"] / call["seconds"] for call in later),
        ess=median(scores.ess(*weighted) for weighted in draws),
        wasserstein=median(scores.wasserstein(*weighted, reference) for weighted in draws),
    )
