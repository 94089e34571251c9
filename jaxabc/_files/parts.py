"""Densities and summaries as a file holds them: each a mapping with names of its own."""

from typing import Any

import jax

from jaxabc._compiling import portable
from jaxabc._compiling.program import Program
from jaxabc._densities.columns import Column, Warp
from jaxabc._densities.elliptical import Gaussian, StudentT
from jaxabc._densities.flow import Conditional, Dense, Flow, Layer
from jaxabc._densities.flow_posterior import FlowPosterior, Frame
from jaxabc._densities.likelihood import Likelihood, OneOf
from jaxabc._densities.mixture import Mixture
from jaxabc._densities.network import Network
from jaxabc._densities.proposal import Blend, Rescaled
from jaxabc._densities.region import Region
from jaxabc._densities.row_likelihood import Inputs, Perceptron, RowLikelihood
from jaxabc._model.absences import Absences
from jaxabc._summaries.context import Context, Features
from jaxabc._summaries.embedding import Embedding, Encoder
from jaxabc._summaries.entries import Entries
from jaxabc._summaries.overall import Overall
from jaxabc._summaries.pooling import Pooling, Reference
from jaxabc._summaries.residuals import Innovations, Residuals
from jaxabc._summaries.row_network import Weights
from jaxabc._summaries.scaling import Scaling
from jaxabc._summaries.scores import Score
from jaxabc._summaries.statistics import Predictions, Statistics

# The names in a file, which never change.
_FORMATS: dict[Any, str] = {
    Region: "centre unit whitener squared_radius",
    Likelihood: "region whitener intercept slopes network unusual power",
    OneOf: "options choice unusual power",
    Network: "layers shears in_use gains",
    Absences: "shapes marked counted may_be_absent in_observed codes fills",
    Scaling: "offset centre unit",
    Entries: "scaling places",
    Innovations: "weights lags",
    Residuals: "mean drift innovations unit bends patterns channels quarters",
    Reference: "rows centre unit knots innovations",
    Pooling: "references lags tables size singles",
    Statistics: "scaling components relevant is_relevant pooling residuals embedding",
    Predictions: "statistics scaling intercept slopes score",
    Score: "places atoms scaling weights lags num_parameters",
    Weights: "context gains output bias reading recurrence autoregression",
    Encoder: "program weights",
    Embedding: "encoder centre unit slopes",
    Rescaled: "base location scale",
    Blend: "main other share",
    Mixture: "log_weights means factors exponents",
    StudentT: "shape df",
    Gaussian: "mean factor",
    Overall: "places scaling knots lags has_memory",
    Features: "scaling chosen directions pooled sizes",
    Context: "features scaling centre guess axes spreads",
    Dense: "matrix bias",
    Layer: "context first second last",
    Flow: "gates entry blocks affine layers",
    Conditional: "location log_scale shears contexts layers",
    Frame: "centre unit low high cell spare",
    FlowPosterior: "conditional frame noise",
    Warp: "offset knee centre unit",
    Column: "atoms warp components ties kind bound floor",
    Inputs: "parameters whitener limits covariates columns levels",
    Perceptron: "hidden output direct",
    RowLikelihood: "inputs outcomes networks makes_nan tilt",
}
# Python integers, not arrays.
_WHOLE = {"lags", "tables", "size", "sizes", "df", "shapes", "num_parameters", "has_memory"}
_WHOLE |= {"ties", "bound", "kind", "columns", "levels", "singles"}
_FIELDS = {cls: names.split() for cls, names in _FORMATS.items()}
_OPTIONAL = {"score", "gains", "singles"}  # Earlier files lack them.
_CLASSES = {frozenset(names) - _OPTIONAL: cls for cls, names in _FIELDS.items()}


def encoded(node: Any, order: int = 0) -> Any:
    """A program is stored with its derivatives up to this `order`."""
    if isinstance(node, Program):
        stored = portable.to_bytes(node, order)
        return {"stablehlo": stored[0] if stored else None, "derivatives": stored[1:]}
    if type(node) in _FIELDS:
        return {name: encoded(getattr(node, name)) for name in _FIELDS[type(node)]}
    return type(node)(map(encoded, node)) if isinstance(node, list | tuple) else node


def decoded(node: Any) -> Any:
    if not isinstance(node, dict):
        return type(node)(map(decoded, node)) if isinstance(node, list | tuple) else node
    if "stablehlo" in node:
        stored = [] if node["stablehlo"] is None else [node["stablehlo"]]
        return portable.from_bytes(stored + node.get("derivatives", []))
    if node.keys() == {"layers", "in_use"}:
        return Network.of_one_matrix(**node)
    cls = _CLASSES[frozenset(node) - _OPTIONAL]
    values = {name: decoded(node[name]) for name in node}
    return cls(**{k: jax.tree.map(int, x) if k in _WHOLE else x for k, x in values.items()})
