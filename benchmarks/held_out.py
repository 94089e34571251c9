"""`infer` on six models that it was not developed on, against NUTS with their exact likelihoods."""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_median

import jaxabc
from benchmarks.held_out_models import PROBLEMS, Problem
from benchmarks.references import flat
from benchmarks.timing import print_table
from benchmarks.verdicts import LEVELS, verdict, within_error


def reference(problem: Problem, observed: Any) -> np.ndarray:
    def model() -> None:
        theta = {name: numpyro.sample(name, law) for name, law in problem.prior.items()}
        numpyro.factor("data", problem.log_likelihood(theta, observed))

    sampler = NUTS(model, init_strategy=init_to_median, dense_mass=True)
    chain = MCMC(sampler, num_warmup=1000, num_samples=20_000, progress_bar=False)
    chain.run(jax.random.key(0))
    return np.quantile(flat(chain.get_samples()), LEVELS, axis=0)


def rows(name: str, budget: int, seeds: int) -> Iterator[list[object]]:
    problem = PROBLEMS[name]()
    model = jaxabc.Model(problem.prior, problem.simulate)
    observed = problem.simulate(jax.random.key(10**6), jax.tree.map(jnp.asarray, problem.truth))
    exact = reference(problem, observed)
    for seed in range(seeds):
        key, started = jax.random.key(seed), time.perf_counter()
        posterior = jaxabc.infer(key, model, observed, max_simulations=budget, progress=False)
        seconds, table = f"{time.perf_counter() - started:.0f}", posterior.table()
        outcome = verdict(table[["5%", "50%", "95%"]].to_numpy().T, exact, bool(posterior.warning))
        held = (f"{count} of {len(table)}" for count in within_error(table, exact))
        codes = ", ".join(finding.code for finding in posterior.diagnostics)
        yield [name, seed, *outcome, *held, seconds, codes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--budget", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=2)
    given = parser.parse_args()
    warnings.simplefilter("ignore", jaxabc.ABCWarning)  # They have a column.
    held = ["medians within the error", "widths within it"]
    header = ["model", "seed", "shift", "widths", "verdict", *held, "seconds", "findings"]
    print_table(header, (x for name in given.models for x in rows(name, given.budget, given.seeds)))


if __name__ == "__main__":
    main()
