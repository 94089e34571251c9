"""Samplers: rules from the last population to the next proposal.

Every built-in sampler takes two options. `defensive` is the share of draws from a wide Student t,
which bounds the weights. `unconstrained` proposes through the prior's bijectors. Both are off in
the paper's samplers and on in `Auto`.
"""

from jaxabc._densities.proposal import Proposal
from jaxabc.samplers._auto import Auto
from jaxabc.samplers._base import Sampler
from jaxabc.samplers._population import Population
from jaxabc.samplers._sis import Blocked, BlockedOpt, Hybrid
from jaxabc.samplers._smc import OLCM, Componentwise, FullCond, FullCondOpt, Standard

__all__ = [
    "OLCM",
    "Auto",
    "Blocked",
    "BlockedOpt",
    "Componentwise",
    "FullCond",
    "FullCondOpt",
    "Hybrid",
    "Population",
    "Proposal",
    "Sampler",
    "Standard",
]
