"""The density of one column of a table."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxabc._densities.columns import CATEGORIES, REAL, WHOLE, Column

RNG = np.random.default_rng(0)
INPUTS = RNG.uniform(1, 3, (5000, 2))
NOISE, COIN = RNG.exponential(size=5000), RNG.random(5000)
COLUMNS = {
    "categories": np.where(COIN < 0.1, np.nan, RNG.integers(3, size=5000)),
    "counts": RNG.poisson(40 * NOISE) * (COIN > 0.2) * 1.0,
    "zeros": (NOISE - 1) * (COIN > 0.2),
    "censored": np.minimum(NOISE, INPUTS[:, 1]),
    "shifted": INPUTS[:, 0] + NOISE,
    "between": INPUTS[:, 1] * COIN,
}


def options(name):
    return Column.options(COLUMNS[name], INPUTS, COLUMNS[name][:10])


def test_atoms_and_bounds_are_found():
    found = {name: options(name) for name in COLUMNS}
    assert [x[0].kind for x in found.values()] == [CATEGORIES, WHOLE] + [REAL] * 4
    np.testing.assert_array_equal(found["categories"][0].atoms, [0, 1, 2, np.nan])
    assert 0 in found["counts"][0].atoms and found["zeros"][0].atoms.tolist() == [0]
    assert [x[0].ties for x in found.values()] == [(), (), (), (1,), (), ()]
    assert [x[-1].bound for x in found.values()] == [(), (), (), (1, -1), (0, 1), (1, -1)]


@pytest.mark.parametrize("name", COLUMNS)
def test_every_density_adds_up_to_one(name, float64):
    near = np.geomspace(1e-9, 1e7, 4000)
    reals = np.unique([centre + side * near for centre in (0, 1.5, 2.5) for side in (1, -1)])
    inputs = np.array([[1.5], [2.5]])

    def total(column, outputs):
        def chances(x):
            density = np.ones(len(x)) * column.density(outputs[:, None])
            return jax.numpy.exp(column.log_prob(density, x, inputs * np.ones(len(x))))

        if column.kind == WHOLE:
            return chances(np.arange(-2e4, 2e4)).sum()
        atoms = jax.numpy.append(column.atoms, inputs[column.ties, 0])
        return chances(atoms).sum() + jax.numpy.trapezoid(chances(reals), reals)

    totals, columns = jax.jit(total), options(name)

    @given(st.integers(0, 1000), st.sampled_from(columns))
    def holds(seed, column):
        outputs = column.first_outputs()
        outputs += np.random.default_rng(seed).uniform(-0.3, 0.3, len(outputs))
        assert totals(column, outputs) == pytest.approx(1, abs=0.003)

    holds()
