"""Tables as users save and type them give the clean table's answer, or name the fault."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy import stats

import jaxabc
from jaxabc import HostSimulator, Model, Simulations
from jaxabc._driver.driver import Driver
from jaxabc._model.names import spelled_as
from jaxabc._model.traced import TracedModel
from jaxabc._simulating.observing import observe
from tests.models import KEY, UNSCALED, normal_prior

RNG = np.random.default_rng(0)
PARAMETERS = pd.DataFrame({"mu": RNG.normal(0, 2, 1000)})
DATA = pd.DataFrame({"mean": RNG.normal(PARAMETERS["mu"], 0.2), "sd": RNG.normal(size=1000)})
TARGET = pd.DataFrame({"mean": [0.7], "sd": [-0.4]})
NEAREST = np.sort(PARAMETERS["mu"][np.argsort(np.linalg.norm(DATA - TARGET.iloc[0], axis=1))[:50]])
pytestmark = pytest.mark.filterwarnings("ignore:The threshold still:jaxabc.ABCWarning")


def nearest(parameters=PARAMETERS, data=DATA, observed=TARGET):
    model, table = Model({"mu": stats.norm(0, 2)}, None), Simulations(parameters, data)
    result = jaxabc.rejection(
        KEY, model, observed, simulations=table, num_particles=50, distance=UNSCALED
    )
    return np.sort(result.particles["mu"])


def reread(frame, edit=lambda text: text, **options):
    return pd.read_csv(io.StringIO(edit(frame.to_csv(**{"index": False} | options))))


FORMS = {
    "spaces and case": lambda x: x.rename(columns=lambda name: f" {name.upper()} "),
    "row names from R": lambda x: reread(x.set_axis(x.index + 1), index=True),
    "empty rows": lambda x: reread(x.assign(extra=np.nan), lambda text: text + ",\n" * 3).iloc[
        :, :-1
    ],
    "a trailing comma": lambda x: reread(x, lambda text: text.replace("\n", ",\n")),
    "other columns first": lambda x: x[x.columns[::-1]],
    "polars": lambda x: pl.DataFrame({name: x[name].to_numpy() for name in x.columns[::-1]}),
    "a Dataset": lambda x: x[x.columns[::-1]].to_xarray(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_answer(form):
    change = FORMS[form]
    np.testing.assert_allclose(nearest(observed=change(TARGET)), NEAREST, atol=1e-5)
    np.testing.assert_allclose(nearest(change(PARAMETERS), change(DATA)), NEAREST, atol=1e-5)


def test_rows_are_paired_by_their_labels_in_any_container():
    shuffled = DATA.sample(frac=1, random_state=0)
    array = xr.DataArray(shuffled, dims=("draw", "statistic")).T
    parameters = {"mu": xr.DataArray(PARAMETERS["mu"], dims="draw")}
    for pair in ({"mu": PARAMETERS["mu"]}, shuffled), (parameters, array):
        np.testing.assert_allclose(nearest(*pair, {"sd": -0.4, "mean": 0.7}), NEAREST, atol=1e-5)
    with pytest.raises(ValueError, match=r"first has \[995\], and only the second has \[3\]"):
        Simulations(PARAMETERS.drop(3), DATA.drop(995))
    with pytest.warns(jaxabc.ABCWarning, match="row labels .* paired by position"):
        Simulations(PARAMETERS.drop(3), DATA.drop(999))


@pytest.mark.parametrize("summary", [None, lambda y: y.to_numpy().ravel()])
def test_an_array_of_xarray_is_matched_by_dimensions_and_coordinates(summary):
    levels = xr.DataArray([[0.0, 10], [20, 30]], {"site": ["a", "b"], "day": [1, 2]})
    model = Model(
        normal_prior(1), HostSimulator(lambda rng, x: levels + x[0] + rng.normal()), summary
    )
    observed = levels.T.isel(site=[1, 0]).assign_coords(site=["B", "a "])
    options = {"thresholds": [2.0], "num_particles": 20, "max_simulations": 500}
    result = jaxabc.sample(KEY, model, observed, distance=UNSCALED, **options)
    # Paired by position, no simulation would come within 10.
    assert np.abs(result.summaries - result.observed).max() <= 1


FAULTS = {
    "is empty|has NaN": lambda x: x.assign(**{x.columns[0]: np.nan}),
    "text 'n.d.' in row 999": lambda x: x.astype(object).replace(x.iloc[-1, 0], "n.d."),
    "row of units": lambda x: reread(x, lambda text: text.replace("\n", "\nmm\n", 1)),
    "wrong separator": lambda x: reread(x.assign(z=0), sep=";", decimal=","),
    "has no rows": lambda x: x[:0],
    "decimal=": lambda x: reread(x, decimal=","),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named_with_its_column(cause):
    for argument, table in ("parameters", PARAMETERS), ("data", DATA):
        with pytest.raises(ValueError, match=cause) as caught:
            nearest(**{argument: FAULTS[cause](table)})
        assert table.columns[0] in str(caught.value)


def test_faults_of_the_observed_data_are_named():
    with pytest.raises(ValueError, match=r"\['mean', 'sd'\] has no rows"):
        nearest(observed=TARGET[:0])
    titled = reread(DATA[:6], lambda text: "Trial 7,\n" + text)
    jitted = lambda key, x: x + jax.random.normal(key, (6, 2))  # noqa: E731
    for simulator in jitted, HostSimulator(lambda rng, x: x + rng.normal(size=(6, 2))):
        with pytest.raises(ValueError, match=r"'Trial 7' has the text 'mean'.* a title"):
            jaxabc.sample(KEY, Model(normal_prior(1), simulator), titled)
    with pytest.raises(ValueError, match="id only numbers the rows"):
        nearest(data=DATA.assign(id=range(1000)), observed=TARGET.assign(id=0))


@pytest.mark.parametrize("form", ["row names from R", "empty rows", "a trailing comma"])
def test_observed_tables_lose_what_their_file_added(form):
    def jitted(key, x):
        return x + jax.random.normal(key, (6,))

    def host(rng, x):
        return x + rng.normal(size=6)

    def frames(rng, x):
        return pd.DataFrame({"Mean": host(rng, x)})

    def as_saved(rng, x):  # What the simulator has too belongs to the data.
        return pd.DataFrame({"Unnamed: 0": range(1, 7), "mean": host(rng, x)})

    cases = [(jitted, None), (HostSimulator(host), None), (HostSimulator(host), lambda y: y)]
    cases += [(HostSimulator(frames), None), (HostSimulator(frames), lambda y: y["Mean"])]
    cases += [(HostSimulator(as_saved), lambda y: y.iloc[:, 1])] * (form == "row names from R")
    for simulator, summary in cases:
        model = TracedModel(Model(normal_prior(1), simulator, summary), "threefry2x32", False)
        with Driver() as driver:
            found = observe(KEY, model, FORMS[form](DATA[["mean"]][:6]), driver)[1]
        np.testing.assert_allclose(found.summaries, DATA["mean"][:6], atol=1e-6)


def test_repeated_rows_are_reported_and_count_once():
    twice = (pd.concat([x, x], ignore_index=True) for x in (PARAMETERS, DATA))
    with pytest.warns(jaxabc.ABCWarning, match="1,000 of the table's 2,000 rows repeat"):
        np.testing.assert_allclose(nearest(*twice), NEAREST, atol=1e-5)
    counts = RNG.poisson(3, 2000)  # Here rows are alike by chance.
    table = Simulations(counts, RNG.binomial(counts, 0.5))
    result = jaxabc.rejection(KEY, Model(stats.poisson(3), None), 2, 0.0, simulations=table)
    assert len(result.weights) == np.sum(table.data == 2)


def test_a_name_that_could_mean_two_is_left_alone():
    assert spelled_as(["R0 ", "a", "b "], ["r0", "a", "B", "b"]) == ["r0", "a", "b "]
    assert spelled_as(["k", "K "], ["K", "k"]) == ["k", "K"]
