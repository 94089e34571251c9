"""Statistics, tables, exports, plots, comparisons and the command."""

import dataclasses

import arviz
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxabc
from jaxabc import plots
from jaxabc._cli import main
from tests.models import FIXED, KEY, OBSERVED, linear

Y = OBSERVED[2]
NAME = "<b>$x$"


@pytest.fixture(scope="module")
def result():
    def named(x):
        return {NAME: x[..., 0], "v": x}

    plain = jaxabc.sample(KEY, linear(), Y, sampler="hybrid", **FIXED)
    history = plain.history._replace(particles=named(plain.history.particles))
    return dataclasses.replace(plain, particles=named(plain.particles), history=history)


def test_statistics_are_weighted_and_in_the_priors_structure(result):
    x, w = np.asarray(result.particles["v"], float), np.asarray(result.weights, float)
    np.testing.assert_allclose(result.mean()["v"], w @ x, rtol=1e-5)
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


def test_compare_gives_a_row_per_run():
    chosen = ["olcm", jaxabc.samplers.Hybrid()]
    table = jaxabc.compare(
        KEY, linear(), Y, chosen, num_seeds=2, measure=lambda r: {"x": float(r.mean()[0])}, **FIXED
    )
    assert list(table["sampler"]) == ["olcm", "olcm", "Hybrid()", "Hybrid()"]
    alone = jaxabc.sample(jax.random.fold_in(KEY, 1), linear(), Y, sampler="hybrid", **FIXED)
    assert table.loc[3, ["num_simulations", "x"]].tolist() == [
        alone.num_simulations,
        alone.mean()[0],
    ]
    bars = plots.comparison(table).axes[1].patches
    assert bars[1].get_width() == table["ess"][2:].median()
    plt.close("all")


def test_the_command(tmp_path, capsys):
    files = ["--output", str(tmp_path / "out"), "--plot", str(tmp_path / "out.png")]
    main(["run", "two-moons", "--sampler", "hybrid", *files])
    assert "theta[1]" in capsys.readouterr().out and (tmp_path / "out.png").exists()
    assert jaxabc.load(tmp_path / "out").num_iterations == 11
    main(["compare", "two_moons", "--samplers", "hybrid", "--num-seeds", "2", *files])
    assert len(pd.read_csv(tmp_path / "out")) == 2
    with pytest.raises(SystemExit):
        main(["run", "two_moons", "--sampler", "olmc"])
    assert 'Did you mean "olcm"' in capsys.readouterr().err
