"""sbijax's simulated-annealing ABC, which takes a budget of simulations and no thresholds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import sbijax
from tensorflow_probability.substrates.jax import distributions as tfd

from .. import problem
from . import Posterior, Runner


def sine(x: jax.Array) -> jax.Array:
    """Taylor's series, as in jaxabc's own task: on a CPU `jnp.sin` is not vectorised."""
    return x * jnp.polyval(jnp.array([1 / math.factorial(n) for n in range(13, 0, -2)]), -x * x)


def simulate(seed: jax.Array, theta: jax.Array) -> jax.Array:
    t1, t2 = theta.T
    first, second = jax.random.uniform(seed, (2, len(t1)), minval=-1 + 1e-7)
    angle, radius = jnp.pi / 2 * first, 0.1 + 0.01 * 2**0.5 * jax.lax.erf_inv(second)
    x = radius * sine(jnp.pi / 2 - jnp.abs(angle)) + 0.25 - jnp.abs(t1 + t2) / 2**0.5
    y = radius * sine(angle) + (t2 - t1) / 2**0.5
    return jnp.where(jnp.arange(2) == 0, x[:, None], y[:, None])


def build() -> Runner:
    prior = tfd.Independent(tfd.Uniform(-jnp.ones(2), jnp.ones(2)), 1)
    # Both faster and more accurate here than the default, a distance for each summary.
    sampler = sbijax.sabc(prior, simulate, distance_fn=sbijax.l2_distance)

    @jax.jit  # sabc compiles its loop itself, but not the unpacking of its result
    def sample(key: jax.Array) -> jax.Array:
        chains, _ = sampler.sample(
            key,
            jnp.array(problem.OBSERVED),
            n_particles=problem.NUM_PARTICLES,
            n_simulation=problem.BUDGET,
        )
        return chains[0]

    def run(seed: int) -> Posterior:
        particles = np.asarray(sample(jax.random.key(seed)))
        # The first population is simulated on top of the budget.
        return Posterior(particles, np.ones(len(particles)), problem.BUDGET + len(particles))

    return run
