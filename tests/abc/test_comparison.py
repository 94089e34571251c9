import jax
import matplotlib.pyplot as plt
import pytest

import jaxabc
from jaxabc import plots
from tests.models import FIXED, KEY, Y, linear

SAMPLERS = ["hybrid", "hybrid", "olcm"]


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


def test_each_run_resumes_its_own_checkpoint(tmp_path):
    def table(**options):
        return jaxabc.compare(KEY, linear(), Y, SAMPLERS, num_seeds=2, **FIXED, **options)

    fresh, stored = table(), {"checkpoint": tmp_path / "runs.npz", "resume": True}
    assert fresh["sampler"].nunique() == 3 and fresh["ess"].nunique() == 4
    for _ in range(2):
        assert (found := table(**stored))["ess"].equals(fresh["ess"])
    assert found["seconds"].isna().all() and len(list(tmp_path.iterdir())) == 6
    with pytest.raises(ValueError, match="resume=True"):
        table(resume=tmp_path / "runs-olcm-0.npz")


def test_early_stops_and_errors_have_their_rows():
    class Broken:
        def propose(self, *arguments):
            raise ZeroDivisionError

    options = FIXED | {"thresholds": [2.0, 1.0, 0.6, 1e-6], "max_simulations": 50_000}
    with pytest.warns(RuntimeWarning, match="1 of 2 runs"):
        table = jaxabc.compare(KEY, linear(), Y, [Broken(), "hybrid"], num_seeds=1, **options)
    assert "ZeroDivisionError" in table["warning"][0] and "stopped early" in table["warning"][1]
