"""Six models of posteriordb (github.com/stan-dev/posteriordb), on their raw data."""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

import jaxabc
from benchmarks.sbibm_tasks import predator_prey


class Problem(NamedTuple):
    model: jaxabc.Model
    observed: np.ndarray
    # From draws to a matrix with the reference's columns.
    reported: Callable[[dict[str, Array]], Any]


def _columns(*names: str) -> Callable[[dict[str, Array]], Any]:
    return lambda draws: np.column_stack([draws[name] for name in names])


def lynx_hare(data: dict[str, Any]) -> Problem:
    def simulate(key: Array, theta: dict[str, Array]) -> Array:
        path = predator_prey(theta["rates"], theta["start"], interval=1.0, count=21)
        return path * jnp.exp(theta["sigma"] * jax.random.normal(key, path.shape))

    centres, widths = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
    prior = {
        "rates": dist.TruncatedNormal(centres, widths, low=0.0),
        "start": dist.LogNormal(jnp.full(2, np.log(10)), 1.0),
        "sigma": dist.LogNormal(jnp.full(2, -1.0), 1.0),
    }
    observed = np.array([data["y_init"], *data["y"]])
    return Problem(jaxabc.Model(prior, simulate), observed, _columns("rates", "start", "sigma"))


def eight_schools(data: dict[str, Any]) -> Problem:
    def effects(theta: dict[str, Array]) -> Array:
        return theta["mu"][..., None] + theta["tau"][..., None] * theta["z"]

    def simulate(key: Array, theta: dict[str, Array]) -> Array:
        return effects(theta) + np.array(data["sigma"]) * jax.random.normal(key, (8,))

    def reported(draws: dict[str, Array]) -> Any:
        return np.column_stack([effects(draws), draws["mu"], draws["tau"]])

    prior = {"mu": dist.Normal(0, 5), "tau": dist.HalfCauchy(5), "z": dist.Normal(jnp.zeros(8), 1)}
    return Problem(jaxabc.Model(prior, simulate), np.array(data["y"]), reported)


def kidiq(data: dict[str, Any]) -> Problem:
    def simulate(key: Array, theta: dict[str, Array]) -> Array:
        line = theta["beta"][0] + theta["beta"][1] * np.array(data["mom_iq"])
        return line + theta["sigma"] * jax.random.normal(key, line.shape)

    bounds = jnp.array([200.0, 5.0])
    prior = {"beta": dist.Uniform(-bounds, bounds), "sigma": dist.HalfCauchy(2.5)}
    observed = np.array(data["kid_score"])
    return Problem(jaxabc.Model(prior, simulate), observed, _columns("beta", "sigma"))


def garch(data: dict[str, Any]) -> Problem:
    def simulate(key: Array, theta: dict[str, Array]) -> Array:
        def step(variance: Array, noise: Array) -> tuple[Array, Array]:
            error = jnp.sqrt(variance) * noise
            alpha, beta, _ = theta["shares"]
            return theta["alpha0"] + alpha * error**2 + beta * variance, theta["mu"] + error

        return jax.lax.scan(step, data["sigma1"] ** 2, jax.random.normal(key, (data["T"],)))[1]

    def reported(draws: dict[str, Array]) -> Any:
        return np.column_stack([draws["mu"], draws["alpha0"], draws["shares"][:, :2]])

    prior = {
        "mu": dist.Uniform(-20, 20),
        "alpha0": dist.Uniform(0, 10),
        "shares": dist.Dirichlet(jnp.ones(3)),  # Uniform over the stationary triangle.
    }
    return Problem(jaxabc.Model(prior, simulate), np.array(data["y"]), reported)


def arma(data: dict[str, Any]) -> Problem:
    def simulate(key: Array, theta: dict[str, Array]) -> Array:
        def step(last: tuple[Array, Array], error: Array) -> tuple[Any, Array]:
            y = theta["mu"] + theta["phi"] * last[0] + theta["theta"] * last[1] + error
            return (y, error), y

        errors = theta["sigma"] * jax.random.normal(key, (data["T"],))
        return jax.lax.scan(step, (theta["mu"], jnp.zeros(())), errors)[1]

    stable = dist.TruncatedNormal(0.0, 2.0, low=-1.0, high=1.0)
    prior = {"mu": dist.Normal(0, 10), "phi": stable, "theta": stable}
    model = jaxabc.Model(prior | {"sigma": dist.HalfCauchy(2.5)}, simulate)
    return Problem(model, np.array(data["y"]), _columns("mu", "phi", "theta", "sigma"))


def gauss_mix(data: dict[str, Any]) -> Problem:
    def simulate(key: Array, theta: dict[str, Array]) -> Array:
        choice, noise = jax.random.split(key)
        is_lower = jax.random.bernoulli(choice, theta["theta"], (data["N"],))
        mean, sd = (jnp.where(is_lower, *theta[name]) for name in ("mu", "sigma"))
        return mean + sd * jax.random.normal(noise, mean.shape)

    ordered_means = jaxabc.Prior(
        lambda key: jnp.sort(2 * jax.random.normal(key, (2,))),
        lambda mu: jnp.where(mu[0] < mu[1], -jnp.sum(mu**2) / 8, -jnp.inf),
    )
    prior = {"mu": ordered_means, "sigma": dist.HalfNormal(jnp.full(2, 2.0))}
    model = jaxabc.Model(prior | {"theta": dist.Beta(5.0, 5.0)}, simulate)
    return Problem(model, np.array(data["y"]), _columns("mu", "sigma", "theta"))


# With their names in posteriordb.
_POSTERIORS = {
    eight_schools: "eight_schools-eight_schools_noncentered",
    lynx_hare: "hudson_lynx_hare-lotka_volterra",
    kidiq: "kidiq-kidscore_momiq",
    garch: "garch-garch11",
    arma: "arma-arma11",
    gauss_mix: "low_dim_gauss_mix-low_dim_gauss_mix",
}
PROBLEMS = {make.__name__: make for make in _POSTERIORS}


def load(name: str, clone: Path) -> tuple[Problem, np.ndarray]:
    """The problem, and the reference's 5%, 50% and 95% quantiles as rows."""
    folder, make = clone / "posterior_database", PROBLEMS[name]
    entry = json.loads((folder / "posteriors" / f"{_POSTERIORS[make]}.json").read_text())
    data = _unzipped(folder / "data/data", entry["data_name"])
    chains = _unzipped(
        folder / "reference_posteriors/draws/draws", entry["reference_posterior_name"]
    )
    draws = np.hstack([list(chain.values()) for chain in chains])
    return make(data), np.quantile(draws, [0.05, 0.5, 0.95], axis=1)


def _unzipped(folder: Path, name: str) -> Any:
    return json.loads(zipfile.Path(folder / f"{name}.json.zip", f"{name}.json").read_text())
