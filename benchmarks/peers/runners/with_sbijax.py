"""sbijax's simulated-annealing ABC, which takes a budget of simulations and no thresholds."""

import jax
import jax.numpy as jnp
import numpy as np
import sbijax
from tensorflow_probability.substrates.jax import distributions as tfd

from .. import problem
from . import Posterior, Runner


def simulate(seed: jax.Array, theta: jax.Array) -> jax.Array:
    t1, t2 = theta.T
    angle_key, radius_key = jax.random.split(seed)
    angle = jax.random.uniform(angle_key, t1.shape, minval=-jnp.pi / 2, maxval=jnp.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(radius_key, t1.shape)
    x = radius * jnp.cos(angle) + 0.25 - jnp.abs(t1 + t2) / 2**0.5
    y = radius * jnp.sin(angle) + (t2 - t1) / 2**0.5
    return jnp.stack([x, y], axis=-1)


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
