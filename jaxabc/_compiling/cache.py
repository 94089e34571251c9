"""`jax.jit` that keeps only its latest compilations.

JAX keeps thousands, and each holds hundreds of memory maps, of which Linux allows a process 65,530.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from jaxabc._compiling import memory
from jaxabc._compiling.flags import flags, is_outermost
from jaxabc._numerics import hardware
from jaxabc._numerics.layout import PyTree
from jaxabc._numerics.settings import usual_settings


@dataclasses.dataclass
class _Variant:
    """A function for one set of shapes and static values. Its compiled code dies with it."""

    function: Any
    is_compiled: bool = False
    output_shapes: PyTree = None
    executable: Any = None


class Bound(NamedTuple):
    """A variant, with arguments or their shapes that it serves."""

    variant: _Variant
    arguments: tuple[PyTree, ...]

    @property
    def function(self) -> Any:
        """It takes any arguments of those shapes, and does not look the variant up again."""
        return self.variant.function

    def executable(self) -> Any:
        """The compiled code itself, which any thread can call."""
        if self.variant.executable is None:
            self.variant.executable = self.function.lower(*self.arguments).compile()
        return self.variant.executable

    def output_shapes(self) -> PyTree:
        if self.variant.output_shapes is None:
            self.variant.output_shapes = self.function.eval_shape(*self.arguments)
        return self.variant.output_shapes


class Compiled:
    """A function whose positional arguments are traced, and whose keyword arguments are static."""

    def __init__(self, function: Callable[..., Any], keep: int, effort: int, **options: Any):
        def build(shapes: Any, static: tuple[tuple[str, Any], ...], takes_flags: bool) -> _Variant:
            def own(*arguments: PyTree) -> Any:
                return function(*arguments, **dict(static))

            own.__name__ = own.__qualname__ = function.__name__
            chosen = flags(self.effort) if takes_flags else None
            return _Variant(jax.jit(own, compiler_options=chosen, **options))

        self.effort = effort
        self._variant: Any = functools.lru_cache(keep)(build)

    def call(self, *arguments: PyTree, **static: Any) -> Bound:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        kind = structure, shapes, hardware.in_use(), hardware.device()
        variant = self._variant(kind, tuple(static.items()), is_outermost())
        return Bound(variant, arguments)

    @usual_settings()
    def __call__(self, *arguments: PyTree, **static: Any) -> Any:
        return self.call(*arguments, **static).function(*arguments)


def compiled(
    keep: int = 6, effort: int = 2, **options: Any
) -> Callable[[Callable[..., Any]], Compiled]:
    """A decorator, with the `options` of `jax.jit`.

    Args:
        keep: how many variants stay compiled.
        effort: how hard a CPU's compiler works. 1 saves up to half of the compile time of 2, and
            can slow a simulator by half. 0 compiles three times faster than 1, and runs that much
            slower.
    """
    return lambda function: Compiled(function, keep, effort, **options)


def compile_together(calls: Iterable[Bound]) -> None:
    """Compiles side by side, which shortens a first call."""
    if not (missing := [call for call in calls if not call.variant.is_compiled]):
        return
    # Tracing stays on this thread, whose JAX settings it must see.
    with ThreadPoolExecutor(len(missing)) as pool:
        jobs = [pool.submit(call.function.lower(*call.arguments).compile) for call in missing]
    for job, call in zip(jobs, missing, strict=True):
        job.result()
        call.variant.is_compiled = True
    memory.give_back()
