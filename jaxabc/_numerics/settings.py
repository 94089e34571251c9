"""JAX's debugging settings, which are meant for the user's code and not for the library's.

The library marks what is absent with NaN, and relies on NumPy's rules of promotion.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax

_USUAL: dict[Any, Any] = {
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.numpy_dtype_promotion: "standard",
    jax.numpy_rank_promotion: "allow",
}
_stops_at_nans = contextvars.ContextVar("stops_at_nans", default=False)


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """A context, or a decorator, for code that a user calls."""
    with contextlib.ExitStack() as stack:
        if jax.debug_nans.value:
            stack.callback(_stops_at_nans.reset, _stops_at_nans.set(True))
        for setting, value in _USUAL.items():
            if setting.value != value:
                stack.enter_context(setting(value))
        if not jax.sharding.get_abstract_mesh().empty:  # The library spreads its own work.
            stack.enter_context(_without_mesh())
        yield


def _without_mesh() -> Any:
    try:
        return jax.set_mesh(None)
    except ValueError:  # Under the user's `jax.jit`.
        return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def stops_at_nans() -> bool:
    """Whether the user has turned `jax.debug_nans` on."""
    return _stops_at_nans.get() or jax.debug_nans.value
