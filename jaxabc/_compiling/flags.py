"""Options for XLA's CPU compiler. Only an outermost `jax.jit` takes them."""

from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxabc._numerics import hardware

with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()


def is_outermost() -> bool:
    return get_opaque_trace_state() == _OUTERMOST


def flags(effort: int = 2) -> dict[str, Any] | None:
    """An unknown one is an error, so later versions of JAX get none."""
    version, chosen = jax.version.__version_info__[:2], dict[str, Any]()
    if not hardware.in_use().is_cpu or version > (0, 12):
        return None
    if version < (0, 12):
        # Its library of fused sums gets nested ones wrong in a large batch (jax-ml/jax#39103).
        chosen["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if effort < 2:
        chosen["xla_backend_optimization_level"] = effort
        chosen["xla_cpu_parallel_codegen_split_count"] = 4
        chosen["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
        if version == (0, 10):
            chosen["xla_cpu_use_fusion_emitters"] = False
    return chosen or None
