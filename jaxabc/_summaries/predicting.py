"""From hundreds of statistics to a few predictions of the parameters, by regressions."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.network import MOST_SHEARED
from jaxabc._numerics import linalg, rows, weighted
from jaxabc._summaries import ridge
from jaxabc._summaries.comparing import compare
from jaxabc._summaries.protocol import Examples, Fitted
from jaxabc._summaries.ridge import Fit, Fits, Ridges
from jaxabc._summaries.scaling import Scaling
from jaxabc._summaries.statistics import GAUSSIAN, Predictions, Statistics, first_joined

_SPREADS, _MOST_PAIRED = 2, 6  # Summaries of the spread; and parameters whose products all count.
_LEAST_EXPLAINED, _MUCH_EXPLAINED = 0.02, 0.15
_GAIN_AMONG_MANY = 1.5


def predict(
    statistics: Statistics,
    groups: list[Array],
    scored: list[Array],
    examples: Examples,
    *,
    d: int,
    width: int,
) -> Fitted:
    """From the examples' columns: the `groups` of the statistics, and any of a trained score."""
    groups = groups + scored
    ridges, scaling, targets = _prepared(groups, examples, d=d)
    fits = _fit(ridges, targets)
    means, products, is_plain, comparison = _means(ridges, fits, targets, d=d)
    # A regression must serve the whole region, and would blur the score at its centre.
    score = [_alone(fits, group=len(groups) - 1, d=d)] if scored else []
    parts = statistics, scaling, ridges, score, means, (_fit(ridges, products), is_plain)
    return _summary(*parts, comparison, d=d, width=width)


@compiled(effort=1)
def _prepared(groups: list[Array], examples: Examples, *, d: int) -> tuple[Ridges, Any, Array]:
    """The regressions, the scaling and centre of their columns, and their targets."""
    is_training, count = examples.is_training, examples.is_training.sum()
    ends = np.cumsum([0, *(group.shape[1] for group in groups)]).tolist()
    spans = *itertools.pairwise(ends), (ends[first_joined(examples.data.shape[1])], ends[-1])

    def joined(places: Array) -> Array:
        return jnp.hstack([group[places] for group in groups])

    scaling = Scaling.of(joined(Scaling.rows(is_training, ends[-1])))
    # With room for the products of errors, so that both fits share their compiled code.
    room = (0, len(is_training) - len(examples.targets)), (0, len(_pairs(d)[0]))
    targets = jnp.pad(examples.targets, room)
    # A target that never varies must come out as zero, and not as rounding error.
    targets -= targets[jnp.argmax(is_training)]
    with linalg.exact_matmul():
        targets = (targets - is_training / count @ targets) * is_training[:, None]
        ridges, centre = Ridges.of(
            lambda places: jnp.nan_to_num(scaling(joined(places))),
            is_training,
            examples.is_wanted,
            spans,
        )
    return ridges, (scaling, centre), targets


@compiled(effort=1)
def _fit(ridges: Ridges, targets: Array) -> Fits:
    with linalg.exact_matmul():
        return ridges.fit(targets)


@compiled(effort=0)
def _alone(fits: Fits, *, group: int, d: int) -> Fit:
    return Fit(fits.slopes[:, group, :d], fits.held_out[:, group, :d])


@compiled(effort=1)
def _means(ridges: Ridges, fits: Fits, targets: Array, *, d: int) -> tuple[Any, ...]:
    """Predictions of the targets, and the products of their errors.

    With them come whether they use the Gaussian statistics alone, and how the data `compare`.
    """
    is_training, sample = ridges.is_training, rows.cycled(ridges.is_training, 4096)

    def attempt(is_plain: Array) -> tuple[Fit, Array]:
        fit = ridge.stacked(fits, _allowed(ridges, is_plain))
        return fit, _errors(fit.held_out[sample], targets[sample], is_training.sum(), d)

    with linalg.exact_matmul():
        both, errors = jax.lax.map(attempt, jnp.array([False, True]))
        # What each group predicts, among the rows whose predictions are nearest the observed's.
        by_group = fits.held_out[..., :d].reshape(len(targets), -1)
        gaps = jnp.sum((both.held_out[0] - both.held_out[0, -1]) ** 2, axis=1)
        share = jnp.maximum(0.25, 10 * by_group.shape[1] / is_training.sum())
        is_near = is_training & (gaps <= rows.quantiles(gaps, is_training, share))
        distances, is_misfit = compare(by_group, is_near)

    # Real data depart from their model, and elaborate statistics then lead where no simulation can
    # correct them. So those must pay their way, and dearly if the data are unusual.
    gains = errors[1] / errors[0]
    is_plain = jnp.where(is_misfit, gains[:d].max() < 2, gains.max() < 1.04)
    # With many parameters, the likelihood cannot follow a summary that is a curved function of the
    # others, and would count it twice.
    is_each_plain = is_plain | ((d > MOST_SHEARED) & (gains < _GAIN_AMONG_MANY))
    means = jax.tree.map(lambda x: jnp.where(is_each_plain, x[1], x[0]), both)
    products = _products(targets - means.held_out, is_training, d)
    return means, products, is_plain, (distances, is_misfit)


