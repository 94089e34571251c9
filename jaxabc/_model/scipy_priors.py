"""SciPy's distributions: the common ones as TFP's, which compile, and any other by calling it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxabc._extras import tfp_bijectors
from jaxabc._numerics import random


def is_scipy(node: Any) -> bool:
    is_from_scipy = any(cls.__module__.startswith("scipy.stats") for cls in type(node).__mro__)
    return is_from_scipy and (hasattr(node, "rvs") or hasattr(node, "icdf"))


def as_tfp(frozen: Any) -> Any:
    """The same distribution, or None."""
    kind = type(frozen).__name__
    if kind.endswith("_gen") and getattr(frozen, "numargs", None) != 0:
        raise TypeError(
            "The prior holds a SciPy family without its arguments. Call it with them, as in "
            "stats.gamma(2, scale=3)."
        )
    if hasattr(frozen, "support") and not np.all(np.less(*frozen.support())):
        raise ValueError(
            f"A SciPy prior has the support {np.array(frozen.support()).tolist()}, so its "
            "arguments are not valid. To fix a parameter, give a plain number in its place."
        )
    tfb = tfp_bijectors()
    from tensorflow_probability.substrates.jax import distributions as tfd

    if kind == "multivariate_normal_frozen":
        return tfd.MultivariateNormalTriL(_real(frozen.mean), _real(np.linalg.cholesky(frozen.cov)))
    if kind == "dirichlet_frozen":
        return tfd.Dirichlet(_real(frozen.alpha))
    if kind != "rv_continuous_frozen" or not type(frozen.dist).__module__.startswith("scipy."):
        return None
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    *shapes, loc, scale = np.broadcast_arrays(*(_real(given[name]) for name in names))
    anywhere: dict[str, Callable[..., Any]] = {
        "norm": lambda: tfd.Normal(loc, scale),
        "uniform": lambda: tfd.Uniform(loc, loc + scale),
        "cauchy": lambda: tfd.Cauchy(loc, scale),
        "halfcauchy": lambda: tfd.HalfCauchy(loc, scale),
        "t": lambda df: tfd.StudentT(df, loc, scale),
    }
    from_zero: dict[str, Callable[..., Any]] = {
        "lognorm": lambda s: tfd.LogNormal(np.log(scale), s),
        "halfnorm": lambda: tfd.HalfNormal(scale),
        "expon": lambda: tfd.Exponential(1 / scale),
        "gamma": lambda a: tfd.Gamma(a, 1 / scale),
        "loguniform": lambda a, b: tfb.Exp()(tfd.Uniform(np.log(a * scale), np.log(b * scale))),
    }
    if frozen.dist.name == "vonmises":  # SciPy's density repeats all along the line.
        if (scale != 1).any():
            raise ValueError(
                "SciPy's vonmises with a scale has no density over its own draws. Give it none, "
                "and scale the angle in the simulator; or use vonmises_line."
            )
        return tfd.VonMises(loc, *shapes)
    families = anywhere | ({} if loc.any() else from_zero)
    families |= {} if loc.any() or (scale != 1).any() else {"beta": tfd.Beta}
    return families[frozen.dist.name](*shapes) if frozen.dist.name in families else None


def is_discrete(frozen: Any) -> bool:
    return any("discrete" in cls.__name__.lower() for cls in type(frozen).__mro__)


def sample(frozen: Any, key: Array) -> Array:
    """Of a distribution of one variable, or of an array of these."""
    quantile = frozen.ppf if hasattr(frozen, "ppf") else frozen.icdf
    return _elementwise(quantile, random.uniform(key, np.shape(frozen.support()[0])))


def log_prob(frozen: Any, x: Array) -> Array:
    return _elementwise(frozen.logpmf if is_discrete(frozen) else frozen.logpdf, x).sum()


def bijector(frozen: Any) -> Any:
    """Onto its support, if that has a lower bound."""
    low, high = map(_real, frozen.support())
    if is_discrete(frozen) or not np.isfinite(low).all():
        return None
    tfb = tfp_bijectors()
    if np.isfinite(high).all():
        return tfb.Sigmoid(low, high)
    return tfb.Shift(low)(tfb.Exp()) if np.isinf(high).all() else None


def _real(x: Any) -> np.ndarray:
    return np.asarray(x, jnp.result_type(float))


def _elementwise(method: Callable[..., Any], x: Array) -> Array:
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(partial(_call, method), like, x, vmap_method="broadcast_all")


@np.errstate(all="ignore")
def _call(method: Callable[..., Any], x: Any) -> np.ndarray:
    return np.asarray(method(np.asarray(x, float)), x.dtype)
