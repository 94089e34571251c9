"""Tables that were written after the design of `RowModel` was fixed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax.scipy import special

import jaxabc
from benchmarks.row_models import Study, hyperpriors, made_up, single_outcome, varying


def seeds() -> Study:
    """How many of 10 to 80 seeds germinate. Each of 150 plates is a group of one row."""

    def germinated(theta: Any, row: Any) -> Any:
        return dist.Binomial(row["sown"], logits=theta["odds"] + theta["water"] * row["water"])

    (simulate, log_likelihood), rng = single_outcome("up", germinated), np.random.default_rng(10)
    prior = hyperpriors(1.0, odds=(0, 2)) | {"water": dist.Normal(0, 2)}
    model = jaxabc.RowModel(prior, simulate, ["sown", "water"], "plate", varying(odds=dist.Normal))
    design = {"plate": range(150), "sown": rng.integers(10, 81, 150), "water": rng.random(150)}
    table = made_up(model, pd.DataFrame(design), odds_mean=-1, odds_sd=0.4, water=1.5)
    return Study(model, table, log_likelihood)


def deadlines() -> Study:
    """Log-normal times to answer. After a deadline of 2 s, the time is NaN."""

    def time(theta: Any, row: Any) -> Any:
        return dist.LogNormal(theta["pace"] + theta["cost"] * row["load"], theta["spread"])

    def simulate(key: jax.Array, theta: Any, row: Any) -> Any:
        return {"rt": jnp.where((rt := time(theta, row).sample(key)) < 2, rt, jnp.nan)}

    def log_likelihood(theta: Any, row: Any) -> jax.Array:
        own = time(theta, row)
        late = special.log_ndtr((own.loc - jnp.log(2)) / own.scale)
        return jnp.where(jnp.isnan(row["rt"]), late, own.log_prob(jnp.nan_to_num(row["rt"], nan=1)))

    prior = hyperpriors(pace=(0, 0.5), spread=(-1, 0.5)) | {"cost": dist.Normal(0, 0.3)}
    own = varying(pace=dist.Normal, spread=dist.LogNormal)
    model = jaxabc.RowModel(prior, simulate, ["load"], "person", own)
    design = pd.DataFrame({"person": np.arange(2000) // 100, "load": np.arange(2000) % 4})
    truth = {"pace_mean": -0.1, "pace_sd": 0.25, "spread_mean": -0.8, "spread_sd": 0.2}
    return Study(model, made_up(model, design, **truth, cost=0.15), log_likelihood)


def assays() -> Study:
    """A saturating response with 15% noise, reported as 0.5 when it is lower. It has no groups."""

    def signal(theta: Any, row: Any) -> Any:
        share = jax.nn.sigmoid(theta["hill"] * jnp.log(row["dose"] / theta["half"]))
        return dist.LogNormal(jnp.log(0.2 + theta["top"] * share), theta["noise"])

    def simulate(key: jax.Array, theta: Any, row: Any) -> Any:
        return {"signal": jnp.maximum(signal(theta, row).sample(key), 0.5)}

    def log_likelihood(theta: Any, row: Any) -> jax.Array:
        own = signal(theta, row)
        below = special.log_ndtr((jnp.log(0.5) - own.loc) / own.scale)
        return jnp.where(row["signal"] > 0.5, own.log_prob(row["signal"]), below)

    prior = {"top": dist.LogNormal(2, 2), "half": dist.LogNormal(0, 3), "hill": dist.Gamma(3, 2)}
    model = jaxabc.RowModel(prior | {"noise": dist.HalfNormal(1)}, simulate, ["dose"])
    design = pd.DataFrame({"dose": np.geomspace(0.01, 1000, 1500)})
    return Study(
        model, made_up(model, design, top=30, half=8, hill=1.2, noise=0.15), log_likelihood
    )


def exams() -> Study:
    """Right or wrong answers of 100 students to 15 questions, each with its own difficulty."""

    def answer(theta: Any, row: Any) -> Any:
        chance = jax.nn.sigmoid(theta["skill"] - theta["difficulty"][row["question"]])
        return dist.Bernoulli(0.2 + 0.8 * chance)

    def own(shared: Any) -> Any:
        return {"skill": dist.Normal(0, shared["sd"])}

    simulate, log_likelihood = single_outcome("right", answer)
    prior = {"sd": dist.HalfNormal(2), "difficulty": dist.Normal(jnp.zeros(15), 1.5)}
    model = jaxabc.RowModel(prior, simulate, ["question"], "student", own)
    design = pd.DataFrame({"student": np.arange(1500) // 15, "question": np.arange(1500) % 15})
    table = made_up(model, design, sd=1.2, difficulty=np.linspace(-2, 2, 15))
    return Study(model, table, log_likelihood)
