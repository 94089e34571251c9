"""`infer` with a `RowModel`, beside NumPyro's NUTS with the exact likelihood."""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxabc
from benchmarks import held_out_rows, row_models
from benchmarks.row_models import Study
from benchmarks.timing import peak_gigabytes, print_table
from benchmarks.verdicts import verdict, within_error

REAL, DEVELOPED = ["decisions", "radon"], ["birds", "relapses", "doses", "pupils", "latencies"]
HELD_OUT = ["seeds", "deadlines", "assays", "exams"]


def reference(study: Study, is_centred: bool, draws: int) -> tuple[np.ndarray, float, float]:
    """Quantiles in the order of a posterior's table, the least ESS, and the CPU seconds."""
    model, started = study.model, time.process_time()
    groups = study.table[model.by].factorize(sort=True)[0] if model.by else np.zeros(1, int)
    rows = {name: jnp.asarray(column) for name, column in study.table.items()}

    def joint() -> None:
        shared = {name: numpyro.sample(name, prior) for name, prior in model.prior.items()}
        theta = row_models.repeated(shared, len(study.table))
        for name, prior in model.group_prior(shared).items() if model.by else ():
            normal = dist.Normal(prior.loc, prior.scale) if is_centred else dist.Normal()
            x = numpyro.sample(f"_{name}", normal.expand([groups.max() + 1]))
            x = x if is_centred else prior.loc + prior.scale * x
            own = jnp.exp(x) if isinstance(prior, dist.LogNormal) else x
            theta[name] = numpyro.deterministic(name, own)[groups]
        numpyro.factor("rows", jax.vmap(study.log_likelihood)(theta, rows).sum())

    kernel = NUTS(joint, target_accept_prob=0.9, init_strategy=init_to_median)
    chain = MCMC(kernel, num_warmup=700, num_samples=draws, progress_bar=False)
    chain.run(jax.random.key(0))
    found = {name: x for name, x in chain.get_samples().items() if not name.startswith("_")}
    columns = np.hstack([x.reshape(draws, -1) for x in jax.tree.leaves(found)], dtype=float)
    ess = numpyro.diagnostics.effective_sample_size(columns[None]).min()
    return np.quantile(columns, [0.05, 0.5, 0.95], axis=0), ess, time.process_time() - started


def fitted(study: Study, budget: int, seed: int) -> tuple[Any, float]:
    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    started, options = time.process_time(), {"max_simulations": budget, "progress": False}
    posterior = jaxabc.infer(jax.random.key(seed), study.model, study.table, **options)
    return posterior, time.process_time() - started


def accuracy(options: argparse.Namespace) -> Iterator[list[str]]:
    for name in options.tables:
        module = held_out_rows if name in HELD_OUT else row_models
        study = getattr(module, name)(*[options.data] * (name in REAL))
        exact, ess, taken = reference(study, options.centred, options.draws)
        for seed in options.seeds:
            jax.clear_caches()
            posterior, seconds = fitted(study, options.budget, seed)
            table = posterior.table()
            found = verdict(
                table[["5%", "50%", "95%"]].to_numpy().T, exact, bool(posterior.warning)
            )
            held = [f"{x} of {len(table)}" for x in within_error(table, exact)]
            costs = f"{seconds:.0f}; {table.ess.min():,.0f}", f"{taken:.0f}; {ess:,.0f}"
            yield [name, *found, *held, *costs, " ".join(x.code for x in posterior.diagnostics)]


def growth(groups: int, rows: int, budget: int) -> list[str]:
    posterior, seconds = fitted(row_models.birds(groups, rows), budget, 0)
    costs = f"{seconds:.0f}", f"{peak_gigabytes():.1f}", f"{posterior.table().ess.min():,.0f}"
    return [f"{groups:,}", f"{rows:,}", *costs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=[*REAL, *DEVELOPED, *HELD_OUT, "growth"])
    parser.add_argument("--data", type=Path, help="the folder of decisions.csv and radon.csv")
    parser.add_argument("--budget", type=int, default=2_000_000)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--draws", type=int, default=4000, help="of the reference")
    parser.add_argument("--centred", action="store_true", help="the reference's groups")
    options = parser.parse_args()
    if options.data is None and set(REAL) & set(options.tables):
        parser.error("The real tables need --data. docs/benchmarks.md says where they are from.")
    if options.tables != ["growth"]:
        header = ["table", "shift", "widths", "verdict", "medians within the error", "widths"]
        print_table([*header, "CPU seconds; ESS", "exact NUTS", "findings"], accuracy(options))
        return
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        sizes = (40, 500), (400, 500), (40, 5000)
        rows = (pool.submit(growth, *size, options.budget).result() for size in sizes)
        print_table(["groups", "rows", "CPU seconds", "GB", "least ESS"], rows)


if __name__ == "__main__":
    main()
