"""Tables of rows, each with a `RowModel` and the exact likelihood of a row for its reference."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jax import random
from jax.scipy import special

import jaxabc


class Study(NamedTuple):
    model: jaxabc.RowModel
    table: pd.DataFrame
    log_likelihood: Callable[[Any, Any], jax.Array]  # Of one row, given the parameters.


def varying(**kinds: Any) -> Callable[[Any], dict[str, Any]]:
    """A group prior, from the shared parameters that are called `x_mean` and `x_sd`."""
    return lambda s: {x: kind(s[f"{x}_mean"], s[f"{x}_sd"]) for x, kind in kinds.items()}


def hyperpriors(sd: float = 0.5, **means: tuple[float, float]) -> dict[str, Any]:
    prior = {f"{name}_mean": dist.Normal(*x) for name, x in means.items()}
    return prior | {f"{name}_sd": dist.HalfNormal(sd) for name in means}


def single_outcome(outcome: str, distribution: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    """The simulator and the log likelihood of a single outcome."""
    return (
        lambda key, theta, row: {outcome: distribution(theta, row).sample(key)},
        lambda theta, row: distribution(theta, row).log_prob(row[outcome]),
    )


def repeated(shared: dict[str, Any], count: int) -> dict[str, Any]:
    return {name: jnp.broadcast_to(x, (count, *jnp.shape(x))) for name, x in shared.items()}


def made_up(model: jaxabc.RowModel, design: pd.DataFrame, **shared: Any) -> pd.DataFrame:
    """The design, with outcomes at these shared parameters. Its groups count from 0."""
    theta = repeated(shared, len(design))
    for number, (name, prior) in enumerate(model.group_prior(shared).items() if model.by else ()):
        groups = design[model.by].to_numpy()
        theta[name] = prior.sample(random.key(number), (groups.max() + 1,))[groups]
    covariates = {name: jnp.asarray(design[name]) for name in model.covariates}
    keys = random.split(random.key(99), len(design))
    return design.assign(**jax.device_get(jax.vmap(model.simulator)(keys, theta, covariates)))


def _groups(rng: np.random.Generator, groups: int, rows: int) -> np.ndarray:
    """Of very unequal sizes."""
    shares = rng.dirichlet(np.ones(groups))
    return np.append(np.arange(groups), rng.choice(groups, rows - groups, p=shares))


def decisions(folder: Path) -> Study:
    """Two diffusions race to a bound. One trial in twenty is a guess, at any time within 5 s."""

    def drifts(theta: Any, row: Any) -> jax.Array:
        lead = theta["edge"] + theta["conflict"] * row["conflict"]
        return jax.nn.softplus(jnp.stack([theta["speed"] - lead / 2, theta["speed"] + lead / 2]))

    def simulate(key: jax.Array, theta: Any, row: Any) -> Any:
        racing, guessing = random.split(key)
        bound, (lapse, side, when) = theta["bound"], random.uniform(guessing, (3,))
        arrivals = bound**2 * random.wald(racing, 1 / (bound * drifts(theta, row)))
        decided = jnp.array([arrivals.argmin(), theta["delay"] + arrivals.min()])
        response, rt = jnp.where(lapse < 0.05, jnp.array([side < 0.5, 5 * when]), decided)
        return {"response": response, "rt": rt}

    def log_likelihood(theta: Any, row: Any) -> jax.Array:
        time, bound = jnp.maximum(row["rt"] - theta["delay"], 1e-3), theta["bound"]
        winner, loser = drifts(theta, row)[jnp.array([row["response"], 1 - row["response"]])]
        arrives = bound / time * jnp.exp(dist.Normal(winner * time, time**0.5).log_prob(bound))
        mirrored = 2 * bound * loser + special.log_ndtr(-(bound + loser * time) / time**0.5)
        waits = special.ndtr((bound - loser * time) / time**0.5) - jnp.exp(mirrored)
        return jnp.log(0.95 * arrives * waits.clip(0) + 0.05 * 0.5 / 5)

    prior = hyperpriors(speed=(1, 1), edge=(0, 1), bound=(0.5, 0.5), delay=(-1.2, 0.5))
    own = varying(speed=dist.Normal, edge=dist.Normal, bound=dist.LogNormal, delay=dist.LogNormal)
    prior["conflict"] = dist.Normal(0, 1)
    model = jaxabc.RowModel(prior, simulate, ["conflict"], "subject", own)
    return Study(model, pd.read_csv(folder / "decisions.csv"), log_likelihood)


def radon(folder: Path) -> Study:
    def reading(theta: Any, row: Any) -> Any:
        effects = theta["floor"] * row["floor"] + theta["uranium"] * row["uranium"]
        return dist.Normal(theta["level"] + effects, theta["noise"])

    simulate, log_likelihood = single_outcome("radon", reading)
    prior = hyperpriors(1.0, level=(0, 3)) | {"noise": dist.HalfNormal(1)}
    prior |= dict.fromkeys(["floor", "uranium"], dist.Normal(0, 3))
    own = varying(level=dist.Normal)
    model = jaxabc.RowModel(prior, simulate, ["floor", "uranium"], "county", own)
    return Study(model, pd.read_csv(folder / "radon.csv"), log_likelihood)


def birds(groups: int = 40, rows: int = 800) -> Study:
    """Overdispersed counts with surplus zeros, by habitat and altitude, in sites."""

    def count(theta: Any, row: Any) -> Any:
        habitat = jnp.array([0, theta["wood"], theta["marsh"]])[row["habitat"]]
        mean = jnp.exp(theta["site"] + habitat + theta["slope"] * row["altitude"])
        return dist.ZeroInflatedNegativeBinomial2(mean, theta["shape"], gate=theta["absent"])

    (simulate, log_likelihood), rng = single_outcome("count", count), np.random.default_rng(0)
    prior = hyperpriors(site=(1, 1)) | dict.fromkeys(["wood", "marsh", "slope"], dist.Normal(0, 1))
    prior |= {"shape": dist.LogNormal(1, 1), "absent": dist.Beta(1, 3)}
    own = varying(site=dist.Normal)
    model = jaxabc.RowModel(prior, simulate, ["habitat", "altitude"], "place", own)
    design = {"habitat": rng.integers(3, size=rows), "altitude": rng.normal(size=rows)}
    design = pd.DataFrame(design | {"place": _groups(rng, groups, rows)})
    truth = {"site_mean": 2, "site_sd": 0.5, "wood": 0.5, "marsh": -0.8, "slope": -0.4}
    return Study(model, made_up(model, design, **truth, shape=4, absent=0.2), log_likelihood)


def relapses() -> Study:
    """Weibull times, censored at each patient's own end of follow-up. The clinics hardly differ."""

    def time(theta: Any, row: Any) -> Any:
        scale = jnp.exp(theta["clinic"] + theta["drug"] * row["treated"])
        return dist.Weibull(scale, theta["shape"])

    def simulate(key: jax.Array, theta: Any, row: Any) -> Any:
        return {"months": jnp.minimum(time(theta, row).sample(key), row["followed"])}

    def log_likelihood(theta: Any, row: Any) -> jax.Array:
        own, months = time(theta, row), row["months"]
        log_survival = -((months / own.scale) ** own.concentration)
        return jnp.where(months < row["followed"], own.log_prob(months), log_survival)

    prior = hyperpriors(clinic=(3, 1)) | {
        "drug": dist.Normal(0, 1),
        "shape": dist.LogNormal(0, 0.5),
    }
    own, rng = varying(clinic=dist.Normal), np.random.default_rng(1)
    model = jaxabc.RowModel(prior, simulate, ["treated", "followed"], "hospital", own)
    design = {"treated": rng.integers(2, size=600), "followed": rng.uniform(6, 48, 600)}
    design = pd.DataFrame(design | {"hospital": _groups(rng, 25, 600)}).astype({"followed": "f"})
    table = made_up(model, design, clinic_mean=3, clinic_sd=0.05, drug=0.4, shape=1.4)
    return Study(model, table, log_likelihood)


