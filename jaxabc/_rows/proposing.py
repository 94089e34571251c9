"""Where to simulate rows: around the posterior, about as far out as one row can tell apart.

The likelihood needs no weight for where it was learned. Simulating only within the posterior would
teach little, since one row looks the same all over it.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxabc._numerics import random
from jaxabc._rows.hierarchy import Hierarchy, values_on_host

# A direction is widened by a power of its greatest factor. These were chosen on a race of two
# diffusions, on which powers from 0 to 0.5 left errors twice as large.
_POWERS, _REACH = (0.3, 0.9), 2
_MOST_MOVE, _MOST_HALVINGS = 0.7, 1.3  # In its own sds; and of those.
_AT_ONCE = 2**14


class Proposal(NamedTuple):
    """A draw from the posterior, plus normal noise along the axes of its group's posterior."""

    pairs: np.ndarray  # (draws, groups, coordinates)
    axes: np.ndarray  # (groups, coordinates, axes), each one sd long.
    factors: np.ndarray  # (groups, axes): the sd of the prior or of one row, whichever is less.

    @classmethod
    def of(
        cls, hierarchy: Hierarchy, points: np.ndarray, prior: np.ndarray, groups: np.ndarray
    ) -> "Proposal":
        """`points` are from the posterior, and `prior` has pairs from the prior."""
        pairs = hierarchy.pairs(points)
        unit = np.ptp(np.quantile(prior, [0.1, 0.9], axis=0), axis=0) / 2.56  # The prior's sds.
        centred = ((pairs - pairs.mean(axis=0)) / unit).transpose(1, 0, 2).astype(float)
        variances, axes = np.linalg.eigh(centred.mT @ centred / len(pairs))
        sds = np.sqrt(np.maximum(variances, 1e-12))
        is_shared = np.arange(len(unit)) < hierarchy.num_shared
        counts = np.where(is_shared, len(groups), np.bincount(groups)[:, None])
        rows = np.exp(np.einsum("gca,gc->ga", axes**2, np.log(counts)))
        factors = np.clip(1 / sds, 1, _REACH * np.sqrt(rows))
        return cls(pairs, unit[:, None] * axes * sds[:, None], factors)

    def draw(
        self, key: Array, hierarchy: Hierarchy, groups: np.ndarray, is_wide: bool
    ) -> np.ndarray:
        """The entries of the parameters, for rows of these groups."""
        rng, found = random.generator(key), []
        for own in np.split(groups, range(_AT_ONCE, len(groups), _AT_ONCE)):
            pairs = self.pairs[rng.integers(len(self.pairs), size=len(own)), own]
            values = values_on_host(hierarchy.space, pairs)[0]
            if is_wide:
                sds = self.factors[own] ** rng.uniform(*_POWERS, (len(own), 1))
                noise = np.einsum("rca,ra->rc", self.axes[own], sds * rng.normal(size=sds.shape))
                wide, is_inside = values_on_host(hierarchy.space, pairs + noise.astype(pairs.dtype))
                values = np.where(is_inside[:, None], wide, values)
            found.append(values)
        return np.concatenate(found)

    def suits(self, later: "Proposal") -> bool:
        """Whether a later posterior lies well within it, and calls for about the same width."""
        spread, change = self._spread(), later.pairs.mean(axis=0) - self.pairs.mean(axis=0)
        moves = np.linalg.solve(spread, change[..., None])
        sizes = np.linalg.svd(np.linalg.solve(spread, later._spread()), compute_uv=False)
        worst = np.abs(moves).max(axis=(1, 2)), np.abs(np.log2(sizes)).max(axis=1)
        return bool(np.all(np.quantile(worst, 0.95, axis=1) < [_MOST_MOVE, _MOST_HALVINGS]))

    def _spread(self) -> np.ndarray:
        """A root of each group's usual covariance."""
        return self.axes * np.hypot(1, self.factors ** np.mean(_POWERS))[:, None]
