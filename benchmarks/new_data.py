"""What an earlier posterior saves as a guide, when an epidemic's series grows by a week."""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import jaxabc
from benchmarks.held_out import reference
from benchmarks.held_out_models import Problem
from benchmarks.references import flat
from benchmarks.timing import print_table
from benchmarks.verdicts import LEVELS, verdict

TRUTH = {"contacts": 0.5, "days": 4.0, "first cases": 20.0, "reported": 0.3}
PEOPLE, BEFORE, AFTER = 20_000, 35, 42


def prior_of(spread: float) -> dict[str, Any]:
    return {
        "contacts": dist.LogNormal(-0.7, 0.7 * spread),
        "days": dist.LogNormal(1.5, 0.5 * spread),
        "first cases": dist.LogNormal(2.0, 1.5 * spread),
        "reported": dist.Beta(2.0, 2.0),
    }


def expected(theta: Any, days: int) -> Any:
    """The reported cases of each day, in a deterministic SIR model."""

    def day(people: Any, _: Any) -> Any:
        healthy, ill = people
        cases = -healthy * jnp.expm1(-theta["contacts"] * ill / PEOPLE)
        return (healthy - cases, ill * jnp.exp(-1 / theta["days"]) + cases), cases

    start = jnp.float32(PEOPLE), jnp.float32(theta["first cases"])
    return 0.1 + theta["reported"] * jax.lax.scan(day, start, length=days)[1]


def simulate(key: Any, theta: Any, days: int) -> Any:
    return jaxabc.simulators.poisson(key, expected(theta, days))


def log_likelihood(theta: Any, cases: Any) -> Any:
    return dist.Poisson(expected(theta, AFTER)).log_prob(cases).sum()


def rows(budgets: list[int], seeds: int, spread: float) -> Iterator[list[object]]:
    prior = prior_of(spread)
    earlier, model = (jaxabc.Model(prior, partial(simulate, days=x)) for x in (BEFORE, AFTER))
    cases = simulate(jax.random.key(2026), TRUTH, AFTER).astype(int)
    exact = reference(Problem(prior, model.simulator, log_likelihood, TRUTH), cases)
    infer = partial(jaxabc.infer, progress=False)
    old = infer(jax.random.key(100), earlier, cases[:BEFORE], max_simulations=20_000)
    for budget in budgets:
        for guide in None, old:
            found = []
            for key in map(jax.random.key, range(seeds)):
                posterior = infer(key, model, cases, max_simulations=budget, guide=guide)
                quantiles = np.quantile(flat(posterior.sample(key, 10_000)), LEVELS, axis=0)
                found.append(verdict(quantiles, exact, posterior.warning is not None))
            shifts, widths, words = ("; ".join(x) for x in zip(*found, strict=True))
            yield [f"{budget:,}", "no" if guide is None else "yes", shifts, widths, words]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", nargs="+", type=int, default=[500, 1000, 3000, 10_000])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--spread", type=float, default=1, help="times the priors' log sds")
    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    header = ["simulations", "guided", "shifts", "widths", "verdicts"]
    print_table(header, rows(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
