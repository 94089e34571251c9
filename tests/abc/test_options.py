import numpy as np
import pytest

import jaxabc
from tests.models import KEY, Y, linear


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sampler": "hybird"}, ValueError, 'Did you mean "hybrid"'),
        ({"sampler": jaxabc.samplers.Hybrid}, TypeError, "an instance"),
        ({"sampler": jaxabc.samplers.Hybrid(marginals=["t"] * 3)}, ValueError, "one for each"),
        ({"thresholds": [1, 2]}, ValueError, "rise"),
        ({"thresholds": [1, np.nan]}, ValueError, "zero or positive"),
        ({"thresholds": []}, ValueError, "decreasing sequence"),
        ({"num_particles": 3}, ValueError, "too few for 2 parameters"),
        ({"num_particles": 10.5}, ValueError, "whole number"),
        ({"num_particles": 10**11}, MemoryError, r"needs about [\d,.]+ GB"),
        ({"max_simulations": 500}, ValueError, "too small a budget"),
        ({"min_acceptance_rate": 5}, ValueError, "between 0 and 1"),
        ({"distance": "euclidean"}, TypeError, "Give jaxabc.Euclidean"),
        ({"distance": jaxabc.Euclidean([1, 2, 3])}, ValueError, "3 entries"),
        ({"distance": jaxabc.Euclidean([1, 0])}, ValueError, "positive"),
        ({"distance": lambda a, b: a - b, "thresholds": [1]}, ValueError, "to one number"),
        ({"kernel": "gaussian"}, ValueError, "sequence of thresholds"),
        ({"n_particles": 5}, TypeError, "Unknown option"),
        ({"resume": True}, ValueError, "needs checkpoint"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        jaxabc.sample(KEY, linear(), Y, **options)
