"""How much of a traced function's work is in loops, which XLA runs on one core of a CPU."""

import math
import re
from typing import Any

from jax.extend.core import jaxprs_in_params

from jaxabc._compiling.fingerprint import per_trace

_UNKNOWN_TURNS = 1000
# These loop only until a random number is accepted.
_SAMPLERS, _SAMPLER_TURNS = re.compile("poisson|binomial|gamma"), 4


@per_trace
def in_loops(jaxpr: Any, is_inside: bool = False, turns: int = _UNKNOWN_TURNS) -> int:
    """An estimate of the scalar operations. A while loop is taken to have so many `turns`."""
    total = 0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        name, options = equation.primitive.name, equation.params
        repeats = {"scan": options.get("length", 1), "while": turns}.get(name)
        own_turns = _SAMPLER_TURNS if _SAMPLERS.search(str(options.get("name"))) else turns
        for inner in jaxprs_in_params(options):
            total += (repeats or 1) * in_loops(inner, is_inside or bool(repeats), own_turns)
        total += is_inside * sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
    return total
