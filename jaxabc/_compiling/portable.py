"""A `Program` as bytes, by `jax.export`: arithmetic in StableHLO, and no Python.

JAX promises to read them for only six months, so nothing may depend on them alone.
"""

import contextlib
import copyreg
import functools
import itertools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxabc._compiling.program import Program, trace

Function = Callable[..., list[Array]]

_PLATFORMS = "cpu", "cuda", "rocm", "tpu"
# Any other call could reach beyond the program's own arrays.
_ARITHMETIC = re.compile(
    r"(lapack|cu|hip)(solver|blas|sparse)?_\w+|[mc]hlo\.\w+|stablehlo\.dynamic_\w+|\w*Sharding"
    r"|LuDecomposition|Eigh|Qr|ProductOfElementaryHouseholderReflectors|ApproxTopK|shape_assertion"
)


def to_bytes(program: Program, order: int = 0, constants: int = 0) -> list[np.ndarray]:
    """The program and its derivatives up to this order, as far as they can be stored.

    One that calls back to Python cannot. The first inputs may be `constants`, with no derivative.
    """
    found: list[np.ndarray] = []
    function: Function = functools.partial(Program.__call__, program)
    with contextlib.suppress(NotImplementedError, ValueError, TypeError):
        while len(found) <= order:
            export = jax.export.export(jax.jit(function), platforms=_PLATFORMS)
            found.append(np.frombuffer(export(*program.inputs).serialize(), np.uint8))
            function = _jacobian(function, constants)
    return found


def from_bytes(stored: list[np.ndarray], constants: int = 0) -> Program | None:
    """None if this JAX, in its present precision, cannot run it."""
    exports = list(itertools.takewhile(bool, map(_runnable, stored)))
    if not exports:
        return None
    # An export has no rule for batches.
    calls = [jax.custom_batching.sequential_vmap(x.call) for x in exports]
    function = functools.reduce(functools.partial(_with_derivative, constants), reversed(calls))
    return trace(function, *_inputs(exports[0]), with_derivatives=True)[0]


def _runnable(stored: np.ndarray) -> Any:
    try:
        exported = jax.export.deserialize(bytearray(stored))
        calls = re.findall(r"custom_call @\"?([^(\"]+)", exported.mlir_module())
        if not all(map(_ARITHMETIC.fullmatch, calls)):
            return None
        jax.jit(exported.call).lower(*_inputs(exported))
    except Exception:  # JAX has no one kind of error for bytes that it cannot read.
        return None
    return exported


def _inputs(exported: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in exported.in_avals]


def _varying(inputs: Any, constants: int) -> list[int]:
    return [place for place, x in enumerate(inputs) if place >= constants and x.dtype.kind == "f"]


def _jacobian(function: Function, constants: int) -> Function:
    """Each output gains a last axis, over the entries of the varying inputs."""

    def jacobian(*inputs: Array) -> list[Array]:
        places = _varying(inputs, constants)
        flat, unravel = ravel_pytree([inputs[place] for place in places])

        def of_flat(flat: Array) -> list[Array]:
            changed = dict(enumerate(inputs)) | dict(zip(places, unravel(flat), strict=True))
            return [x.astype(flat.dtype) for x in function(*changed.values())]

        return jax.jacfwd(of_flat)(flat)

    return jacobian


def _with_derivative(constants: int, jacobian: Function, function: Function) -> Function:
    differentiable = jax.custom_jvp(lambda *inputs: function(*inputs))

    @differentiable.defjvp
    def rule(inputs: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
        change = ravel_pytree([tangents[place] for place in _varying(inputs, constants)])[0]

        def tangent(x: Array, slopes: Array) -> Any:
            if x.dtype.kind != "f":
                return np.zeros(x.shape, jax.dtypes.float0)
            return jnp.sum(slopes * change, axis=-1).astype(x.dtype)

        outputs = differentiable(*inputs)
        return outputs, list(map(tangent, outputs, jacobian(*inputs)))

    return differentiable


def _reduced(program: Program) -> tuple[Any, ...]:
    """For pickle. The program's numbers stay its leaves, since they may be a batch."""
    count = len(program.arrays) + sum(x.shape[-1] for x in program.scalars)
    stored = to_bytes(Program([], [], program.code), 2, count)
    return _unpickled, (stored, count, program.arrays, program.scalars)


def _unpickled(stored: list[np.ndarray], count: int, *numbers: list[Any]) -> Program | None:
    bare = from_bytes(stored, count)
    return bare and Program(numbers[0], numbers[1], bare.code)


copyreg.pickle(Program, _reduced)
