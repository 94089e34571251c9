"""Finding whether data are a set, a series or an image."""

import numpy as np
import pytest
from scipy.signal import lfilter

from jaxabc._summaries.structure import find_views, stated_kinds


def noise(*shape):
    return np.random.default_rng(0).normal(size=(128, *shape))


def smoothed(x, *axes):
    for axis in axes:
        x = lfilter([1], [1, -0.4], x, axis=axis + 1)
    return x


def views_of(*arrays, stated=()):
    flat = np.hstack([x.reshape(len(x), -1) for x in arrays])
    return find_views(flat, [x.shape[1:] for x in arrays], stated)


COVARIATE = np.random.default_rng(1).normal(size=200)
CASES = {
    "draws": (noise(50), "set", 1),
    "a regression": (noise(200) + 3 * noise(1) * COVARIATE, "set", 1),
    "a table with a common factor": (noise(100, 10) + noise(100, 1) * COVARIATE[:10], "set", 10),
    "an autoregression": (smoothed(noise(50), 0), "series", 1),
    "changing variance": (noise(200) * np.exp(smoothed(noise(400)[:, 200:], 0) / 2), "series", 1),
    "a weekly echo": (lfilter([1, *[0] * 6, 0.5], [1], noise(100)), "series", 1),
    "channels in rows": (smoothed(noise(3, 60), 1), "series", 3),
    "many series": (smoothed(noise(40, 20), 0), "series", 1),
    "an image": (smoothed(noise(20, 10), 0, 1), "image", 1),
    "a coloured image": (smoothed(noise(16, 16, 3), 0, 1), "image", 3),
}


@pytest.mark.parametrize("name", CASES)
def test_the_simulations_show_the_structure(name):
    data, kind, channels = CASES[name]
    [view] = views_of(data)
    assert (view.kind, len(view.places)) == (kind, channels)
    assert sorted(view.places.ravel()) == list(range(data[0].size))


def test_rows_follow_the_axis_that_has_an_order():
    [view] = views_of(CASES["many series"][0])
    assert view.width == 40 and view.places[0, :3].tolist() == [0, 20, 40]


def test_one_array_may_follow_the_past_of_another():
    first, second = np.moveaxis(noise(100, 2), 2, 0)
    assert views_of(first, second)[0].kind == "set"
    [view] = views_of(first, second + 0.3 * np.roll(first, 1, axis=1))
    assert view.kind == "series" and view.places.shape == (2, 100)
    assert views_of(first, second + 0.3 * first * np.roll(first, 1, axis=1))[0].kind == "series"


@pytest.mark.parametrize("kind", ["set", "series", "image"])
def test_a_stated_structure_is_taken(kind):
    [view] = views_of(smoothed(noise(30, 8), 0), stated=stated_kinds(kind.title(), [""]))
    assert view.kind == kind and len(view.places) == (1 if kind == "image" else 8)


def test_a_wrong_statement_is_refused():
    assert stated_kinds({"b": "set"}, ["a", "b"]) == ["", "set"]
    with pytest.raises(ValueError, match=r"names \['c'\].*\['a', 'b'\]"):
        stated_kinds({"c": "set"}, ["a", "b"])
    with pytest.raises(ValueError, match=r"'graph'.*\"series\""):
        stated_kinds("graph", ["a"])
