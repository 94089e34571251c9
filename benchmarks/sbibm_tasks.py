"""Six models of the simulation-based inference benchmark (Lueckmann et al. 2021)."""

import diffrax
import jax
import jax.numpy as jnp
from jax import Array
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from jaxabc import simulators


def _box(half_width: float, size: int) -> tfd.Distribution:
    return tfd.Uniform(jnp.full(size, -half_width), half_width)


def _gaussian(key: Array, theta: Array) -> Array:
    return theta + 0.1**0.5 * jax.random.normal(key, theta.shape)


def _gaussian_mixture(key: Array, theta: Array) -> Array:
    choice, noise = jax.random.split(key)
    return theta + jnp.where(jax.random.bernoulli(choice), 1, 0.1) * jax.random.normal(noise, (2,))


def _slcp(key: Array, theta: Array) -> Array:
    sd = theta[2:4] ** 2
    variances = sd**2 + 1e-6
    covariance = jnp.tanh(theta[4]) * sd[0] * sd[1]
    first, second = jax.random.normal(key, (2, 4))
    remaining = jnp.maximum(variances[1] - covariance**2 / variances[0], 0)
    x = theta[0] + jnp.sqrt(variances[0]) * first
    y = theta[1] + covariance / jnp.sqrt(variances[0]) * first + jnp.sqrt(remaining) * second
    return jnp.stack([x, y], axis=1).ravel()


def _sir(key: Array, theta: Array) -> Array:
    def field(time: Array, logs: Array, theta: Array) -> Array:
        # On logarithms, one infected in a million needs no tiny tolerance.
        susceptible, infected = jnp.exp(logs)
        return jnp.stack([-theta[0] * infected, theta[0] * susceptible - theta[1]])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0.0,
        t1=153.0,
        dt0=1.0,
        y0=jnp.log(jnp.array([1 - 1e-6, 1e-6])),
        args=theta,
        saveat=diffrax.SaveAt(ts=jnp.arange(0.0, 154.0, 17.0)),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-5),
        throw=False,
    )
    return simulators.binomial(key, 1000, jnp.exp(solution.ys[:, 1]))


MODELS = {
    "two_moons": jaxabc.tasks.two_moons().model,
    "gaussian_linear": jaxabc.Model(tfd.Normal(jnp.zeros(10), 0.1**0.5), _gaussian),
    "gaussian_linear_uniform": jaxabc.Model(_box(1.0, 10), _gaussian),
    "gaussian_mixture": jaxabc.Model(_box(10.0, 2), _gaussian_mixture),
    "slcp": jaxabc.Model(_box(3.0, 5), _slcp),
    "sir": jaxabc.Model(
        tfd.LogNormal(jnp.log(jnp.array([0.4, 0.125])), jnp.array([0.5, 0.2])), _sir
    ),
}
