"""Three models of trials with known likelihoods, and their posteriors by NUTS."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, random
from jax.scipy.stats import norm
from numpyro.infer import MCMC, NUTS

from benchmarks.held_out_models import Problem, Theta
from benchmarks.references import flat
from benchmarks.verdicts import LEVELS


def race() -> Problem:
    """400 rows of a choice and its time. Of two log-normal runners, the first to end decides."""

    def simulate(key: Array, theta: Theta) -> Array:
        left, right = dist.LogNormal(theta["mu"], theta["sigma"]).sample(key, (400,)).T
        return jnp.column_stack([right < left, theta["delay"] + jnp.minimum(left, right)])

    def log_likelihood(theta: Theta, rows: Array) -> Array:
        is_there, is_right = ~jnp.isnan(rows[:, 1]), rows[:, :1] == 1
        logs = jnp.log(jnp.where(is_there, rows[:, 1], 1) - theta["delay"])
        winner, loser = jnp.where(is_right, theta["mu"][::-1], theta["mu"]).T
        terms = norm.logpdf(logs, winner, theta["sigma"]) + norm.logsf(logs, loser, theta["sigma"])
        return jnp.sum(terms - logs, where=is_there)

    prior = {
        "delay": dist.Uniform(0.0, 0.5),
        "mu": dist.Normal(jnp.full(2, -0.5), 1.0),
        "sigma": dist.Uniform(0.1, 1.5),
    }
    return Problem(prior, simulate, log_likelihood, {})


def logistic() -> Problem:
    """300 outcomes of yes or no, with eight covariates that share a factor."""
    covariates = np.random.default_rng(0).multivariate_normal(np.zeros(8), np.eye(8) + 0.49, 300)

    def outcomes(theta: Theta) -> dist.Distribution:
        return dist.Bernoulli(logits=covariates @ theta["slopes"])

    prior = {"slopes": dist.Normal(jnp.zeros(8), 2.0)}
    return Problem(
        prior,
        lambda key, t: outcomes(t).sample(key),
        lambda t, y: outcomes(t).log_prob(y).sum(),
        {},
    )


def learning() -> Problem:
    """200 rows of a choice between two options and its reward. The better one changes in blocks."""
    second_pays = np.where(np.arange(200) // 25 % 2, 0.2, 0.8)

    def chance(theta: Theta, values: Array) -> dist.Distribution:
        return dist.Bernoulli(logits=theta["greed"] * jnp.diff(values)[0])

    def learned(theta: Theta, values: Array, row: Array) -> Array:
        return values.at[row[0]].add(theta["rate"] * (row[1] - values[row[0]]))

    def simulate(key: Array, theta: Theta) -> Array:
        def trial(values: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            (choosing, paying), pays = given
            choice = choosing < chance(theta, values).probs
            row = jnp.int32(jnp.array([choice, paying < jnp.where(choice, pays, 1 - pays)]))
            return learned(theta, values, row), row

        return jax.lax.scan(trial, jnp.full(2, 0.5), (random.uniform(key, (200, 2)), second_pays))[
            1
        ]

    def log_likelihood(theta: Theta, rows: Array) -> Array:
        def trial(values: Array, row: Array) -> tuple[Array, Array]:
            return learned(theta, values, row), chance(theta, values).log_prob(row[0])

        return jax.lax.scan(trial, jnp.full(2, 0.5), rows)[1].sum()

    prior = {"greed": dist.Uniform(0.0, 15.0), "rate": dist.Uniform(0.0, 1.0)}
    return Problem(prior, simulate, log_likelihood, {})


PROBLEMS = {make.__name__: make for make in (race, logistic, learning)}


def references(problem: Problem, truths: Theta, data: np.ndarray) -> Iterator[np.ndarray]:
    """The quantiles of each data set's posterior. The chains start at the true parameters."""

    def model(observed: Any) -> None:
        theta = {name: numpyro.sample(name, law) for name, law in problem.prior.items()}
        numpyro.factor("data", problem.log_likelihood(theta, observed))

    @jax.jit
    def draws(truth: Theta, observed: Array) -> Theta:
        start = {k: dist.biject_to(law.support).inv(truth[k]) for k, law in problem.prior.items()}
        sampler = NUTS(model, dense_mass=True, target_accept_prob=0.9)
        chain = MCMC(sampler, num_warmup=500, num_samples=5000, progress_bar=False)
        chain.run(random.key(0), observed, init_params=start)
        return chain.get_samples()

    for row, observed in enumerate(data):
        truth = {name: x[row] for name, x in truths.items()}
        yield np.quantile(flat(draws(truth, observed)), LEVELS, axis=0)
