"""Accuracy on the sbibm tasks, of `infer` or of `sample` and `refine`, with only a budget set."""

import argparse
import itertools
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxabc
from benchmarks.c2st import c2st
from benchmarks.sbibm_tasks import TASKS, load

METHODS = ["infer", "unrefined", "linear", "likelihood"]


def draws(
    key: jax.Array, model: jaxabc.Model, observed: np.ndarray, method: str, budget: int
) -> Any:
    running, refining, drawing = jax.random.split(key, 3)
    options = {"max_simulations": budget, "progress": False}
    if method == "infer":
        return jaxabc.infer(running, model, observed, **options).sample(drawing, 10_000)
    result = jaxabc.sample(running, model, observed, **options)
    if method == "unrefined":
        return result.resample(drawing, 10_000)
    return jaxabc.refine(refining, model, result, method=method).sample(drawing, 10_000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the `tasks` folder of the sbibm package")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["infer"])
    parser.add_argument("--budgets", nargs="+", type=int, default=[1000, 10_000, 100_000])
    given = parser.parse_args()

    rows = []
    for budget, task, number, method in itertools.product(
        given.budgets, given.tasks, given.observations, given.methods
    ):
        model, observed, reference = load(task, number, given.data)
        started = time.perf_counter()
        found = np.asarray(draws(jax.random.key(number), model, observed, method, budget))
        row = {"budget": budget, "task": task, "method": method}
        rows.append(
            row | {"seconds": time.perf_counter() - started, "c2st": c2st(reference, found)}
        )
        print(number, rows[-1], flush=True)
    table = pd.DataFrame(rows).pivot_table("c2st", "task", ["method", "budget"], sort=False)
    table.loc["mean"] = table.mean()
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
