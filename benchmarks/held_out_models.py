"""Six models with known likelihoods, on which `infer` was not developed. Keep it so."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, random

Theta = dict[str, Array]


class Problem(NamedTuple):
    prior: dict[str, dist.Distribution]
    simulate: Callable[[Array, Theta], Any]
    log_likelihood: Callable[[Theta, Any], Array]  # Only the reference uses it.
    truth: dict[str, Any]  # The parameters that make the observed data.


def friendships() -> Problem:
    """Who knows whom among 40 people, who differ in age and belong to four clubs."""
    rng = np.random.default_rng(0)
    age, club = rng.uniform(0, 3, 40), rng.integers(4, size=40)
    is_pair = np.tri(40, k=-1, dtype=bool)

    def ties(theta: Theta) -> dist.Distribution:
        likeness = theta["club"] * (club == club[:, None]) - theta["age"] * abs(age - age[:, None])
        return dist.Bernoulli(logits=theta["base"] + likeness)

    def simulate(key: Array, theta: Theta) -> Array:
        lower = ties(theta).sample(key) * is_pair
        return lower + lower.T

    prior = {name: dist.Normal(0.0, 1.5) for name in ("base", "club", "age")}
    truth = {"base": -1.0, "club": 1.5, "age": 0.8}
    return Problem(prior, simulate, lambda t, y: ties(t).log_prob(y).sum(where=is_pair), truth)


def aftershocks() -> Problem:
    """The times of 150 earthquakes, each of which raises the rate for a while (Hawkes 1971)."""

    def simulate(key: Array, theta: Theta) -> Array:
        def wait(excess: Array, draws: Array) -> tuple[Array, Array]:
            """For the first of a background event and a triggered one (Dassios and Zhao 2013)."""
            left = jnp.maximum(1 - draws[0] * theta["decay"] / (excess + 1e-20), 0)
            gap = jnp.minimum(-jnp.log(left) / theta["decay"], draws[1] / theta["rate"])
            return excess * jnp.exp(-theta["decay"] * gap) + theta["brood"] * theta["decay"], gap

        return jax.lax.scan(wait, 0.0, random.exponential(key, (150, 2)))[1].cumsum()

    def log_likelihood(theta: Theta, times: Array) -> Array:
        def term(excess: Array, gap: Array) -> tuple[Array, Array]:
            later = excess * jnp.exp(-theta["decay"] * gap)
            expected = theta["rate"] * gap + (excess - later) / theta["decay"]
            raised = later + theta["brood"] * theta["decay"]
            return raised, jnp.log(theta["rate"] + later) - expected

        return jax.lax.scan(term, 0.0, jnp.diff(times, prepend=0))[1].sum()

    prior = {
        "rate": dist.LogNormal(0.0, 0.7),
        "brood": dist.Uniform(0.0, 0.95),
        "decay": dist.LogNormal(1.0, 0.7),
    }
    return Problem(prior, simulate, log_likelihood, {"rate": 0.6, "brood": 0.6, "decay": 4.0})


def survival() -> Problem:
    """120 patients on different doses, each followed until death or a fixed date."""
    rng = np.random.default_rng(1)
    dose, end = rng.uniform(-1, 1, 120), rng.uniform(1, 5, 120)

    def lifetimes(theta: Theta) -> dist.Weibull:
        return dist.Weibull(theta["scale"] * jnp.exp(theta["effect"] * dose), theta["shape"])

    def simulate(key: Array, theta: Theta) -> dict[str, Array]:
        time = lifetimes(theta).sample(key)
        return {"time": jnp.minimum(time, end), "died": time < end}

    def log_likelihood(theta: Theta, data: dict[str, Array]) -> Array:
        law = lifetimes(theta)
        alive = -((data["time"] / law.scale) ** theta["shape"])
        return jnp.where(data["died"], law.log_prob(data["time"]), alive).sum()

    prior = {
        "scale": dist.LogNormal(1.0, 0.7),
        "shape": dist.LogNormal(0.0, 0.5),
        "effect": dist.Normal(0.0, 1.0),
    }
    return Problem(prior, simulate, log_likelihood, {"scale": 2.5, "shape": 1.5, "effect": 0.6})


def recaptures() -> Problem:
    """Whether each of 150 ringed birds was seen in each of six later years (Cormack 1964)."""

    def staying(theta: Theta) -> Array:
        return jnp.where(jnp.arange(6) == 0, theta["young"], theta["adult"])

    def simulate(key: Array, theta: Theta) -> Array:
        lives, sights = random.uniform(key, (2, 150, 6))
        return jnp.cumprod(lives < staying(theta), axis=1) * (sights < theta["seen"])

    def log_likelihood(theta: Theta, seen: Array) -> Array:
        alive, dead = jnp.ones(150), jnp.zeros(150)
        for chance, now in zip(staying(theta), seen.T, strict=True):
            dead = (dead + alive * (1 - chance)) * (1 - now)
            alive *= chance * jnp.where(now, theta["seen"], 1 - theta["seen"])
        return jnp.log(alive + dead).sum()

    prior = {name: dist.Uniform(0.0, 1.0) for name in ("young", "adult", "seen")}
    return Problem(prior, simulate, log_likelihood, {"young": 0.55, "adult": 0.8, "seen": 0.45})


def movement() -> Problem:
    """250 steps and turns of an animal that switches, unseen, between resting and travelling."""

    def laws(theta: Theta, travels: Array) -> tuple[dist.Distribution, dist.Distribution]:
        step = dist.Exponential(1 / jnp.where(travels, theta["long"], theta["short"]))
        return step, dist.VonMises(0.0, jnp.where(travels, theta["straight"], 0.1))

    def simulate(key: Array, theta: Theta) -> dict[str, Array]:
        switching, stepping, turning = random.split(key, 3)
        chances = jnp.full(250, theta["switch"]).at[0].set(0.5)
        step, turn = laws(theta, random.bernoulli(switching, chances).cumsum() % 2)
        return {"step": step.sample(stepping), "turn": turn.sample(turning)}

    def log_likelihood(theta: Theta, data: dict[str, Array]) -> Array:
        def forward(chances: Array, fits: Array) -> tuple[Array, Array]:
            after = chances * fits / (chances @ fits)
            return after + theta["switch"] * (after[::-1] - after), jnp.log(chances @ fits)

        step, turn = laws(theta, jnp.arange(2))
        fits = jnp.exp(step.log_prob(data["step"][:, None]) + turn.log_prob(data["turn"][:, None]))
        return jax.lax.scan(forward, jnp.full(2, 0.5), fits)[1].sum()

    prior = {
        "switch": dist.Uniform(0.01, 0.5),
        "short": dist.LogNormal(-1.0, 0.5),
        "long": dist.LogNormal(1.0, 0.5),
        "straight": dist.LogNormal(1.0, 0.6),
    }
    truth = {"switch": 0.1, "short": 0.4, "long": 2.0, "straight": 3.0}
    return Problem(prior, simulate, log_likelihood, truth)


def rankings() -> Problem:
    """80 tasters each list five wines, from the best to the worst (Plackett 1975)."""

    def simulate(key: Array, theta: Theta) -> Array:
        return jnp.argsort(-jnp.append(theta["worth"], 0) - random.gumbel(key, (80, 5)))

    def log_likelihood(theta: Theta, lists: Array) -> Array:
        worth = jnp.append(theta["worth"], 0)[lists]
        return jnp.sum(worth - jax.lax.cumlogsumexp(worth, axis=1, reverse=True))

    prior = {"worth": dist.Normal(jnp.zeros(4), 1.5)}
    return Problem(prior, simulate, log_likelihood, {"worth": np.array([1.2, -0.5, 0.3, -1.0])})


PROBLEMS = {
    make.__name__: make
    for make in (friendships, aftershocks, survival, recaptures, movement, rankings)
}
