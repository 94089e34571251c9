"""Reading a table of rows, and what is refused before anything is learned."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxabc
from jaxabc._rows.diagnosing import refuse_impossible
from jaxabc._rows.rows import Names, Rows
from tests.models import KEY
from tests.rows.models import MODEL, PRIOR, TABLE, levels, one_row

NAMES = Names("site", ("dose", "soil"), ("count",))
TEXT = "site,dose,soil,count\n10,1,sand,3\n2,0,clay,\n10,4,loam,0\n"


def read(text=TEXT, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "table",
    [
        read(),
        read(
            "\ufeff Site ,DOSE,soil,Count,,\n10,1,sand,3,,\n,,,,,\n2,0,clay,,,\n10,4,loam,0,,\n,,"
        ),
        read(read().to_csv()),
        read().set_index("site"),
        read().convert_dtypes(),
        read(dtype={"dose": str, "count": str}),
        read().assign(note=["a", None, None]),
        read().to_dict("list"),
    ],
)
def test_a_table_is_the_same_however_it_was_saved(table):
    rows = Rows.of(table, NAMES)
    assert repr(rows.labels) == "[2, 10]" and rows.groups.tolist() == [1, 0, 1]
    assert rows.covariates.tolist() == [[1, 2], [0, 0], [4, 1]]
    np.testing.assert_array_equal(rows.outcomes[:, 0], [3, np.nan, 0])
    assert [x.dtype for x in rows.example.values()] == [np.int32] * 2


def test_categories_keep_their_stated_order():
    soil = pd.Categorical(read()["soil"], ["sand", "peat", "loam", "clay"])
    count = pd.Categorical(["few", None, "many"], ["many", "few"])
    rows = Rows.of(read().assign(soil=soil, count=count), NAMES)
    assert rows.covariates[:, 1].tolist() == [0, 3, 2]
    np.testing.assert_array_equal(rows.outcomes[:, 0], [1, np.nan, 0])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (read().drop(columns="dose"), "no column 'dose', which is a covariate"),
        (read().drop(columns="count"), "no column 'count', which the simulator returns"),
        (read(TEXT.replace(",", ";")), "wrong separator"),
        (read("A trial,,,\n" + TEXT), "skiprows"),
        (read("A trial\n" + TEXT), "skiprows"),
        (read(TEXT.replace("2,0,", "2,,")), "'dose' has a gap in row 1"),
        (read(TEXT.replace("2,0,", ",0,")), "'site' has a gap in row 1"),
        (read(TEXT.replace("2,0,", '2,"0,5",')), 'decimal=","'),
        (read(TEXT.replace("clay,", "clay,n.d.")), "na_values"),
        (read(TEXT.replace("loam", "Sand ")), "both 'sand' and 'Sand '"),
        (read(TEXT.replace("loam", "sand.")), "both 'sand' and 'sand.'"),
        (read().assign(dose=["(1)", "(2)", "(10)"]), "give it as a plain number"),
        (read().assign(dose=["5 mg", "10 mg", "5 mg"]), "give it as a plain number"),
        (read().assign(count=["yes", "no", "no"]), "pandas.Categorical"),
        (read().assign(count=np.nan), "'count' is empty"),
        (read().assign(count=[1, np.inf, 2]), "infinite in row 1"),
        (read().assign(dose=pd.date_range("2020", periods=3)), "'dose' cannot be used. Dates"),
        (read().assign(dose=1.7e9 + np.arange(3)), "'dose' has values near"),
        (read()[:0], "no rows"),
    ],
)
def test_a_bad_table_is_named(table, message):
    with pytest.raises(ValueError, match=message):
        Rows.of(table, NAMES)


@pytest.mark.parametrize(
    ("simulated", "observed", "message"),
    [
        (np.arange(1000) % 2, [1, 2, 2], r"row 1 \(count = 2\) and 1 more: .* only 0, 1\."),
        (np.arange(1000), [1, 2, 2.5], r"row 2 \(count = 2.5\): .* only whole numbers"),
        (np.linspace(0, 5, 1000), [1, 800, 900], "row 1 .* from 0 to 5. Check .* units"),
    ],
)
def test_a_row_that_the_model_cannot_produce_is_named(simulated, observed, message):
    with pytest.raises(ValueError, match=message):
        refuse_impossible(Rows.of(read().assign(count=observed), NAMES), simulated[:, None])
    refuse_impossible(Rows.of(read().assign(count=[1, np.nan, 0]), NAMES), simulated[:, None])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulator": PRIOR["mean"]}, "order of the arguments"),
        ({"by": None}, "by and group_prior go together"),
        ({"by": ["who", "x"]}, "join their labels"),
        ({"group_prior": levels({"mean": 0.0})}, "must be a function"),
        ({"group_prior": lambda s: dist.Normal(s["mean"])}, "must return one"),
        ({"group_prior": lambda s: {"slope": dist.Normal()}}, r"both have \['slope'\]"),
        ({"prior": PRIOR | {"n": dist.Poisson(3.0)}}, r"continuous.* Fix \['n'\]"),
    ],
)
def test_a_bad_model_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MODEL.replace(**changes)


@pytest.mark.parametrize(
    ("simulator", "options", "message"),
    [
        (lambda *x: one_row(*x)["y"], {}, "must return a dict"),
        (lambda *x: {"y": one_row(*x)["y"] * jnp.ones(2)}, {}, "'y' is not a single number"),
        (lambda *x: one_row(*x) | x[2], {}, "returns 'x', which it is given"),
        (lambda key, theta: {"y": jax.random.normal(key)}, {}, r"dict of the columns \['x'\]"),
        (lambda _, theta, row: {"y": theta["level"] + np.random.normal()}, {}, "HostSimulator"),
        (lambda *x: {"y": one_row(*x)["y"] * jnp.nan}, {}, "rows failed"),
        (one_row, {"max_simulations": 1000}, "counts rows. Give at least 5,000"),
        (one_row, {"structure": "set"}, "A RowModel takes no"),
    ],
)
def test_a_bad_run_is_refused(simulator, options, message):
    model, options = MODEL.replace(simulator=simulator), {"max_simulations": 5000} | options
    with pytest.raises((TypeError, ValueError, jaxabc.RunError), match=message):
        jaxabc.infer(KEY, model, TABLE, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxabc.sample(KEY, MODEL, TABLE),
        lambda: jaxabc.rejection(KEY, MODEL, TABLE, threshold=1.0),
        lambda: jaxabc.sequential(MODEL),
        lambda: jaxabc.amortise(KEY, MODEL),
        lambda: jaxabc.simulate(KEY, MODEL, 10),
        lambda: jaxabc.calibrate(KEY, MODEL, 10),
        lambda: jaxabc.synthetic_likelihood(KEY, MODEL, TABLE),
        lambda: jaxabc.choose(KEY, {"a": MODEL, "b": MODEL}, TABLE),
    ],
)
def test_other_functions_say_that_they_do_not_take_it(call):
    with pytest.raises(TypeError, match="predict take a RowModel"):
        call()
