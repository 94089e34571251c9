"""One interface over the distributions of TFP, NumPyro, distrax and SciPy, and over `Prior`."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._compiling.callbacks import in_python, scalar_of
from jaxabc._extras import tfp_bijectors
from jaxabc._model import scipy_priors
from jaxabc._model.arrays import as_tree, is_traced
from jaxabc._model.densities import (
    COUNTS,
    Moved,
    bijector_of,
    components,
    family,
    innermost,
    library,
    log_density,
    moved_dirichlet,
    widened,
)
from jaxabc._model.prior_checks import check_family
from jaxabc._model.scipy_priors import is_scipy
from jaxabc._numerics.layout import PyTree, is_array

_POINT_MASSES = {"Delta", "Deterministic", "VectorDeterministic"}


@dataclasses.dataclass(frozen=True)
class Prior:
    """A prior given by two functions, in JAX or in NumPy.

    Attributes:
        sample: `key -> theta`, one draw, as any pytree of arrays. One in NumPy gets a
            `numpy.random.Generator` for the key.
        log_prob: `theta -> scalar`, and -inf outside the support. It may leave out a constant.
        bijector: optionally a TFP bijector from an unconstrained space onto the support, for a
            prior over one array.
    """

    sample: Callable[[Array], PyTree]
    log_prob: Callable[[PyTree], Any]
    bijector: Any = None


class Transform(NamedTuple):
    """A bijection from an unconstrained space onto a support."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    log_jacobian: Callable[[Array], Array]  # Its terms, which are to be summed.
    is_needed: bool = False  # Whatever the sampler.


class Factor(NamedTuple):
    """One distribution of a prior."""

    sample: Callable[[Array], PyTree]
    log_prob: Callable[[PyTree], Array]  # Summed over the batch, and -inf outside the support.
    transform: Transform | None
    discrete: bool | None  # None where the library does not say.
    flat: bool = False  # A uniform is easier to propose from as it is.
    fixed: bool = False  # It draws one value, whatever the key.
    is_at_border: Callable[[PyTree], Array] | None = None  # Of the region where it is known.
    angle_from: float | None = None  # If it is an angle, the start of its range.


def is_distribution(node: Any) -> bool:
    is_posterior = hasattr(node, "_as_factor")
    return isinstance(node, Prior) or library(node) is not None or is_posterior or is_scipy(node)


def as_factor(distribution: Any) -> Factor:
    if isinstance(distribution, Prior):
        transform = distribution.bijector and _from_bijector(distribution.bijector, True)
        log_prob = partial(scalar_of, distribution.log_prob, _total)
        return Factor(partial(_draw, distribution.sample), log_prob, transform, None)
    if hasattr(distribution, "_as_factor"):
        return distribution._as_factor()
    if is_scipy(distribution):
        return _from_scipy(distribution)
    if library(distribution) is None:
        return _fixed(lambda _: _number(distribution))
    if family(innermost(distribution)) in _POINT_MASSES:
        return _fixed(_sampler(widened(distribution)))
    check_family(innermost(distribution))
    base, sample = innermost(distribution := widened(distribution)), _sampler(distribution)
    if family(base) == "LKJ" and library(base) == "tensorflow_probability":
        return _correlations(distribution, sample)
    if (moved := moved_dirichlet(base)) is not None:
        return _moved_shares(moved, sample)
    transform, discrete = _support(distribution)
    is_flat = family(base) == "Uniform"
    parts = sample, lambda x: jnp.sum(log_density(distribution, x)), transform, discrete, is_flat
    return Factor(*parts, angle_from=_angle_from(base))


def _angle_from(base: Any) -> float | None:
    """For a von Mises distribution, or a uniform one over a whole turn."""
    if family(base) == "VonMises":
        return -math.pi
    if family(base) != "Uniform":
        return None
    given = base.parameters if library(base) == "tensorflow_probability" else vars(base)
    if is_traced(ends := (given["low"], given["high"])):
        return None
    low, high = map(np.asarray, ends)
    is_a_turn = np.allclose(high - low, 2 * math.pi, rtol=1e-4) and not np.ptp(low)
    return float(low.flat[0]) if is_a_turn else None


def _correlations(lkj: Any, sample: Callable[[Array], Array]) -> Factor:
    """TFP's density is over a matrix's correlations, and its bijector's Jacobian is not."""
    onto_root = _from_bijector(tfp_bijectors().CorrelationCholesky(), False)

    def log_jacobian(root: Array) -> Array:
        """From a Cholesky factor's lower entries to the correlations."""
        diagonal = jnp.diagonal(root, axis1=-2, axis2=-1)
        return jnp.sum(np.arange(diagonal.shape[-1])[::-1] * jnp.log(diagonal))

    if innermost(lkj).input_output_cholesky:
        return Factor(
            sample, lambda x: log_density(lkj, x).sum() + log_jacobian(x), onto_root, False
        )
    transform = _from_bijector(bijector_of(lkj), False)._replace(
        log_jacobian=lambda z: onto_root.log_jacobian(z) + log_jacobian(onto_root.forward(z))
    )
    return Factor(sample, lambda x: log_density(lkj, x).sum(), transform, False)


