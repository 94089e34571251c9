"""`RowModel`: a prior, and a simulator of one row of a table."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxabc._model.charts import TwoLevels
from jaxabc._model.factors import is_distribution
from jaxabc._model.host import HostSimulator
from jaxabc._model.space import TracedPrior, trace_prior
from jaxabc._numerics.layout import Layout, PyTree, leaf_names
from jaxabc._numerics.settings import usual_settings


@dataclasses.dataclass(frozen=True, eq=False)
class RowModel:
    """A model of a table whose rows are independent, given the parameters. It is for `infer`.

    Attributes:
        prior: of the parameters that all rows share, as for `Model`. They must be continuous.
        simulator: `(key, theta, covariates) -> outcomes`, one row, in JAX; or a `HostSimulator`.
            `theta` has the shared parameters and those of the row's group. `covariates` and
            `outcomes` are dicts of single numbers, by the names of the table's columns.
        covariates: the columns that the simulator is given.
        by: the column that names each row's group.
        group_prior: from the shared parameters to a dict of distributions, which are those of one
            group's own parameters. It is written in JAX.
    """

    prior: Any
    simulator: Callable[..., Mapping[str, Any]] | HostSimulator
    covariates: Sequence[str] = ()
    by: str | None = None
    group_prior: Callable[[Any], Mapping[str, Any]] | None = None

    @usual_settings()
    def __post_init__(self) -> None:
        if is_distribution(self.simulator) or not (
            callable(self.simulator) or isinstance(self.simulator, HostSimulator)
        ):
            raise TypeError(
                f"The simulator is a {type(self.simulator).__name__}, not a function (key, theta, "
                "covariates) -> outcomes. The order of the arguments is RowModel(prior, simulator)."
            )
        names = [self.covariates] if isinstance(self.covariates, str) else list(self.covariates)
        object.__setattr__(self, "covariates", tuple(dict.fromkeys(names)))
        if not all(isinstance(x, str) for x in names) or not isinstance(self.by, str | None):
            raise TypeError(
                "covariates takes the names of columns, and by the name of one. For groups by "
                "two columns, join their labels in a new column."
            )
        if (self.by is None) != (self.group_prior is None):
            raise ValueError(
                "by and group_prior go together. Give the column that names the groups, and the "
                "prior of a group's own parameters; or neither."
            )
        if not (self.group_prior is None or callable(self.group_prior)):
            raise TypeError(
                "group_prior must be a function of the shared parameters, such as "
                'lambda shared: {"level": Normal(shared["mean"], shared["sd"])}.'
            )
        trace_levels(self)  # A bad prior is reported here, where it was given.

    def replace(self, **changes: Any) -> "RowModel":
        """A copy with other attributes."""
        return dataclasses.replace(self, **changes)


def level_names(layout: Layout) -> list[str]:
    """Of the shared leaves and then a group's own, as the user knows them."""
    return [name for level in layout.example for name in leaf_names(level, "theta")]


def trace_levels(model: RowModel) -> TracedPrior:
    """The prior of the shared parameters and one group's own."""

    def own(shared: PyTree) -> PyTree:
        if model.group_prior is None:
            return {}
        found = model.group_prior(shared)
        if not (isinstance(found, Mapping) and isinstance(shared, Mapping)):
            raise TypeError("With groups, prior must be a dict, and group_prior must return one.")
        if both := sorted(found.keys() & shared.keys()):
            raise ValueError(f"prior and group_prior both have {both}. Give them other names.")
        return dict(found)

    prior = trace_prior(TwoLevels(model.prior, own), unconstrained=True)
    if not prior.space.size:
        raise ValueError("The prior has no parameters to infer. Give it a distribution.")
    if any(prior.space.discrete):
        names = level_names(prior.layout)
        counts = prior.atlas.counts(prior.space.discrete)
        raise ValueError(
            "A RowModel's parameters must be continuous, since they are sampled by their gradient. "
            f"Fix {[x for x, is_count in zip(names, counts, strict=True) if is_count]} at numbers, "
            "draw them in the simulator, or use a jaxabc.Model."
        )
    return prior
