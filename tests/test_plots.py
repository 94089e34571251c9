import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from scipy import stats

from jaxabc import plots
from tests.models import NAME, named_result


@pytest.fixture(scope="module")
def result():
    return named_result()


def test_plots_show_the_weighted_posterior(result):
    truth = {NAME: 0.25, "v": [0.25, -1]}
    figure = plots.marginals({"a": result, "b": result}, truth=truth, parameters=["v"])
    density, edges, _ = figure.axes[1].patches[0].get_data()
    centre = np.sum(density * np.diff(edges) * (edges[1:] + edges[:-1]) / 2)
    assert (
        abs(centre - result.mean()["v"][1]) < 0.02 and figure.axes[1].lines[0].get_xdata()[0] == -1
    )

    corner, progress = plots.corner(result, truth=truth), plots.progress(result)
    assert len(corner.axes) == 6
    np.testing.assert_array_equal(progress.axes[2].lines[0].get_ydata(), result.history.ess)
    iterations = plots.iterations(result, truth=truth)
    assert iterations.axes[0].lines[0].get_ydata()[-1] == result.quantile(0.5)[NAME]
    replicates = {"total": np.arange(50.0), "paths": np.arange(400.0).reshape(50, 4, 2)}
    check = plots.predictive(replicates, {"total": 3, "paths": np.ones((4, 2))})
    assert [ax.get_ylabel() for ax in check.axes] == ["paths[:, 0]", "paths[:, 1]", ""]
    for each in (figure, corner, progress, iterations, check):
        each.canvas.draw()
    plt.close("all")
    with pytest.raises(ValueError, match="No parameter is called"):
        plots.marginals(result, parameters=["w"])


def test_labels_stay_text_and_a_truth_may_be_partial(result):
    labelled = {"_first": result, "$1 or $2": result}
    for figure in plots.marginals(labelled, truth={"v[1]": 0.5}), plots.progress(labelled):
        texts = [text.get_text() for text in figure.legends[0].get_texts()]
        assert texts == ["_first", r"\$1 or \$2"]
    lines = [len(ax.lines) for ax in plots.corner(result, truth={NAME: 0.1}).axes]
    assert lines == [1, 1, 0, 1, 0, 0]
    with pytest.raises(ValueError, match="'w', which is no parameter"):
        plots.iterations(result, truth={"w": 1})
    plt.close("all")


def test_draws_are_one_posterior_and_not_several():
    draws = {"a": np.array([0, 1, 1, 1]), "b": np.ones((4, 2)), "c": None}
    figure = plots.marginals(draws, truth={"a": 1})
    assert [ax.get_xlabel() for ax in figure.axes] == ["a", "b[0]", "b[1]"] and not figure.legends
    np.testing.assert_allclose(figure.axes[0].patches[0].get_data()[0], [0.25, 0.75])
    with pytest.raises(TypeError, match="Cannot plot a str"):
        plots.marginals("posterior.npz")
    plt.close("all")


def test_several_posteriors_a_frame_and_none(result):
    frame = result.to_pandas()
    figure = plots.marginals({"none": None, "result": result, "frame": frame}, parameters="V")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["result", "frame"]
    heights = [patch.get_data()[0] for patch in figure.axes[0].patches]
    np.testing.assert_allclose(heights[0], heights[2], rtol=1e-5)
    for corner in plots.corner(result, frame), plots.corner({"a": result, "b": frame, "c": None}):
        assert len(corner.axes) == 6 and len(corner.axes[3].collections) == 4
        corner.canvas.draw()
    truth = plots.marginals(frame, truth=frame[:1][[NAME]]).axes[0].lines[0].get_xdata()[0]
    assert truth == frame[NAME][0]
    check = plots.predictive(frame[["v[0]", "v[1]"]], {"v[1]": 2.0, "v[0]": 1.0})
    assert [ax.lines[0].get_xdata()[0] for ax in check.axes] == [1, 2]
    with pytest.raises(TypeError, match="Use marginals or corner"):
        plots.progress(frame)
    plt.close("all")


def test_contours_hold_half_and_nine_tenths_of_a_weighted_ridge():
    x, y = np.random.default_rng(0).normal(size=(2, 20_000)) * 1.5
    weights = np.exp(-(x**2 + y**2) * (1 - 1 / 1.5**2) / 2)  # They make both standard normal.
    frame = pd.DataFrame(
        {"x": x, "y": 30 * x + y, "z": np.sign(x), "weight": weights / weights.sum()}
    )
    figure = plots.corner(frame)
    for path, mass in zip(figure.axes[1].collections[1].get_paths(), (0.9, 0.5), strict=True):
        across, up = path.vertices.T
        assert (
            abs(np.median(np.hypot(across, up - 30 * across)) ** 2 / stats.chi2.ppf(mass, 2) - 1)
            < 0.1
        )
    assert len(figure.axes[3].collections[0].get_offsets()) == len(x)
    plt.close("all")


def test_a_forecast_has_the_dates_the_names_and_labelled_bands():
    dates = pd.date_range("2026-03-01", periods=30, name="day")
    cases = pd.Series(np.arange(30.0), dates, name="cases").where(dates < "2026-03-20")
    draws = np.linspace(0, 100, 101)[:, None] + np.zeros(30)
    for observed in cases, cases.to_period(), cases.to_xarray():
        [ax] = (figure := plots.predictive(draws, observed)).axes
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "cases")
        np.testing.assert_array_equal(ax.lines[1].get_xdata(), date2num(dates))
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert texts == ["median", "50% interval", "90% interval", "observed"]
    ends = [np.unique(x.get_paths()[0].vertices[:, 1]) for x in ax.collections]
    np.testing.assert_allclose(ends, [[25, 75], [5, 95]])

    frame = cases.to_frame().assign(ill=np.nan)
    for replicates in {"cases": draws, "ill": draws}, np.stack([draws, draws], axis=2):
        axes = plots.predictive(replicates, frame).axes
        assert [(x.get_ylabel(), len(x.lines)) for x in axes] == [("cases", 2), ("ill", 1)]
    [ax] = plots.predictive(draws[:, :2], pd.Series({"oak": 1, "$ash": 2})).axes
    assert [text.get_text() for text in ax.get_xticklabels()] == ["oak", r"\$ash"]
    plt.close("all")


def test_a_field_is_an_image_and_a_few_long_rows_are_series():
    draws = np.random.default_rng(0).normal(size=(20, 32, 32))
    images = [x.images[0].get_array() for x in plots.predictive(draws, draws[5]).axes if x.images]
    np.testing.assert_allclose(images, [draws[5], draws[0], draws.mean(0), draws.std(0)])
    assert len(plots.predictive(draws[:, :3], draws[0, :3]).axes) == 3
    frames = plots.predictive(np.stack([draws] * 20, axis=1), draws)
    assert sum(len(x.images) for x in frames.axes) == 16
    plt.close("all")
