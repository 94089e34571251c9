"""Series with a hidden state, whose likelihood and paths a grid of states gives exactly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

from jaxabc import simulators


class Problem(NamedTuple):
    ranges: dict[str, tuple[float, float]]  # Of the uniform priors.
    truth: dict[str, float]
    simulate: Callable[..., Any]  # It gives a "state" and a "reading" for each day.
    is_read: np.ndarray
    states: np.ndarray
    start: np.ndarray  # The chances of the state before the first day.
    # From the parameters and the readings: the chance of each next state from each state, or one
    # such matrix for each day; and the likelihood of each day's reading in each state.
    chain: Callable[..., tuple[np.ndarray, np.ndarray]]

    @property
    def prior(self) -> dict[str, Any]:
        return {name: tfd.Uniform(*ends) for name, ends in self.ranges.items()}


def _normal_steps(grid: np.ndarray, means: Any, sd: float) -> np.ndarray:
    heights = np.exp(-(((grid - np.reshape(means, (-1, 1))) / sd) ** 2) / 2) + 1e-300
    return heights / heights.sum(axis=1, keepdims=True)


def _path(step: Callable[..., Any], start: Any, noise: Any) -> Any:
    return jax.lax.scan(lambda x, e: (step(x, e),) * 2, start, noise)[1]


def _at(states: np.ndarray, value: float) -> np.ndarray:
    return np.eye(len(states))[np.abs(states - value).argmin()]


def _survivors_and_newcomers(counts: np.ndarray, survival: float, newcomers: Any) -> np.ndarray:
    """`newcomers` has the chances of each number of them, for each count."""
    survivors = stats.binom.pmf(counts, counts[:, None], survival)
    pairs = zip(survivors, np.broadcast_to(newcomers, survivors.shape), strict=True)
    return np.stack([np.convolve(*pair)[: len(counts)] for pair in pairs])


def volatility() -> Problem:
    """Daily returns, whose log variance wanders. They tell of it only through their spread."""

    def simulate(key: Any, theta: Any) -> Any:
        shocks, noise = jax.random.normal(key, (2, 110))
        state = _path(lambda x, e: theta["memory"] * x + theta["unrest"] * e, 0.0, shocks)
        return {"state": state, "reading": jnp.exp(state / 2) * noise}

    def chain(readings: Any, memory: float, unrest: float) -> Any:
        likelihoods = stats.norm.pdf(readings[:, None], 0, np.exp(grid / 2))
        return _normal_steps(grid, memory * grid, unrest), likelihoods

    grid, ranges = np.linspace(-10, 10, 161), {"memory": (0.7, 0.99), "unrest": (0.2, 1.0)}
    truth = {"memory": 0.94, "unrest": 0.6}
    return Problem(ranges, truth, simulate, np.arange(110) < 100, grid, _at(grid, 0), chain)


def regimes() -> Problem:
    """An animal rests or travels, and its speed is read with noise."""

    def simulate(key: Any, theta: Any) -> Any:
        switching, noise = jax.random.uniform(key, (2, 80))
        state = _path(lambda x, u: jnp.where(u < theta["switch"], 1 - x, x), 0, switching)
        return {"state": state, "reading": theta["speed"] * state + jax.scipy.special.ndtri(noise)}

    def chain(readings: Any, switch: float, speed: float) -> Any:
        steps = np.array([[1 - switch, switch], [switch, 1 - switch]])
        return steps, stats.norm.pdf(readings[:, None], [0, speed])

    ranges, truth = {"switch": (0.02, 0.3), "speed": (0.5, 3.0)}, {"switch": 0.1, "speed": 1.3}
    return Problem(ranges, truth, simulate, np.arange(80) < 70, np.arange(2), np.eye(2)[0], chain)


def outbreak() -> Problem:
    """Every new case among 300 people is counted. The number who are infectious is hidden."""

    def risk(contacts: Any, ill: Any) -> Any:
        return 1 - np.e ** (-contacts * ill / 300)

    def simulate(key: Any, theta: Any) -> Any:
        def day(people: Any, keys: Any) -> Any:
            healthy, ill = people
            cases = simulators.binomial(keys[0], healthy, risk(theta["contacts"], ill))
            ill = cases + simulators.binomial(keys[1], ill, 1 - theta["recovery"])
            return (healthy - cases, ill), {"state": ill, "reading": cases}

        return jax.lax.scan(day, (297, 3), jax.random.split(key, (30, 2)))[1]

    def chain(cases: Any, contacts: float, recovery: float) -> Any:
        healthy, steps = 297 - np.cumsum(cases) + cases, np.zeros((len(cases), 161, 161))
        staying = stats.binom.pmf(ill, ill[:, None], 1 - recovery)
        chances = stats.binom.pmf(cases[:, None], healthy[:, None], risk(contacts, ill))
        for day, new in enumerate(cases.astype(int)):
            steps[day, :, new:] = chances[day, :, None] * staying[:, : 161 - new]
        return steps, np.ones((len(cases), 161))

    ill, ranges = np.arange(161), {"contacts": (0.2, 1.0), "recovery": (0.1, 0.5)}
    truth = {"contacts": 0.6, "recovery": 0.25}
    return Problem(ranges, truth, simulate, np.full(30, True), ill, _at(ill, 3), chain)


def census() -> Problem:
    """A population that overshoots its capacity, with two gaps in its yearly counts."""

    def following(x: Any, growth: Any) -> Any:
        return x + growth * (1 - np.e**x)

    def simulate(key: Any, theta: Any) -> Any:
        growing, counting = jax.random.split(key)
        shocks = theta["weather"] * jax.random.normal(growing, (50,))
        size = 20 * jnp.exp(_path(lambda x, e: following(x, theta["growth"]) + e, 0.0, shocks))
        return {"state": size, "reading": simulators.poisson(counting, size)}

    def chain(counts: Any, growth: float, weather: float) -> Any:
        steps = _normal_steps(grid, following(grid, growth), weather)
        return steps, stats.poisson.pmf(counts[:, None], 20 * np.exp(grid))

    grid, ranges = np.linspace(-5, 2, 201), {"growth": (0.2, 2.0), "weather": (0.1, 0.5)}
    is_read = ~np.isin(np.arange(50), [10, 11, 12, 13, 27, *range(44, 50)])
    truth = {"growth": 1.5, "weather": 0.25}
    return Problem(ranges, truth, simulate, is_read, 20 * np.exp(grid), _at(grid, 0), chain)


def island() -> Problem:
    """Birds arrive and stay for a while. On two days in three, a survey sees 40% of them."""

    def simulate(key: Any, theta: Any) -> Any:
        def day(birds: Any, keys: Any) -> Any:
            birds = simulators.binomial(keys[0], birds, theta["staying"])
            birds += simulators.poisson(keys[1], theta["arrivals"])
            return birds, {"state": birds, "reading": simulators.binomial(keys[2], birds, 0.4)}

        return jax.lax.scan(day, 0, jax.random.split(key, (60, 3)))[1]

    def chain(seen: Any, arrivals: float, staying: float) -> Any:
        steps = _survivors_and_newcomers(birds, staying, stats.poisson.pmf(birds, arrivals))
        return steps, stats.binom.pmf(seen[:, None], birds, 0.4)

    birds, ranges = np.arange(80), {"arrivals": (0.2, 4.0), "staying": (0.4, 0.95)}
    is_read, truth = (
        (np.arange(60) % 3 < 2) & (np.arange(60) < 52),
        {"arrivals": 1.5, "staying": 0.8},
    )
    return Problem(ranges, truth, simulate, is_read, birds, _at(birds, 0), chain)


def lake() -> Problem:
    """A lake tips between a clear and a turbid state. Its sensor has heavy-tailed errors."""

    def following(x: Any) -> Any:
        return 0.6 * x + 0.8 * x / (1 + x**2) ** 0.5

    def simulate(key: Any, theta: Any) -> Any:
        moving, sensing = jax.random.split(key)
        shocks = theta["unrest"] * jax.random.normal(moving, (70,))
        state = _path(lambda x, e: following(x) + e, 0.0, shocks)
        return {"state": state, "reading": state + theta["error"] * jax.random.t(sensing, 3, (70,))}

    def chain(readings: Any, unrest: float, error: float) -> Any:
        steps = _normal_steps(grid, following(grid), unrest)
        return steps, stats.t.pdf(readings[:, None], 3, grid, error)

    grid, ranges = np.linspace(-8, 8, 161), {"unrest": (0.3, 1.2), "error": (0.3, 1.5)}
    truth = {"unrest": 0.7, "error": 0.7}
    return Problem(ranges, truth, simulate, np.arange(70) < 62, grid, _at(grid, 0), chain)


def tremor() -> Problem:
    """A position whose steps grow and shrink with a hidden activity. Only the position is read."""

    def simulate(key: Any, theta: Any) -> Any:
        shocks, steps = jax.random.normal(key, (2, 80))
        activity = _path(lambda x, e: 0.9 * x + theta["unrest"] * e, 0.0, shocks)
        position = jnp.cumsum(theta["drift"] + jnp.exp(activity) * steps)
        return {"state": activity, "reading": position}

    def chain(positions: Any, unrest: float, drift: float) -> Any:
        likelihoods = stats.norm.pdf(np.diff(positions, prepend=0)[:, None], drift, np.exp(grid))
        return _normal_steps(grid, 0.9 * grid, unrest), likelihoods

    grid, ranges = np.linspace(-5, 5, 161), {"unrest": (0.1, 0.6), "drift": (-0.5, 0.5)}
    truth = {"unrest": 0.35, "drift": 0.1}
    return Problem(ranges, truth, simulate, np.arange(80) < 72, grid, _at(grid, 0), chain)


DEVELOPED_ON = {x.__name__: x for x in (volatility, regimes, outbreak, census)}
HELD_OUT = {x.__name__: x for x in (island, lake, tremor)}