def _moved_shares(moved: Moved, sample: Callable[[Array], Array]) -> Factor:
    """The libraries count the Jacobian of every share, though the last follows from the others."""
    shares = as_factor(moved.base)
    onto: Any = shares.transform

    def log_stretch(x: Array) -> Array:
        """It is exact for a function of each share by itself. Any other cancels all the same."""
        slopes = jnp.abs(jax.jvp(moved.forward, (x,), (jnp.ones_like(x),))[1])
        return jnp.sum(jnp.log(slopes[..., :-1])) if moved.is_elementwise else jnp.zeros(())

    def log_prob(y: Array) -> Array:
        return shares.log_prob(x := moved.inverse(y)) - log_stretch(x)

    transform = Transform(
        lambda z: moved.forward(onto.forward(z)),
        lambda y: onto.inverse(moved.inverse(y)),
        lambda z: jnp.sum(onto.log_jacobian(z)) + log_stretch(onto.forward(z)),
        is_needed=True,
    )
    return Factor(sample, log_prob, transform, False)


def _total(x: Any) -> Any:
    return x.sum() if isinstance(x, np.ndarray) else jnp.sum(x)


def _draw(sample: Callable[[Any], PyTree], key: Array) -> PyTree:
    """A function that cannot take a key may take a NumPy generator."""
    try:
        return sample(key)
    except Exception as error:
        try:
            like = _with_generator(sample, np.zeros(1, np.uint32))
        except Exception:
            raise error from None
    return in_python(partial(_with_generator, sample), like, jax.random.key_data(key))


def _with_generator(sample: Callable[[Any], PyTree], seed: np.ndarray) -> PyTree:
    return as_tree(sample(np.random.default_rng(seed)))


def _from_scipy(frozen: Any) -> Factor:
    if (same := scipy_priors.as_tfp(frozen)) is not None:
        return as_factor(same)
    if not hasattr(frozen, "support"):  # It has several variables.
        log_prob = frozen.logpdf if hasattr(frozen, "logpdf") else frozen.logpmf
        return as_factor(Prior(lambda rng: frozen.rvs(random_state=rng), log_prob))
    bijector = scipy_priors.bijector(frozen)
    functions = partial(scipy_priors.sample, frozen), partial(scipy_priors.log_prob, frozen)
    transform = bijector and _from_bijector(bijector, False)
    return Factor(*functions, transform, scipy_priors.is_discrete(frozen))


def _number(value: Any) -> Any:
    if isinstance(value, numbers.Real) or (is_array(value) and value.dtype.kind in "biuf"):
        return value
    raise TypeError(
        f"The prior holds a {type(value).__name__}, which is not a distribution of TFP, NumPyro, "
        "distrax or SciPy, nor a number. Wrap other priors in jaxabc.Prior(sample, log_prob), and "
        "give other constants to the simulator through Model(args=...)."
    )


def _fixed(sample: Callable[[Array], Array]) -> Factor:
    def log_prob(x: Array) -> Array:
        is_there = jnp.isclose(x, sample(jax.random.key(0, impl="threefry2x32")), atol=0)
        return jnp.where(is_there.all(), 0.0, -jnp.inf)

    return Factor(sample, log_prob, None, False, fixed=True)


def _sampler(distribution: Any) -> Callable[[Array], Array]:
    def sample(key: Array) -> Array:
        with warnings.catch_warnings():
            # Some of TFP's samplers ask for 64 bits, and do well without.
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            return distribution.sample(seed=key)

    return distribution.sample if library(distribution) == "numpyro" else sample


def _support(distribution: Any) -> tuple[Transform | None, bool | None]:
    """A transform onto it, and whether it is discrete, as far as the library says."""
    parts = components(base := innermost(distribution))
    if library(distribution) == "numpyro":
        from numpyro.distributions import biject_to

        if (support := distribution.support).is_discrete:
            return None, True
        if len(parts) > 1 and not all(part.support is parts[0].support for part in parts):
            return None, None
        onto = biject_to(support)
        return Transform(onto, onto.inv, lambda z: onto.log_abs_det_jacobian(z, onto(z))), False
    if family(base) in COUNTS:
        return None, True
    if all(family(innermost(part)) == "Dirichlet" for part in parts or [base]):
        return _from_bijector(tfp_bijectors().SoftmaxCentered(), True), False
    if (bijector := bijector_of(distribution)) is None:
        return None, None
    return _from_bijector(bijector, False), False


def _from_bijector(bijector: Any, is_like_dirichlet: bool) -> Transform:
    def log_jacobian(z: Array) -> Array:
        total = jnp.sum(bijector.forward_log_det_jacobian(z, event_ndims=z.ndim))
        if is_like_dirichlet and family(bijector) == "SoftmaxCentered":
            # It measures area on the simplex, and a Dirichlet density does not.
            total -= math.prod(z.shape[:-1]) * 0.5 * math.log(z.shape[-1] + 1)
        return total

    # A bijector remembers its inputs by identity, and would answer from that memory.
    return Transform(lambda z: bijector.forward(z + 0), bijector.inverse, log_jacobian)
