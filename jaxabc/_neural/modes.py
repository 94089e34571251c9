"""Grouping the components of a mixture of normals into separate modes."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxabc._densities.region import MOST_MODES
from jaxabc._numerics import linalg

_FAINT_SHARE = 0.08
_GAP = 8 / 2**0.5  # Two equal normals are separate modes if they are 8 sds apart.


def modes(weights: Array, means: Array, covariances: Array, masses: Array, most: Array) -> Array:
    """Each component's mode, from 0 for the heaviest; or -1 if it is left out.

    A mode's components overlap, directly or through others. A faint one, with little of the
    posterior's `masses`, is left out if it would join two modes. So is one with no weight.
    """
    factors = linalg.plain_cholesky(covariances[:, None] + covariances)
    offsets = linalg.solve_lower(factors, (means[:, None] - means)[..., None])
    gaps = jnp.nan_to_num(jnp.linalg.norm(offsets[..., 0], axis=2), nan=jnp.inf)
    places = jnp.arange(len(weights))
    densities = jnp.log(weights) - linalg.log_determinant(factors[places, places])
    order = jnp.argsort(jnp.where(weights > 0, densities, -jnp.inf))
    is_faint = jnp.cumsum(masses[order] * (weights[order] > 0)) < _FAINT_SHARE * masses.sum()

    def consider(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The next component, from the densest down."""
        is_kept, _, count = carry
        place = order[-1 - turn]
        trial = _groups(gaps, is_kept.at[place].set(True), most)
        is_taken = (weights[place] > 0) & (~is_faint[-1 - turn] | (trial[2] >= count))
        return jax.tree.map(lambda a, b: jnp.where(is_taken, a, b), trial, carry)

    start = jnp.zeros(len(places), bool), places, jnp.zeros((), int)
    is_kept, groups, _ = jax.lax.fori_loop(0, len(places), consider, start)
    members = is_kept & (groups == places[:, None])
    heaviest = jnp.argsort(-jnp.sum(members * weights, axis=1))[:MOST_MODES]
    return jnp.where(is_kept, members[heaviest].argmax(axis=0), -1)


def _groups(gaps: Array, is_kept: Array, most: Array) -> tuple[Array, Array, Array]:
    """Single linkage: the kept components, the first in each one's group, and how many groups."""

    def via(k: Array, links: Array) -> Array:
        return jnp.minimum(links, jnp.maximum(links[:, k, None], links[k]))

    # The widest gap on the best way between each two.
    links = jnp.where(is_kept & is_kept[:, None], gaps, jnp.inf)
    links = jax.lax.fori_loop(0, len(gaps), via, links)
    to_earlier = jnp.min(links, axis=1, where=jnp.tri(len(gaps), k=-1, dtype=bool), initial=jnp.inf)
    to_earlier = jnp.where(is_kept, to_earlier, 0)
    limit = jnp.maximum(jnp.sort(to_earlier)[-1 - most], _GAP)
    return is_kept, jnp.argmax(links <= limit, axis=1), jnp.sum(to_earlier > limit)
