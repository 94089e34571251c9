"""Sets the paper's samplers, `auto` and `infer` beside a study's reference: a table and a figure.

Every run is kept in the output folder, so the command goes on from where it was stopped. Empty
that folder after a change to the code.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage, stats

import jaxabc
from benchmarks import references
from benchmarks.references import Draws
from benchmarks.studies import load_task
from benchmarks.timing import print_table
from jaxabc._results.printing import columns

SAMPLERS = {
    "boom_bust": ["standard", "olcm", "blocked", "hybrid", "cop-hybrid", "fullcondopt", "auto"],
    "g_and_k": ["standard", "olcm", "hybrid", "cop-hybrid", "auto"],
    "cell_145": ["olcm", "hybrid", "auto"],
}
BUDGETS = {"g_and_k": 10**6}  # The paper compares them after this many simulations.
SHOWN = {"g_and_k": ["mean_location", "locations[0]", "locations[1]", "locations[16]"]}


def entrants(study: str, task: jaxabc.tasks.Task) -> dict[str, Callable[[jax.Array], Draws]]:
    def entrant(method: Callable[..., object], **options: object) -> Callable[[jax.Array], Draws]:
        return lambda key: Draws.of(partial(method, key, task.model, task.observed, **options))

    settings = task.settings | {"max_simulations": BUDGETS.get(study)}
    found = {name: entrant(jaxabc.sample, sampler=name, **settings) for name in SAMPLERS[study]}
    found["infer"] = entrant(jaxabc.infer)
    if study == "g_and_k":
        found["ABC-Gibbs, best of 100"] = partial(references.gibbs, task, candidates=100)
    return found


def sd(draws: Draws) -> np.ndarray:
    return np.sqrt(draws.weights @ (draws.points - draws.weights @ draws.points) ** 2)


def distance(draws: Draws, target: Draws) -> float:
    """The mean over the parameters of the marginals' Wasserstein distance, in the target's sds."""
    pairs = zip(draws.points.T, target.points.T, strict=True)
    each = [stats.wasserstein_distance(*pair, draws.weights, target.weights) for pair in pairs]
    return np.mean(each / sd(target))


def halves(draws: Draws) -> list[Draws]:
    parts = np.array_split(draws.points, 2), np.array_split(draws.weights, 2)
    return [draws._replace(points=x, weights=w / w.sum()) for x, w in zip(*parts, strict=True)]


def row(name: str, runs: list[Draws], distances: list[float], target: Draws) -> list[str]:
    width = np.median([np.mean(sd(run) / sd(target)) for run in runs])
    return [
        name,
        f"{np.median(distances):.2f}",
        f"{width:.2f}",
        f"{np.median([run.simulations for run in runs]):,.0f}",
        f"{min(run.seconds for run in runs):.1f}",
        f"{sum(bool(run.warning) for run in runs)} of {len(runs)}",
    ]


def plot(runs: dict[str, Draws], names: list[str], shown: list[str]) -> plt.Figure:
    """Marginal densities. The first run is the reference."""
    figure, axes = plt.subplots(1, len(shown), figsize=(11, 2.9), layout="constrained")
    target = next(iter(runs.values()))
    for ax, name in zip(axes, shown, strict=True):
        column = names.index(name)
        centre, unit = target.points[:, column].mean(), sd(target)[column]
        values = np.concatenate([run.points[:, column] for run in runs.values()])
        ends = np.clip([centre - 7 * unit, centre + 7 * unit], values.min(), values.max())
        edges, step = np.linspace(*ends, 141, retstep=True)
        for index, (label, run) in enumerate(runs.items()):
            mass = np.histogram(run.points[:, column], edges, weights=run.weights)[0]
            bandwidth = sd(run)[column] * np.sum(run.weights**2) ** 0.2  # Scott's rule.
            density = ndimage.gaussian_filter1d(mass, max(bandwidth / step, 1)) / step
            x = edges[:-1] + step / 2
            if index:
                ax.plot(x, density, label=label, lw=1.3, color="k" if label == "infer" else None)
            else:
                ax.fill_between(x, density, label=label, color="0.8")
                ax.set(xlabel=name, yticks=[], ylim=(0, 2.2 * density.max()))
                ax.locator_params(axis="x", nbins=5)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=SAMPLERS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data", type=Path, help="a folder with the authors' data as CSV")
    parser.add_argument("--output", type=Path, default=Path("results"))
    given = parser.parse_args()
    warnings.simplefilter("ignore", jaxabc.ABCWarning)  # They have a column.

    study, task = given.study, load_task(given.study, given.data)
    source, target = references.reference(study, task, given.output)
    rows, shown = [row(source, [target], [distance(*halves(target))], target)], {source: target}
    folder = references.folder(given.output, study, task)
    for name, run in entrants(study, task).items():
        files = [folder / f"{name}_{seed}.npz" for seed in range(given.seeds)]
        runs = [references.kept(x, partial(run, jax.random.key(i))) for i, x in enumerate(files)]
        distances = [distance(each, target) for each in runs]
        rows.append(row(name, runs, distances, target))
        shown[name] = runs[np.argsort(distances)[len(runs) // 2]]
    print_table(["method", "distance", "width", "simulations", "seconds", "warned"], rows)
    names = list(columns(jax.vmap(task.model.prior.sample)(references.KEY[None])))
    figure = plot(shown, names, SHOWN.get(study, names))
    figure.savefig(given.output / f"{study}_references.png", dpi=90)


if __name__ == "__main__":
    main()
