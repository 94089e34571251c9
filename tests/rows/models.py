"""A normal hierarchy with known sds, whose posterior is normal."""

import contextlib
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxabc
from jaxabc._rows import learning

NAMES = ["eva", "anna", "dirk", "carl", "bea"]
_rng = np.random.default_rng(0)
_who = _rng.permutation(np.repeat(range(5), [1, 25, 3, 10, 21]))
TABLE = pd.DataFrame({"who": np.array(NAMES)[_who], "x": _rng.normal(size=60).round(2)})
TABLE["y"] = (2 + np.array([1, -2, 0, 2, -1])[_who] - TABLE["x"] + _rng.normal(size=60)).round(2)
PRIOR = {"mean": dist.Normal(0.0, 3.0), "slope": dist.Normal(0.0, 3.0)}


def one_row(key, theta, covariates):
    return {"y": theta["level"] + theta["slope"] * covariates["x"] + jax.random.normal(key)}


def levels(shared):
    return {"level": dist.Normal(shared["mean"], 1.5)}


MODEL = jaxabc.RowModel(PRIOR, one_row, ["x"], "who", levels)


def exact(table=TABLE):
    """Means and sds, of the sorted groups' levels, the mean and the slope."""
    table = table.dropna()
    members = table["who"].to_numpy()[:, None] == np.array(sorted(NAMES))
    design = np.column_stack([members, np.zeros(len(table)), table["x"]])
    prior = np.diag([2.25] * 5 + [0, 9])
    prior[:6, :6] += 9
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design)
    return covariance @ design.T @ table["y"], np.sqrt(np.diag(covariance))


@contextlib.contextmanager
def briefly(steps=300):
    recipe = learning._RECIPE._replace(batch=256, most_held=2048)
    with mock.patch.multiple(learning, _RECIPE=recipe, _STEPS=(steps, steps)):
        yield
