"""Accuracy on the sbibm tasks, of `infer` or of `sample` and `refine`, with only a budget set."""

import argparse
import itertools
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxabc
from benchmarks.c2st import c2st
from benchmarks.sbibm_tasks import TASKS, load
from benchmarks.verdicts import LEVELS, verdict, within_error

METHODS = ["infer", "unrefined", "linear", "likelihood"]


def draws(
    key: jax.Array, model: jaxabc.Model, observed: np.ndarray, method: str, budget: int
) -> tuple[Any, Any]:
    """With the result that they are from."""
    running, refining, drawing = jax.random.split(key, 3)
    run = jaxabc.infer if method == "infer" else jaxabc.sample
    result = run(running, model, observed, max_simulations=budget, progress=False)
    if method == "unrefined":
        return result.resample(drawing, 10_000), result
    if method != "infer":
        result = jaxabc.refine(refining, model, result, method=method)
    return result.sample(drawing, 10_000), result


def errors(posterior: jaxabc.Posterior, reference: np.ndarray) -> dict[str, Any]:
    table, exact = posterior.table(), np.quantile(reference, LEVELS, axis=0)
    word = verdict(table[["5%", "50%", "95%"]].to_numpy().T, exact, bool(posterior.warning))[-1]
    held = [count / len(table) for count in within_error(table, exact)]
    return {"verdict": word, "warned": bool(posterior.warning), "within the error": held}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the `tasks` folder of the sbibm package")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["infer"])
    parser.add_argument("--budgets", nargs="+", type=int, default=[1000, 10_000, 100_000])
    given = parser.parse_args()

    warnings.simplefilter("ignore", jaxabc.ABCWarning)  # The rows say which runs warned.
    rows = []
    for budget, task, number, method in itertools.product(
        given.budgets, given.tasks, given.observations, given.methods
    ):
        model, observed, reference = load(task, number, given.data)
        started = time.perf_counter()
        found, result = jax.block_until_ready(
            draws(jax.random.key(number), model, observed, method, budget)
        )
        row = {"budget": budget, "task": task, "method": method}
        row |= {"seconds": round(time.perf_counter() - started)}
        row |= {"c2st": c2st(reference, np.asarray(found))}
        rows.append(row | (errors(result, reference) if method == "infer" else {}))
        print(number, rows[-1], flush=True)
    table = pd.DataFrame(rows).pivot_table("c2st", "task", ["method", "budget"], sort=False)
    table.loc["mean"] = table.mean()
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