def doses() -> Study:
    """A drug's concentration after a dose, with three parameters a person and 10% noise."""

    def concentration(theta: Any, row: Any) -> Any:
        out, into, hours = theta["out"], theta["out"] + theta["uptake"], row["hours"]
        share = (
            into / theta["uptake"] * jnp.exp(-out * hours) * -jnp.expm1(-theta["uptake"] * hours)
        )
        return dist.LogNormal(jnp.log(row["dose"] / theta["volume"] * share), theta["noise"])

    (simulate, log_likelihood), rng = (
        single_outcome("concentration", concentration),
        np.random.default_rng(2),
    )
    prior = hyperpriors(out=(-2, 0.5), uptake=(0, 0.5), volume=(3, 1)) | {
        "noise": dist.HalfNormal(0.3)
    }
    own = varying(out=dist.LogNormal, uptake=dist.LogNormal, volume=dist.LogNormal)
    model = jaxabc.RowModel(prior, simulate, ["dose", "hours"], "person", own)
    person = np.repeat(np.arange(30), 10)
    hours = np.tile(np.geomspace(0.25, 24, 10), 30) * rng.lognormal(0, 0.1, 300)
    design = pd.DataFrame(
        {"person": person, "hours": hours, "dose": rng.uniform(200, 400, 30)[person]}
    )
    truth = {"out_mean": -2.4, "uptake_mean": 0.3, "volume_mean": 3.4, "noise": 0.1}
    table = made_up(model, design, **truth, out_sd=0.25, uptake_sd=0.6, volume_sd=0.15)
    return Study(model, table, log_likelihood)


