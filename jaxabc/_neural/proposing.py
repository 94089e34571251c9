"""From a round's posterior to the next round's parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._compiling.cache import compiled
from jaxabc._densities.importance import FEW_DIMENSIONS
from jaxabc._densities.mixture import Mixture, cover
from jaxabc._densities.region import BORDER, MOST_MODES, Region
from jaxabc._model.drawing import AT_ONCE, inside_support
from jaxabc._model.space import Space
from jaxabc._neural.lost_modes import lost_modes
from jaxabc._neural.modes import modes
from jaxabc._neural.selecting import Selection
from jaxabc._numerics import linalg, random
from jaxabc._numerics.rows import cycled, quantiles
from jaxabc._results.weighing import Weighed

CLOUD = 2048  # Draws that stand for a proposal.
_DEFENSIVE_STRIDE = 25  # One simulation in so many is from the prior.
_WIDER = 1.3
_LEAST_WEIGHT, _HEAVY_SHARE, _DEGREES_OF_FREEDOM = 0.003, 0.1, 4


class Proposal(NamedTuple):
    """A mixture of normals. Its last components are t distributions, one as wide as each mode."""

    mixture: Mixture
    modes: Array  # Of the components.
    location: Array
    scale: Array

    def sample(self, key: Array, n: int) -> tuple[Array, Array]:
        """With each draw's mode."""
        (choice, noise, radius), (log_weights, means, factors, _) = (
            random.split(key, 3),
            self.mixture,
        )
        chosen = random.categorical(choice, log_weights, n)
        stretch = jnp.sqrt(_DEGREES_OF_FREEDOM / random.chi_square(radius, _DEGREES_OF_FREEDOM, n))
        z = random.normal(noise, (n, means.shape[1]))
        z *= jnp.where(chosen >= len(means) - MOST_MODES, stretch, 1)[:, None]
        x = means[chosen] + jnp.sum(factors[chosen] * z[:, None], axis=2)
        return self.location + self.scale * x, self.modes[chosen]


class Change(NamedTuple):
    """From the last proposal to the next, in sds of the last, for the mode that changes most."""

    shift: Any
    narrowest: Any  # The next one's width in any direction.
    widest: Any
    has_lost_mode: Any

    @property
    def has_settled(self) -> bool:
        return (
            self.shift < 0.75
            and 0.6 < self.narrowest <= self.widest < 1.5
            and not self.has_lost_mode
        )

    @property
    def is_slow(self) -> bool:
        """Whether a round from the last proposal would have served nearly as well."""
        return self.shift < 1 and self.narrowest > 1 / 3


@compiled(effort=0)
def next_proposal(
    posterior: Weighed,
    widened: Weighed,
    region: Region,
    selection: Selection,
    distances: Array,
    tried: tuple[Array, Array],
    most_modes: Array,
) -> tuple[Proposal, Change]:
    """Mostly the widened posterior, and partly the posterior, lest a narrow peak be starved.

    Args:
        distances: of the examples' data from the observed.
        tried: the table's points, and how many of them have been simulated.
    """
    (wide, _, _), location, scale = widened.pool.proposal
    with linalg.exact_matmul():
        narrow = _rescaled(posterior.pool.proposal, location, scale)
        weights, means, factors = map(jnp.concatenate, zip(wide[:3], narrow[:3], strict=True))
        weights = jnp.exp(weights) * (jnp.exp(weights) > _LEAST_WEIGHT)
        weights *= jnp.repeat(jnp.array([0.8, 0.2]), len(wide.means))
        blend = Mixture(jnp.log(weights), means, factors)
        terms = blend.log_terms(blend.whiten((posterior.pool.points - location) / scale))
        masses = jax.nn.softmax(terms, axis=0) @ jnp.exp(posterior.pool.log_weights)
        blurs = _blurs(widened, region, selection.examples.is_training.sum(), scale)
        covariances = (
            factors @ factors.mT + blurs[region.local(location + scale * means)[1].argmin(0)]
        )

        distances = jnp.where(
            selection.is_far & (most_modes > 1), jnp.nan_to_num(distances, nan=jnp.inf), jnp.inf
        )
        is_tried = jnp.arange(len(tried[0])) < tried[1]
        lost, is_lost = lost_modes(selection.points, distances, region, tried[0], is_tried)
        covariances = jnp.vstack(
            [covariances, jnp.stack([covariances[weights.argmax()]] * len(lost))]
        )
        means = jnp.vstack([means, (lost - location) / scale * is_lost[:, None]])
        weights = jnp.hstack([weights, 0.02 * is_lost / jnp.maximum(is_lost.sum(), 1)])
        covariances *= 1 + 1e-6 * jnp.eye(len(scale))
        labels = modes(weights, means, covariances, jnp.pad(masses, (0, len(lost))), most_modes)
        proposal = _by_modes(weights, means, covariances, labels, location, scale)
        return proposal, Change(*_change(proposal, region), is_lost.any())


@compiled(effort=0)
def around_draws(points: Array, most_modes: Array) -> Proposal:
    """An earlier posterior with each mode made wider, since new data may move it."""
    with linalg.exact_matmul():
        even = jnp.full(len(points), 1 / len(points))
        covering: Any = cover(points, even, 1.0)
        ((log_weights, means, factors, _), _, _), location, scale = covering
        weights, covariances = jnp.exp(log_weights), factors @ factors.mT
        labels = modes(weights, means, covariances, weights, most_modes)
        found = _by_modes(weights, means, covariances, labels, location, scale)
    log_weights, means, factors, _ = found.mixture
    centres = means[-MOST_MODES:][found.modes]
    wider = Mixture(log_weights, centres + _WIDER * (means - centres), _WIDER * factors)
    return found._replace(mixture=wider)


