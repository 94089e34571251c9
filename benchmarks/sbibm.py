"""Accuracy on six sbibm tasks, with and without `refine`, at one budget and no other setting."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

import jaxabc
from benchmarks.sbibm_tasks import MODELS


def c2st(reference: np.ndarray, draws: np.ndarray) -> float:
    """A classifier's accuracy in telling the two apart: 0.5 is perfect, and 1 is useless."""
    points = (np.vstack([reference, draws]) - reference.mean(0)) / reference.std(0)
    points = points.astype(np.float32)
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    classifier = MLPClassifier((10 * points.shape[1],) * 2, max_iter=10_000, random_state=1)
    folds = KFold(5, shuffle=True, random_state=1)
    return float(cross_val_score(classifier, points, labels, cv=folds, n_jobs=-1).mean())


def score(task: str, folder: Path, seed: int, budget: int, methods: list[str]) -> dict[str, float]:
    observed = pd.read_csv(folder / "observation.csv").to_numpy()[0]
    reference = pd.read_csv(folder / "reference_posterior_samples.csv.bz2").to_numpy()
    running, refining, drawing = jax.random.split(jax.random.key(seed), 3)
    started = time.perf_counter()
    result = jaxabc.sample(running, MODELS[task], observed, max_simulations=budget, progress=False)
    sampling_seconds = time.perf_counter() - started
    row = {"simulations": result.num_simulations, "ess": float(result.ess)}
    for method in methods:
        started = time.perf_counter()
        if method == "unrefined":
            draws = np.asarray(result.resample(drawing, len(reference)))
        else:
            posterior = jaxabc.refine(refining, MODELS[task], result, method=method)
            draws = np.asarray(posterior.sample(drawing, len(reference)))
        if method == "likelihood":
            row["seconds"] = sampling_seconds + time.perf_counter() - started
        row[method] = c2st(reference, draws)
    return row


def main() -> None:
    methods = ["unrefined", "linear", "likelihood"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the `tasks` folder of the sbibm package")
    parser.add_argument("--tasks", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--budget", type=int, default=100_000)
    arguments = parser.parse_args()

    rows = []
    for task in arguments.tasks:
        for number in arguments.observations:
            folder = arguments.data / task / "files" / f"num_observation_{number}"
            row = score(task, folder, number, arguments.budget, arguments.methods)
            print(task, number, {name: round(value, 3) for name, value in row.items()}, flush=True)
            rows.append({"task": task} | row)
    table = pd.DataFrame(rows).groupby("task", sort=False).mean()
    table.loc["mean"] = table.mean()
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
