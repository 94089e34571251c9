"""A library's log density, made -inf outside the support.

Many densities are formulas that give a finite number there too, and a mixture adds those up.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._extras import tfp_bijectors
from jaxabc._numerics.layout import is_array

_REPEATERS = {"Independent", "Sample", "ExpandedDistribution", "BatchBroadcast"}
_TRANSFORMED = {"TransformedDistribution", "Transformed"}
COUNTS = {"Bernoulli", "BetaBinomial", "Binomial", "Categorical", "Geometric"}
COUNTS |= {"NegativeBinomial", "Poisson", "ProbitBernoulli", "Softmax", "Zipf"}
_DISTRAX_BIJECTORS = {
    "Beta": "Sigmoid",
    "Dirichlet": "SoftmaxCentered",
    "Gamma": "Exp",
    "LogNormal": "Exp",
}


def library(distribution: Any) -> str | None:
    modules = {cls.__module__.partition(".")[0] for cls in type(distribution).__mro__}
    known = modules & {"tensorflow_probability", "numpyro", "distrax"}
    return known.pop() if known and hasattr(distribution, "log_prob") else None


def family(distribution: Any) -> str:
    return type(distribution).__name__.lstrip("_")


def innermost(distribution: Any) -> Any:
    """The distribution without wrappers that only repeat it."""
    while family(distribution) in _REPEATERS:
        distribution = _inner(distribution)
    return distribution


def components(distribution: Any) -> list[Any]:
    """Those of a mixture, as one batch or one by one; none for any other distribution."""
    for name in ("components_distribution", "component_distribution"):
        if family(distribution) == "MixtureSameFamily" and hasattr(distribution, name):
            return [getattr(distribution, name)]
    match family(distribution):
        case "Mixture":
            return list(distribution.components)
        case "MixtureGeneral":
            return list(distribution.component_distributions)
        case "MixtureOfTwo":
            return [distribution._component_a, distribution._component_b]
    return []


def bijector_of(distribution: Any) -> Any:
    """From the real numbers onto the support of a TFP or distrax distribution, if one is known."""
    if family(base := innermost(distribution)) == "Blockwise":
        return None
    if library(distribution) == "distrax":
        name = _DISTRAX_BIJECTORS.get(family(base))
        return getattr(tfp_bijectors(), name)() if name else None
    try:
        return distribution.experimental_default_event_space_bijector()
    except NotImplementedError:
        return None


def widened(distribution: Any) -> Any:
    """In float64, if that is enabled. TFP takes plain numbers for float32 even then."""
    if not jax.enable_x64.value or library(distribution) != "tensorflow_probability":
        return distribution

    def wide(x: Any) -> Any:
        return x.astype(float) if getattr(x, "dtype", None) == np.float32 and is_array(x) else x

    try:
        return jax.tree.map(wide, distribution)
    except TypeError:  # Some part keeps its type. A finding says so if that matters.
        return distribution


class Moved(NamedTuple):
    """A distribution, and a function of its draws."""

    base: Any
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    is_elementwise: bool


def moved_dirichlet(distribution: Any) -> Moved | None:
    """If it is a transformed Dirichlet distribution."""
    if family(distribution) not in _TRANSFORMED:
        return None
    if library(distribution) == "numpyro":
        from numpyro.distributions.transforms import ComposeTransform

        function = ComposeTransform(distribution.transforms)
        own = Moved(distribution.base_dist, function, function.inv, not function.domain.event_dim)
    else:
        bijector = distribution.bijector
        rank = getattr(bijector, "forward_min_event_ndims", getattr(bijector, "event_ndims_in", 1))
        own = Moved(distribution.distribution, bijector.forward, bijector.inverse, rank == 0)
    if (inner := moved_dirichlet(own.base)) is None:
        return own if family(innermost(own.base)) == "Dirichlet" else None
    return Moved(
        inner.base,
        lambda x: own.forward(inner.forward(x)),
        lambda y: inner.inverse(own.inverse(y)),
        own.is_elementwise and inner.is_elementwise,
    )


def log_density(distribution: Any, x: Array) -> Array:
    """For each member of the batch."""
    if (of_parts := _composed(distribution)) is not None:
        return of_parts(distribution, x)
    log_prob, is_inside = distribution.log_prob(x), jnp.asarray(_is_inside(distribution, x))
    surplus = tuple(range(jnp.ndim(log_prob), is_inside.ndim))
    return jnp.where(is_inside.all(surplus), log_prob, -jnp.inf)


def _inner(wrapper: Any) -> Any:
    return wrapper.base_dist if library(wrapper) == "numpyro" else wrapper.distribution


def _composed(distribution: Any) -> Callable[[Any, Array], Array] | None:
    """The rule for a distribution whose support only its parts know."""
    if components(distribution):
        return _mixed
    if family(distribution) == "Blockwise":
        return _side_by_side
    if family(distribution) in _REPEATERS and _composed(_inner(distribution)):
        return _repeated
    is_moved = family(distribution) in _TRANSFORMED
    if is_moved and library(distribution) != "numpyro" and bijector_of(distribution) is None:
        return _moved
    return None


def _is_inside(distribution: Any, x: Array) -> Any:
    if library(distribution) == "numpyro":
        return distribution.support(x)
    name = family(base := innermost(distribution))
    if name in COUNTS:
        largest = 1 if name.endswith("Bernoulli") else math.inf
        if name in {"Categorical", "Softmax"}:
            logits = base.logits if library(base) == "distrax" else base.logits_parameter()
            largest = logits.shape[-1] - 1
        return (x >= 0) & (x <= largest)
    if (bijector := bijector_of(distribution)) is None:
        return jnp.abs(x) <= np.pi if name == "VonMises" else True
    is_inside = ~jnp.isnan(bijector.inverse(x))
    # A matrix can have a vector for its free entries, so the axes are counted from the left.
    return is_inside.all(tuple(range(x.ndim - len(distribution.event_shape), is_inside.ndim)))


def _mixed(mixture: Any, x: Array) -> Array:
    parts = components(mixture)
    if family(mixture) == "MixtureSameFamily":
        terms = log_density(parts[0], jnp.expand_dims(x, -1 - len(mixture.event_shape)))
    else:
        terms = jnp.stack(jnp.broadcast_arrays(*(log_density(part, x) for part in parts)), -1)
    if family(mixture) == "MixtureOfTwo":
        logits = jnp.log(jnp.stack([mixture.prob_a, mixture.prob_b], -1))
    else:
        names = "mixture_distribution", "mixing_distribution", "cat"
        choice = next(getattr(mixture, name) for name in names if hasattr(mixture, name))
        is_tfp = library(choice) == "tensorflow_probability"
        logits = choice.logits_parameter() if is_tfp else choice.logits
    return jax.nn.logsumexp(jax.nn.log_softmax(logits) + terms, axis=-1)


def _repeated(wrapper: Any, x: Array) -> Array:
    inner = _inner(wrapper)
    count = len(wrapper.event_shape) - len(inner.event_shape)
    if family(wrapper) != "Sample":
        return log_density(inner, x).sum(tuple(range(-count, 0)))
    first = x.ndim - len(wrapper.event_shape)
    x = jnp.moveaxis(x, range(first, first + count), range(count))
    return log_density(inner, x).sum(tuple(range(count)))


def _moved(transformed: Any, x: Array) -> Array:
    inner, before = transformed.distribution, transformed.bijector.inverse(x)
    masked, whole = log_density(inner, before), transformed.log_prob(x)
    if masked.shape != whole.shape:  # The bijector joins members of the batch.
        return jnp.where(jnp.all(masked > -jnp.inf), whole, -jnp.inf)
    return jnp.where(masked > -jnp.inf, whole - inner.log_prob(before) + masked, -jnp.inf)


def _side_by_side(blocks: Any, x: Array) -> Array:
    parts = jax.tree.leaves(blocks.distributions, is_leaf=lambda node: bool(library(node)))
    pieces = jnp.split(x, np.cumsum([math.prod(part.event_shape) for part in parts])[:-1], -1)
    return sum(
        log_density(part, piece.reshape((*x.shape[:-1], *part.event_shape)))
        for part, piece in zip(parts, pieces, strict=True)
    )  # type: ignore[return-value]