def _rescaled(covering: Any, location: Array, scale: Array) -> Mixture:
    """The mixture in a `cover`, in other units."""
    (mixture, _, _), own_location, own_scale = covering
    means = (own_location - location + own_scale * mixture.means) / scale
    return mixture._replace(means=means, factors=(own_scale / scale)[:, None] * mixture.factors)


def _blurs(widened: Weighed, region: Region, count: Array, scale: Array) -> Array:
    """A covariance to add near each of the region's ellipsoids.

    A likelihood from n simulations places the posterior only to about 1 / √n of their spread, and
    far worse where it spills over the region's border.
    """
    x, depths = region.local(widened.pool.points)
    at_border = jnp.exp(widened.pool.log_weights) * (depths == depths.min(0)) * (depths > BORDER)
    spill = (x * at_border[..., None]).mT @ x / jnp.maximum(at_border.sum(1), 0.3)[:, None, None]
    share = jnp.where(widened.is_uncovered, 0.25, 1 / count)
    factors = (region.unit / scale)[:, :, None] * jax.vmap(linalg.inverse_factor)(region.whitener)
    return factors @ (share * jnp.eye(len(scale)) + spill / 4) @ factors.mT


def _by_modes(
    weights: Array, means: Array, covariances: Array, labels: Array, location: Array, scale: Array
) -> Proposal:
    members = weights * (labels == jnp.arange(MOST_MODES)[:, None])
    masses = members.sum(axis=1)
    members /= jnp.maximum(masses, 1e-30)[:, None]
    centres = members @ means
    deviations = means - centres[:, None]
    whole = jnp.tensordot(members, covariances, 1) + (deviations.mT * members[:, None]) @ deviations
    # A small mode gets more than its weight, or its likelihood would rest on a handful of rows.
    shares = jnp.sqrt(masses) / jnp.sqrt(masses).sum()
    weights = jnp.hstack([(1 - _HEAVY_SHARE) * shares @ members, _HEAVY_SHARE * shares])
    factors = jax.vmap(linalg.cholesky)(jnp.vstack([covariances, whole]))
    mixture = Mixture(jnp.log(weights), jnp.vstack([means, centres]), factors)
    return Proposal(mixture, jnp.hstack([labels, jnp.arange(MOST_MODES)]), location, scale)


def _change(proposal: Proposal, last: Region) -> tuple[Array, Array, Array]:
    log_weights, means, factors = (x[-MOST_MODES:] for x in proposal.mixture[:3])
    x, depths = last.local(proposal.location + proposal.scale * means)
    nearest, is_mode = depths.argmin(axis=0), jnp.isfinite(log_weights)[:, None]
    factors = last.whitener[nearest] @ ((proposal.scale / last.unit[nearest])[..., None] * factors)
    widths = jnp.sqrt(jnp.abs(linalg.eigh(factors @ factors.mT)[0]) * (1 + _HEAVY_SHARE))
    # In many dimensions, chance alone makes a sample narrower in some and wider in others.
    by_chance = 1 + (2 * len(proposal.scale) / CLOUD) ** 0.5 * (
        len(proposal.scale) > FEW_DIMENSIONS
    )
    widths = jnp.clip(1, widths / by_chance, widths * by_chance)
    shifts = jnp.abs(x[nearest, jnp.arange(MOST_MODES)])
    least = jnp.min(widths, where=is_mode, initial=jnp.inf)
    return (
        jnp.max(shifts, where=is_mode, initial=0),
        least,
        jnp.max(widths, where=is_mode, initial=0),
    )


@compiled(effort=0)
def draw_round(
    key: Array, space: Space, proposal: Proposal, points: Array, rows: Array
) -> tuple[Array, ...]:
    """Writes draws over the table's points, from `rows[0]` up to `rows[1]`.

    Those are draws from the prior. A few are left, so that no mode is lost for good.

    Returns:
        The points; a cloud of further draws, and their modes; and whether all were found.
    """

    def keep(kept: Any, places: Array, draws: Array, modes: Array) -> Any:
        row = rows[0] + places - CLOUD
        is_written = (places >= CLOUD) & ((row + 1) % _DEFENSIVE_STRIDE > 0)
        where = jnp.where(is_written, row, len(points)), places, places
        pairs = zip(kept, where, (draws, draws, modes.astype(jnp.int32)), strict=True)
        return tuple(x.at[at].set(new, mode="drop") for x, at, new in pairs)

    def draw(turn: Array) -> tuple[Array, Array]:
        return proposal.sample(random.fold(key, turn), AT_ONCE)

    start = points, jnp.zeros((CLOUD, space.size)), jnp.zeros(CLOUD, jnp.int32)
    kept, has_found = inside_support(space, draw, keep, start, CLOUD + rows[1] - rows[0])
    return *kept, has_found


@compiled(effort=0)
def region_of(cloud: Array, modes: Array) -> Region:
    with linalg.exact_matmul():
        return Region.of_modes(cloud, modes)


@compiled(effort=0)
def rows_around(
    region: Region, points: Array, count: Array, least: Array
) -> tuple[Region, Array, Array]:
    """The region, enlarged until `least` of the first `count` points are inside.

    With it come a cloud of those inside, and their number.
    """
    is_there = jnp.arange(len(points)) < count
    with linalg.exact_matmul():
        depths = region.depth(points)
    depth = jnp.maximum(1.001 * quantiles(depths, is_there, least / count), 1)
    is_inside = is_there & (depths <= depth)
    larger = region._replace(whitener=region.whitener / jnp.sqrt(depth))
    return larger, points[cycled(is_inside, CLOUD)], is_inside.sum()