@compiled(effort=0)
def _summary(
    statistics: Statistics,
    scaling: tuple[Scaling, Array],
    ridges: Ridges,
    score: list[Fit],
    means: Fit,
    spreads: tuple[Fits, Array],
    comparison: tuple[Array, Array],
    *,
    d: int,
    width: int,
) -> Fitted:
    (fits, is_plain), is_training = spreads, ridges.is_training
    with linalg.exact_matmul():
        spread = ridge.stacked(fits, _allowed(ridges, is_plain))
        blocks = [*score, means, spread]
        axes, useful = _informative([x.held_out for x in blocks], is_training, d, width)
        # Any d predictions are those of some parameters. More may contradict each other.
        used = jnp.minimum(useful, jnp.where(comparison[1], d, width)).astype(jnp.int32)
        axes *= jnp.arange(width) < used
        slopes, values = (jnp.hstack(pair) @ axes for pair in zip(*blocks, strict=True))
        summary = Predictions(statistics.of_fold(0), scaling[0], -scaling[1] @ slopes, slopes)
    return Fitted(summary, values, used, False, *comparison)


def _allowed(ridges: Ridges, is_plain: Array) -> Array:
    return ~is_plain | (jnp.arange(len(ridges.groups)) == GAUSSIAN)


def _errors(x: Array, targets: Array, count: Array, d: int) -> Array:
    """Mean squared errors, less what is only a bend that the likelihood's network can follow."""
    even = jnp.full(len(x), 1 / len(x))
    errors = targets - x @ linalg.regression(x, targets, even)
    factor = linalg.cholesky(weighted.covariance(x[:, :d], even) + _LEAST_EXPLAINED * jnp.eye(d))
    white = (x[:, :d] - even @ x[:, :d]) @ linalg.inverse_factor(factor).T
    white /= jnp.maximum(jnp.linalg.norm(white, axis=1, keepdims=True) / (d**0.5 + 2), 1)

    def left(error: Array) -> Array:
        """After the quadratic form that its moments suggest (Li 1992), which has two parts."""
        error -= error.mean()
        parts = jnp.sum(white @ (white.T * error @ white) * white, 1), jnp.sum(white**2, 1)
        bends = jnp.stack([part / (part.std() + 1e-20) for part in parts], axis=1) * (count > 1000)
        return jnp.var(error - bends @ linalg.regression(bends, error, even)) + 1e-9

    return jax.lax.map(left, errors.T)


def _informative(
    blocks: list[Array], is_training: Array, d: int, width: int
) -> tuple[Array, Array]:
    """Combinations of the predictions side by side, and how many of them explain something.

    Each block adds what those before it do not tell. The last two are of the means and the spreads.
    Noise would only give the likelihood's network more to overfit.
    """
    count, weights = is_training.sum(), is_training / is_training.sum()
    known, variances, axes = blocks[0][:, :0], [], []
    # Beyond chance, and enough for the network to learn from so many rows.
    least = 10 / count + jnp.minimum(_LEAST_EXPLAINED, 200 / count)
    for x in blocks:
        x -= known @ linalg.regression(known, x, weights) if known.size else 0
        explained, own = (y[..., ::-1] for y in linalg.eigh(weighted.covariance(x, weights)))
        known = jnp.hstack([known, x @ (own * (explained > least))])
        variances.append(explained)
        axes.append(own)
    variances[-1] *= (d <= MOST_SHEARED) | (variances[-1] > _MUCH_EXPLAINED)
    is_useful = jnp.hstack(variances) > least
    chosen = jax.scipy.linalg.block_diag(*axes)[:, rows.first_rows(is_useful, width)]
    # Modes that simulate different data need summaries of their own.
    room = jnp.where(jnp.sum(variances[-2] > _MUCH_EXPLAINED) <= d + _SPREADS, d, 2 * d)
    room += _SPREADS + sum(jnp.sum(x > least) for x in variances[:-2])
    useful = jnp.where(is_useful.any(), jnp.minimum(is_useful.sum(), room), d)
    means = jnp.eye(len(chosen), width, -sum(map(len, variances[:-2])))
    return jnp.where(is_useful.any(), chosen, means), useful


def _pairs(d: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(d if d <= _MOST_PAIRED else 0, 1)


def _products(errors: Array, mask: Array, d: int) -> Array:
    """Their expectation is the posterior's spread, or the size of a parameter of unknown sign."""

    def standardised(x: Array, centre: Array | int) -> Array:
        return (x - centre) / (jnp.std(x, axis=0, where=mask[:, None]) + 1e-12) * mask[:, None]

    (first, second), errors = _pairs(d), standardised(errors, 0)
    squares = errors[:, : errors.shape[1] - len(first)] ** 2
    products = jnp.arcsinh(jnp.hstack([squares, errors[:, first] * errors[:, second]]) / 2)
    return standardised(products, jnp.mean(products, axis=0, where=mask[:, None]))
