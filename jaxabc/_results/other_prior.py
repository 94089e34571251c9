"""A posterior under another prior, from the same simulations."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import softmax

from jaxabc._compiling.program import Program, on_rows, trace
from jaxabc._densities.importance import Pool
from jaxabc._findings import Finding, finding
from jaxabc._model.space import Space, trace_prior
from jaxabc._numerics.layout import Layout, PyTree
from jaxabc._results import density, smoothing, weighing
from jaxabc._results.errors import Replicates
from jaxabc._results.records import ShortRecord
from jaxabc._results.roles import Roles

_DRAWS, _LEAST_ESS, _LEAST_SHARE_OF_ESS = 2048, 100, 0.1
_SHARE_INDEPENDENT = 0.1  # Of the draws in a chain, roughly.
_STEP, _MOST_BEYOND = 0.5, 0.01  # A step from each draw, in sds; and the share that may leave.


class NewPrior(NamedTuple):
    """A prior over some of a posterior's leaves."""

    locate: Program
    layout: Layout  # Of all of them.
    places: list[int]

    @classmethod
    def of(cls, prior: Any, draws: PyTree, roles: Roles, others: Any = ()) -> "NewPrior":
        """It must have the same parameters, but for those derived and the `others`."""
        new, layout = trace_prior(prior, unconstrained=False), Layout.of(draws, leading=1)
        leaves = dict(zip(layout.leaf_names("theta"), jax.tree.leaves(draws), strict=True))
        wanted = {k: x.shape[1:] for k, x in leaves.items() if k not in (*roles.derived, *others)}
        given = dict(zip(new.layout.leaf_names("theta"), new.layout.shapes, strict=True))
        if given != wanted:
            raise ValueError(
                f"The prior has the parameters and shapes {given}, and the posterior {wanted}. "
                "Give a whole prior, such as model.prior | {name: distribution}."
            )
        values = new.space.parameters(jnp.zeros(new.space.size))
        counts = new.atlas.counts(new.space.discrete)
        for name, value, is_count in zip(given, jax.device_get(values), counts, strict=True):
            own, is_fixed = np.asarray(leaves[name]), name in new.atlas.fixed
            # A fixed parameter varies if it is a function of the others.
            has_other_value = np.all(own == own[0]) and np.any(own[0] != value)
            differs = has_other_value if is_fixed else is_count != np.all(own % 1 == 0)
            if differs or is_fixed != (name in roles.fixed):
                raise ValueError(
                    f"The new prior changes whether {name} is fixed or whole, or its fixed value. "
                    "The old simulations cannot serve for that, so fit the new model."
                )
        return cls(new.locator(), layout, [list(leaves).index(name) for name in given])

    def log_prob(self, leaves: list[Any]) -> Array:
        """Of one draw."""
        own = zip(self.places, self.locate.inputs, strict=True)
        found = self.locate([leaves[place].astype(x.dtype) for place, x in own])[0]
        return jnp.where(jnp.isfinite(found), found, -jnp.inf)

    def log_probs(self, draws: PyTree) -> np.ndarray:
        return log_densities(trace(lambda x: [self.log_prob(x)], self._examples)[0], draws)

    @property
    def _examples(self) -> list[Any]:
        return jax.tree.leaves(self.layout.example)

    def in_space(self, space: Space, locate: Program) -> tuple[Space, Program]:
        """In the old prior's coordinates, which the likelihood takes, and so within its support."""

        def log_prob_and_leaves(z: Array) -> tuple[Array, list[Array]]:
            leaves = space.parameters(z)
            return space.log_prob(z) - locate(leaves)[0] + self.log_prob(leaves), leaves

        def located(leaves: list[Array]) -> tuple[Array, Array]:
            old, point = locate(leaves)
            return jnp.where(jnp.isfinite(old), self.log_prob(leaves), -jnp.inf), point

        return space.evaluated_by(log_prob_and_leaves), trace(located, self._examples)[0]

    def beyond_support(self, locate: Program, draws: PyTree, weights: Any) -> Iterator[Finding]:
        """Whether it goes on where the old prior ended, and the posterior reaches that end."""
        rng, shares = np.random.default_rng(0), np.asarray(weights, float)
        rows = rng.choice(len(shares), (3, 4 * _DRAWS), p=shares / shares.sum())

        def moved(leaf: Any) -> np.ndarray:
            # A step along the difference of two draws keeps what they share, such as a sum of 1.
            x, a, b = np.asarray(leaf)[rows].astype(float)
            found = x + _STEP * (a - b) / 2**0.5
            return (found.round() if np.all(x % 1 == 0) else found).astype(leaf.dtype)

        near = jax.tree.map(moved, draws)
        is_beyond = np.isfinite(self.log_probs(near)) & ~np.isfinite(log_densities(locate, near))
        if is_beyond.mean() > _MOST_BEYOND:
            message = (
                "The new prior allows values that the old one ruled out, and the posterior reaches "
                "them. They were never simulated, so it is cut off there."
            )
            yield finding("prior_beyond_simulations", message)


