"""The coverage of the refined default's 90% intervals, on three models."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from benchmarks.timing import print_table


def normal_sample(key: jax.Array, theta: dict[str, jax.Array]) -> jax.Array:
    y = theta["mu"] + theta["sigma"] * jax.random.normal(key, (20,))
    return jnp.array([y.mean(), y.std()])


def trend_in_counts(key: jax.Array, theta: jax.Array) -> jax.Array:
    return jaxabc.simulators.poisson(key, jnp.exp(theta[0] + theta[1] * jnp.linspace(-1, 1, 4)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--budget", type=int, default=10_000)
    arguments = parser.parse_args()
    normal_prior = {"mu": tfd.Normal(0.0, 5.0), "sigma": tfd.LogNormal(0.0, 1.0)}
    models = {
        "normal sample": jaxabc.Model(normal_prior, normal_sample),
        "trend in counts": jaxabc.Model(tfd.Normal([2.0, 0.0], 1.0), trend_in_counts),
        "two moons": jaxabc.tasks.two_moons().model,
    }

    def row(name: str) -> list[str]:
        found = jaxabc.calibrate(
            jax.random.key(0), models[name], arguments.datasets, max_simulations=arguments.budget
        )
        shares = (np.hstack(jax.tree.leaves(found.coverage(level))) for level in (0.9, 0.5))
        return [name, *(", ".join(f"{share:.3f}" for share in each) for each in shares)]

    errors = (np.sqrt(p * (1 - p) / arguments.datasets) for p in (0.9, 0.5))
    header = [f"{p}% (standard error {e:.3f})" for p, e in zip((90, 50), errors, strict=True)]
    print_table(["model", *header], map(row, models))


if __name__ == "__main__":
    main()
