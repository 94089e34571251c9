"""The marginal families of the copula proposals, with mean 0 and variance 1.

Each family is a monotone map from a standard normal score, written on the nearer tail so that
no probability is ever rounded to 1.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxabc._densities.elliptical import LOG_2PI, t_log_density

Map = Callable[[Array], Array]


class Family(NamedTuple):
    from_score: Map
    to_score: Map
    log_density: Map
    bound: float = math.inf


def _tails(z: Array) -> Array:
    """The probability of both tails beyond a score."""
    return jax.lax.erfc(jnp.abs(z) / math.sqrt(2))


def _score(log_tail: Array) -> Array:
    """The score beyond which the upper tail has this log probability."""
    near = -ndtri(jnp.exp(jnp.maximum(log_tail, -80)))
    # Where exp underflows, solve the tail's asymptotic series by fixed-point iteration.
    target = -2 * jnp.minimum(log_tail, -80) - LOG_2PI
    square = target
    for _ in range(4):
        square = target - jnp.log(square) + 2 * jnp.log1p((-1 + 3 / square) / square)
    return jnp.where(log_tail > -80, near, jnp.sqrt(square))


def _bounded(bound: float, power: int) -> Family:
    """The uniform (power 1) or the triangular (2): both tails hold gap ** power."""

    def gap(x: Array) -> Array:
        # A draw can round onto the bound, and must keep a positive density there.
        return jnp.maximum((bound - jnp.abs(x)) / bound, jnp.finfo(x.dtype).eps)

    def log_density(x: Array) -> Array:
        inside = math.log(power / (2 * bound)) + (power - 1) * jnp.log(gap(x))
        return jnp.where(jnp.abs(x) <= bound * (1 + 1e-4), inside, -jnp.inf)

    root = jnp.sqrt if power == 2 else jnp.asarray
    return Family(
        lambda z: jnp.sign(z) * bound * (1 - root(_tails(z))),
        lambda x: -jnp.sign(x) * ndtri(gap(x) ** power / 2),
        log_density,
        bound,
    )


def _logistic() -> Family:
    scale = math.sqrt(3) / math.pi

    def from_score(z: Array) -> Array:
        tail = jnp.maximum(_tails(z) / 2, jnp.finfo(z.dtype).tiny)
        return jnp.sign(z) * scale * jnp.log((1 - tail) / tail)

    def log_tail(x: Array) -> Array:
        return jax.nn.log_sigmoid(-jnp.abs(x) / scale)

    return Family(
        from_score,
        lambda x: jnp.sign(x) * _score(log_tail(x)),
        lambda x: 2 * log_tail(x) + jnp.abs(x) / scale - math.log(scale),
    )


def _gumbel() -> Family:
    scale = math.sqrt(6) / math.pi

    def from_score(z: Array) -> Array:
        tail = jnp.maximum(_tails(z) / 2, jnp.finfo(z.dtype).tiny)
        log_cdf = jnp.where(z > 0, jnp.log1p(-tail), jnp.log(tail))
        return scale * (-jnp.log(-log_cdf) - np.euler_gamma)

    def reduced(x: Array) -> Array:
        return jnp.maximum(x / scale + np.euler_gamma, -60)

    def to_score(x: Array) -> Array:
        y = reduced(x)
        log_lower = -jnp.exp(-y)
        log_upper = jnp.where(y > 40, -y, jnp.log(-jnp.expm1(log_lower)))
        return jnp.sign(log_lower - log_upper) * _score(jnp.minimum(log_lower, log_upper))

    return Family(
        from_score, to_score, lambda x: -reduced(x) - jnp.exp(-reduced(x)) - math.log(scale)
    )


def _interpolate(ratio: Callable[[np.ndarray], np.ndarray], largest: float) -> Map:
    """A Chebyshev series for a smooth, slowly varying function on [0, largest]."""
    low = 1 / (1 + largest / 4)
    series = np.polynomial.Chebyshev.interpolate(lambda v: ratio(4 / v - 4), 64, (low, 1))

    def evaluate(x: Array) -> Array:
        t = (2 / (1 + jnp.minimum(x, largest) / 4) - 1 - low) / (1 - low)
        coefficients = series.trim(max(float(jnp.finfo(x.dtype).eps), 1e-11)).coef.tolist()
        current, previous = jnp.zeros_like(t), jnp.zeros_like(t)
        for coefficient in reversed(coefficients[1:]):
            current, previous = coefficient + 2 * t * current - previous, current
        return coefficients[0] + t * current - previous

    return evaluate


@functools.cache
def student_t(df: float) -> Family:
    """The t distribution with scale 1.

    Its CDF and quantile need loops, which are hundreds of times slower than arithmetic. But
    y = sqrt(df log(1 + t² / df)) is almost the normal score, so a short series in their ratio,
    fitted once for each df, gives both.
    """
    from scipy import special

    largest = min(20.0, math.sqrt(200 * df))

    def score_over_y(y: np.ndarray) -> np.ndarray:
        return -special.ndtri(special.stdtr(df, -np.sqrt(df * np.expm1(y**2 / df)))) / y

    def y_over_score(z: np.ndarray) -> np.ndarray:
        y = z
        for _ in range(60):
            y = z / score_over_y(y)
        return y / z

    shrink, stretch = _interpolate(score_over_y, largest), _interpolate(y_over_score, largest)

    def from_score(z: Array) -> Array:
        y = jnp.abs(z) * stretch(jnp.abs(z))
        # The cap keeps sums of squares of the result finite.
        cap = 0.75 * math.log(jnp.finfo(z.dtype).max)
        return jnp.sign(z) * jnp.sqrt(df * jnp.expm1(jnp.minimum(y**2 / df, cap)))

    def to_score(t: Array) -> Array:
        y = jnp.sqrt(df * jnp.log1p(t**2 / df))
        return jnp.sign(t) * y * shrink(y)

    return Family(from_score, to_score, lambda t: t_log_density(t**2, df))


def _unit_t(df: float) -> Family:
    t, scale = student_t(df), math.sqrt((df - 2) / df)
    return Family(
        lambda z: scale * t.from_score(z),
        lambda x: t.to_score(x / scale),
        lambda x: t.log_density(x / scale) - math.log(scale),
    )


NORMAL = Family(jnp.asarray, jnp.asarray, lambda z: -0.5 * (z**2 + LOG_2PI))

# From the degrees of freedom, which only the t uses.
FAMILIES: dict[str, Callable[[float], Family]] = {
    "normal": lambda df: NORMAL,
    "triangular": lambda df: _bounded(math.sqrt(6), power=2),
    "uniform": lambda df: _bounded(math.sqrt(3), power=1),
    "logistic": lambda df: _logistic(),
    "gumbel": lambda df: _gumbel(),
    "t": _unit_t,
}