def posterior_under(posterior: Any, prior: Any) -> Any:
    if posterior._prior is None:
        raise ValueError(
            "with_prior needs the old prior, and the file has no copy of it that this JAX can run. "
            "Load it with jaxabc.load(path, model)."
        )
    (_, locate), likelihood, record = posterior._prior, posterior._likelihood, posterior._record
    new = NewPrior.of(prior, posterior.particles, posterior._roles)
    space, new_locate = new.in_space(*posterior._prior)

    def log_ratios(draws: PyTree) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return new.log_probs(draws) - log_densities(locate, draws)

    weights, found = reweighted(posterior.weights, log_ratios(posterior.particles))
    origin = posterior._origin._replace(has_new_prior=True)
    if likelihood is not None:
        pool, found = by_likelihood(space, likelihood, posterior._pool, weights)
    else:
        pool = by_weights(space, posterior._pool, weights)
        if record is not None:  # It is no longer a set of chains, or the draws of a flow.
            origin, data = origin._replace(method="reweigh", num_chains=0), record.data
            record = ShortRecord(record.findings, record.replicates, record.first_failure)
            record.data = data
    leaves, weights = density.particles(space, pool)
    particles = new.layout.unflatten(leaves)
    found = found or list(new.beyond_support(locate, particles, weights))
    if replicates := record and record.replicates:
        again = new.layout.unravel(replicates.draws.reshape(-1, new.layout.size))
        replicates = resampled(replicates, log_ratios(again))
    changes = {"_pool": pool, "_prior": (space, new_locate), "_origin": origin, "_record": record}
    findings = with_findings(posterior.diagnostics, found)
    return posterior._changed(findings, replicates, particles=particles, weights=weights, **changes)


def with_findings(old: list[Finding], new: list[Finding]) -> list[Finding]:
    return [x for x in old if x.code != "prior_beyond_simulations"] + new


def log_densities(locate: Program, draws: PyTree) -> np.ndarray:
    found = np.asarray(on_rows(locate, jax.tree.leaves(draws))[0], float)
    return np.where(np.isfinite(found), found, -np.inf)


def reweighted(weights: Any, log_ratios: np.ndarray) -> tuple[np.ndarray, list[Finding]]:
    """The weights times the new prior over the old; and a finding, if a few then dominate."""
    weights = np.asarray(weights)
    if not (is_kept := (weights > 0) & np.isfinite(log_ratios)).any():
        raise ValueError(
            "The new prior rules out all of this posterior, so the old simulations cannot serve "
            "for it. Fit the new model."
        )
    new = weights * np.exp(np.where(is_kept, log_ratios - log_ratios[is_kept].max(), -np.inf))
    new /= new.sum()
    least = max(_LEAST_ESS, _LEAST_SHARE_OF_ESS / np.sum(weights**2))
    found = [finding("prior_beyond_simulations")] if 1 / np.sum(new**2) < least else []
    return new.astype(weights.dtype), found


def by_likelihood(
    space: Space, likelihood: Any, pool: Pool, weights: Any
) -> tuple[Pool, list[Finding]]:
    """New draws from the new prior times the likelihood. It starts from the reweighted pool."""
    shares = weights + np.exp(pool.log_weights, dtype=float)
    cloud = np.random.default_rng(0).choice(
        np.asarray(pool.points), _DRAWS, p=shares / shares.sum()
    )
    found = weighing.weigh(jax.random.key(0), space, likelihood, jnp.asarray(cloud), is_last=True)
    is_beyond = found.is_uncovered or found.is_unusual
    return found.pool, [finding("prior_beyond_simulations")] if is_beyond else []


def by_weights(space: Space, pool: Pool, weights: Any) -> Pool:
    """The same draws. If they had a density, a mixture is fitted to them."""
    with np.errstate(divide="ignore"):
        pool = pool._replace(log_weights=np.log(weights))
    if pool.proposal is None:
        return pool
    ess = _SHARE_INDEPENDENT / np.sum(weights**2)
    fitted = smoothing.density(space, pool.points, weights, ess)
    log_mass = density.log_mass(jax.random.key(0), fitted, space)
    return pool._replace(proposal=fitted, log_mass=log_mass)


def resampled(replicates: Replicates, log_ratios: np.ndarray) -> Replicates:
    """Each replicate under the new prior. One that it rules out stays as it is."""
    logs = np.where(np.isfinite(log_ratios), log_ratios, -1e300).reshape(len(replicates.draws), -1)
    rng, chances = np.random.default_rng(0), softmax(logs, axis=1)
    pairs = zip(replicates.draws, chances, strict=True)
    return replicates._replace(draws=np.stack([rng.choice(x, len(x), p=p) for x, p in pairs]))
