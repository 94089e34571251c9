"""The coverage of `infer`'s intervals, and how often it warns, on three models of raw data."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import jaxabc
from benchmarks.timing import print_table


def skewed_draws(key: Array, theta: Array) -> Array:
    """A hundred from a Weibull distribution, given its log scale and log shape."""
    return jnp.exp(theta[0]) * jax.random.exponential(key, (100,)) ** jnp.exp(-theta[1] / 2)


def moving_average(key: Array, theta: Array) -> Array:
    noise = jax.random.normal(key, (102,))
    return noise[2:] + theta[0] * noise[1:-1] + theta[1] * noise[:-2]


def counts_on_a_covariate(key: Array, theta: Array) -> Array:
    return jaxabc.simulators.poisson(key, jnp.exp(theta[0] + theta[1] * jnp.linspace(-1, 1, 50)))


MODELS = {
    "weibull_draws": jaxabc.Model(dist.Normal(jnp.zeros(2), 1.0), skewed_draws),
    "moving_average": jaxabc.Model(dist.Uniform(-jnp.ones(2), 1.0), moving_average),
    "poisson_regression": jaxabc.Model(dist.Normal(jnp.ones(2), 1.0), counts_on_a_covariate),
}


def row(name: str, datasets: int, budget: int) -> list[str]:
    has_warned = []

    def infer(*arguments: Any) -> Any:
        posterior = jaxabc.infer(*arguments, max_simulations=budget, progress=False)
        has_warned.append(bool(posterior.warning))
        return posterior

    found = jaxabc.calibrate(jax.random.key(0), MODELS[name], datasets, method=infer)
    shares = (", ".join(f"{x:.3f}" for x in found.coverage(level)) for level in (0.9, 0.5))
    return [name, *shares, f"{np.mean(has_warned):.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--datasets", type=int, default=100)
    parser.add_argument("--budget", type=int, default=2000)
    given = parser.parse_args()
    errors = (np.sqrt(p * (1 - p) / given.datasets) for p in (0.9, 0.5))
    header = [f"{p}% (standard error {e:.3f})" for p, e in zip((90, 50), errors, strict=True)]
    rows = (row(name, given.datasets, given.budget) for name in given.models)
    print_table(["model", *header, "warned"], rows)


if __name__ == "__main__":
    main()
