import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxabc
from jaxabc._abc.thresholds import Outlook, Percentile, as_schedule
from tests.models import (
    KEY,
    MATRICES,
    Y,
    linear,
)


def test_percentile_rule_with_the_papers_scale():
    rule = jaxabc.Percentile(30, initial=3.0, final=0.35)
    options = {"sampler": "hybrid", "thresholds": rule, "distance": jaxabc.Euclidean("mad")}
    result = jaxabc.sample(KEY, linear(), Y, **options)
    sd = np.sqrt(np.diag(MATRICES[2] @ MATRICES[2].T) + 1)
    np.testing.assert_allclose(result.scale, sd * np.sqrt(2 / np.pi), rtol=4.5 * 0.76 / 5000**0.5)

    history, fallbacks = result.history, 0
    assert history.threshold[0] == 3 and history.threshold[-1] == np.float32(0.35)
    for t in range(result.num_iterations - 2):
        rejected = np.full(history.num_trials[t] - 1000, 1e9)
        percentile = np.percentile(np.r_[history.distances[t], rejected], 30)
        fallbacks += percentile >= history.threshold[t]
        expected = percentile if percentile < history.threshold[t] else 0.95 * history.threshold[t]
        np.testing.assert_allclose(history.threshold[t + 1], expected, rtol=1e-5)
    assert 0 < fallbacks < result.num_iterations - 2


seeds = st.integers(0, 2**31)


@given(seed=seeds, level=st.floats(0.5, 99), threshold=st.floats(0.05, 0.9))
def test_percentile_rule_needs_only_the_accepted_distances(seed, level, threshold):
    everything = np.random.default_rng(seed).uniform(size=5000).astype("f")
    everything = everything[: np.flatnonzero(everything <= threshold)[99] + 1]
    accepted = everything[everything <= threshold]
    plan = as_schedule(Percentile(level)).next(
        Outlook(threshold, 1, accepted, accepted, len(everything), np.inf)
    )
    percentile = np.percentile(everything, level)
    expected = percentile if percentile <= accepted.max() else 0.95 * threshold
    np.testing.assert_allclose(plan.threshold, expected, rtol=1e-4)
