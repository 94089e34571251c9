"""What a table of simulations holds comes back from its file as it was."""

import collections
import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxabc
from jaxabc import HostSimulator, Simulations
from tests.models import KEY, normal_prior

DAYS = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris", name="day")
FRAME = pd.DataFrame(
    {
        "trace": [np.arange(2000.0), np.ones((2, 2), np.int8), None],
        "level": pd.Categorical(["b", None, "a"], ["b", "a", "c"], ordered=True),
        "bin": pd.cut([1, 5, 9], 3),
        "when": DAYS,
        "naive": DAYS.tz_localize(None),
        "lag": pd.to_timedelta([1, None, 3], "h"),
        "month": pd.period_range("2024-01", periods=3, freq="M"),
        "count": pd.array([2**60 + 1, None, 3], "Int64"),
        "flag": pd.array([True, None, False], "boolean"),
        "word": ["007", None, "nan"],
        "string": pd.array(["a", None, ""], "string"),
        "mixed": [1, "1", (1.5, [datetime.date(2024, 2, 1), decimal.Decimal("0.1")])],
        7: np.float32([1, np.nan, np.inf]),
    }
)


def reloaded(data, tmp_path):
    Simulations(np.zeros(len(data)), data).save(tmp_path / "table")
    return jaxabc.load(tmp_path / "table").data


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 11, 2, name="draw"),
        DAYS,
        pd.Index(["a", 1, ("b", 2)]),
        pd.CategoricalIndex(["x", "y", "x"]),
        pd.MultiIndex.from_arrays([["p", "p", "q"], DAYS], names=["job", None]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_a_frame_comes_back_whole(index, tmp_path):
    frame = FRAME.set_axis(index).rename_axis(columns="field")
    pd.testing.assert_frame_equal(reloaded(frame, tmp_path), frame, check_index_type=True)
    pd.testing.assert_series_equal(reloaded(frame["level"], tmp_path), frame["level"])


def test_data_sets_of_any_form_come_back_whole(tmp_path):
    array = xr.DataArray([[1.0, 2]], {"site": ["a"], "t": [0.5, 1]}, name="y", attrs={"unit": "m"})
    plain = [{"z": 1, 3: "x", "a": [1, [2.5, None]]}, collections.Counter("aab"), None, "text"]
    masked = np.ma.masked_equal([1, 2], 2)
    *same, own, dataset, hidden = reloaded([*plain, array, array.to_dataset(), masked], tmp_path)
    assert repr(same) == repr(plain)
    assert own.identical(array) and dataset.identical(array.to_dataset())
    assert hidden.tolist() == [1, None] and hidden.dtype == masked.dtype


def test_what_no_file_can_hold_is_refused_before_it_costs(tmp_path, monkeypatch):
    with pytest.raises(TypeError, match=r"cannot hold the type range.* columns \['odd'\]"):
        reloaded(FRAME.assign(odd=[range(2)] * 3), tmp_path)
    monkeypatch.setattr("jaxabc._simulating.host.workers._PATIENCE", 1e-3)
    calls = []
    model = jaxabc.Model(normal_prior(1), HostSimulator(lambda *x: calls.append(x) or object()))
    with pytest.raises(TypeError, match="cannot hold the type object") as caught:
        jaxabc.simulate(KEY, model, 10_000, checkpoint=tmp_path / "run")
    assert len(caught.value.result) == len(calls) < 1000