def pupils() -> Study:
    """A grade from 0 to 4 and a score that depends on it. A fifth of each is missing."""

    def parts(theta: Any, row: Any) -> tuple[Any, Any]:
        ability = theta["school"] + theta["trend"] * (row["year"] - 2010)
        grade = dist.OrderedLogistic(ability, jnp.array([-2, -0.5, 0.5, 2]))
        return grade, lambda x: dist.StudentT(
            5, 50 + theta["gain"] * x + 4 * ability, theta["noise"]
        )

    def simulate(key: jax.Array, theta: Any, row: Any) -> Any:
        (grade, score), keys = parts(theta, row), random.split(key)
        return {"grade": (drawn := grade.sample(keys[0])), "score": score(drawn).sample(keys[1])}

    def log_likelihood(theta: Any, row: Any) -> jax.Array:
        (grade, score), each = parts(theta, row), jnp.arange(5)
        of_score = score(each).log_prob(jnp.nan_to_num(row["score"])) * ~jnp.isnan(row["score"])
        may_be = jnp.isnan(row["grade"]) | (row["grade"] == each)
        return special.logsumexp(grade.log_prob(each) + of_score, where=may_be)

    prior = hyperpriors(1.0, school=(0, 2)) | {"trend": dist.Normal(0, 1)}
    prior |= {"gain": dist.Normal(0, 100), "noise": dist.HalfCauchy(25)}
    model = jaxabc.RowModel(prior, simulate, ["year"], "name", varying(school=dist.Normal))
    rng = np.random.default_rng(3)
    design = pd.DataFrame({"name": _groups(rng, 30, 1000), "year": rng.integers(2005, 2020, 1000)})
    table = made_up(model, design, school_mean=0, school_sd=0.7, trend=0.05, gain=5, noise=6)
    for name in "grade", "score":
        table[name] = table[name].mask(rng.random(1000) < 0.2)
    return Study(model, table, log_likelihood)


def latencies() -> Study:
    """Log-normal times after each animal's own delay, below which there is none."""

    def simulate(key: jax.Array, theta: Any, row: Any) -> Any:
        return {"time": theta["delay"] + dist.LogNormal(theta["mu"], theta["sigma"]).sample(key)}

    def log_likelihood(theta: Any, row: Any) -> jax.Array:
        rest = jnp.maximum(row["time"] - theta["delay"], 1e-6)
        way_back = 1e3 * jnp.minimum(row["time"] - theta["delay"], 0)  # For a chain's start.
        return dist.LogNormal(theta["mu"], theta["sigma"]).log_prob(rest) + way_back

    prior = hyperpriors(delay=(-1, 0.5)) | {
        "mu": dist.Normal(0, 1),
        "sigma": dist.LogNormal(-0.5, 0.5),
    }
    model = jaxabc.RowModel(prior, simulate, by="animal", group_prior=varying(delay=dist.LogNormal))
    design = pd.DataFrame({"animal": _groups(np.random.default_rng(4), 12, 600)})
    table = made_up(model, design, delay_mean=-1, delay_sd=0.3, mu=-1, sigma=0.7)
    return Study(model, table, log_likelihood)
