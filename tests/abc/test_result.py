"""Statistics, tables and exports."""

import dataclasses

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.models import KEY, NAME, named_result


@pytest.fixture(scope="module")
def result():
    return named_result()


def test_statistics_are_weighted_and_in_the_priors_structure(result):
    x, w = np.asarray(result.particles["v"], float), np.asarray(result.weights, float)
    np.testing.assert_allclose(result.mean()["v"], w @ x, atol=1e-5)
    np.testing.assert_allclose(result.std()["v"], np.sqrt(w @ (x - w @ x) ** 2), rtol=1e-5)
    expected = np.quantile(x, [0.1, 0.8], axis=0, weights=w, method="inverted_cdf")
    np.testing.assert_allclose(result.quantile([0.1, 0.8])["v"], expected)
    assert result.quantile(0.1)[NAME] == expected[0, 0]
    draws = result.resample(KEY, 100_000)["v"]
    assert np.all(np.abs(draws.mean(0) - w @ x) < 4.5 * result.std()["v"] / 100_000**0.5)
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.quantile(95)


def test_tables(result):
    row = next(line for line in str(result).splitlines() if line.startswith("v[1]")).split()
    np.testing.assert_allclose(float(row[1]), result.mean()["v"][1], rtol=5e-3)
    assert "final threshold was reached" in str(result)
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()


def test_exports(result):
    frame = result.to_pandas()
    assert list(frame) == [NAME, "v[0]", "v[1]", "weight", "distance"]
    np.testing.assert_allclose(frame["weight"] @ frame["v[1]"], result.mean()["v"][1], rtol=1e-4)
    data = result.to_arviz()
    summary = arviz.summary(data, var_names=["v"], kind="stats")
    np.testing.assert_allclose(summary["mean"].astype(float), result.mean()["v"], atol=0.05)
    arviz.plot_trace(data, var_names=["v"])
    plt.close("all")


def test_no_name_is_dropped(result):
    x = result.particles["v"]
    particles = {"draw": x, "chain": x[:, 0], "a/b": x[:, 1], "c.d": x[:, 0], "c": {"d": x[:, 1]}}
    labels = result._provenance._replace(labels=("y", "y"))
    odd = dataclasses.replace(result, particles=particles, _provenance=labels)
    data = odd.to_arviz()
    names = {each.attrs["long_name"] for each in data.posterior.data_vars.values()}
    assert names == {"draw", "chain", "a/b", "c.d", "c.d_2"}
    assert data.observed_data["summaries"].size == 2 and odd.to_pandas().shape == (1000, 8)
