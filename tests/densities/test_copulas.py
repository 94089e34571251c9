import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxabc
from jaxabc import samplers
from jaxabc._densities.copula import copula_proposal
from jaxabc._densities.marginals import FAMILIES, student_t
from tests.models import FIXED, KEY, OBSERVED, linear, linear_truth
from tests.samplers import plain
from tests.samplers.test_samplers import draw_and_evaluate, population

pytestmark = pytest.mark.slow

NAMES = tuple(FAMILIES)
MEAN = np.arange(6.0) - 2
SD = np.array([0.5, 1, 2, 3, 0.1, 1.5])
CORRELATION = (-0.6) ** np.abs(np.subtract.outer(range(6), range(6)))
COVARIANCE = CORRELATION * np.outer(SD, SD)


@pytest.mark.parametrize(("copula", "df"), [("gaussian", 5), ("t", 5), ("t", 7.5)])
def test_moments_tau_and_density(copula, df):
    n = 40_000

    @jax.jit
    def run():
        proposal = copula_proposal(MEAN, COVARIANCE, copula, NAMES, df)
        draws = proposal.sample(KEY, n)
        return draws, proposal.log_prob(draws)

    draws, log_prob = (np.asarray(x, float) for x in run())
    assert np.isfinite(log_prob).all()
    squares = (draws - MEAN) ** 2
    assert np.all(np.abs(draws.mean(0) - MEAN) < 4.5 * SD / n**0.5)
    assert np.all(np.abs(squares.mean(0) - SD**2) < 4.5 * squares.std(0) / n**0.5)
    for j, family in enumerate(NAMES):
        assert (
            stats.kstest(draws[:, j], plain.marginal(family, MEAN[j], SD[j], df).cdf).pvalue > 1e-4
        )
        tau = stats.kendalltau(draws[:, j], draws[:, j - 1]).statistic
        assert abs(tau - 2 / np.pi * np.arcsin(CORRELATION[j, j - 1])) < 4.5 / n**0.5
    expected = plain.copula_log_density(draws[:300], MEAN, COVARIANCE, copula, NAMES, df)
    np.testing.assert_allclose(log_prob[:300], expected, atol=3e-3)


@pytest.mark.parametrize("copula", ["gaussian", "t"])
def test_density_is_accurate_in_the_tails_and_finite_at_the_edges(copula):
    far = {"normal": 12, "triangular": 6**0.5 - 1e-3, "uniform": 3**0.5 - 1e-3}
    far |= {"logistic": 50, "gumbel": 70, "t": 1e4}
    x = np.vstack([np.diag([far[name] for name in NAMES]), -np.diag([far[name] for name in NAMES])])
    x[6 + NAMES.index("gumbel")] *= 3.5 / 70
    edges = np.zeros((3, 6))
    edges[0, 1], edges[1, 2], edges[2, 2] = 6**0.5, -(3**0.5), 1.8

    log_prob = jax.jit(
        lambda x: copula_proposal(np.zeros(6), CORRELATION, copula, NAMES, 5).log_prob(x)
    )
    found = log_prob(np.vstack([x, edges]))
    expected = plain.copula_log_density(x, np.zeros(6), CORRELATION, copula, NAMES)
    np.testing.assert_allclose(found[:12], expected, rtol=5e-4)
    assert np.isfinite(found[12:14]).all() and found[14] == -np.inf


def test_gaussian_copula_with_normal_marginals_is_the_gaussian_sampler():
    copula = samplers.Blocked(copula="gaussian", marginals="normal")
    pairs = (draw_and_evaluate(s, *population(3), 100) for s in (copula, samplers.Blocked()))
    for a, b in zip(*pairs, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4)


@pytest.mark.parametrize(("completed", "family"), [(1, "uniform"), (2, "triangular")])
def test_mixed_marginals_are_uniform_only_at_iteration_two(completed, family):
    last, observed, threshold = population(2, iteration=completed)
    sampler = samplers.Hybrid(marginals="mixed")
    draws, log_prob = draw_and_evaluate(sampler, last, observed, threshold, 100)
    [(_, mean, covariance)] = plain.components("hybrid", last, observed, threshold)
    expected = plain.copula_log_density(draws, mean, covariance, "gaussian", [family] * 2)
    np.testing.assert_allclose(log_prob, expected, atol=3e-3)


@given(df=st.sampled_from([1, 2.5, 5, 30, 1000]), z=st.floats(-7, 7))
def test_t_quantiles_match_scipy(df, z):
    t = np.sign(z) * stats.t(df).isf(stats.norm.sf(abs(z)))
    family = student_t(df)
    np.testing.assert_allclose(family.from_score(np.float32(z)), t, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(family.to_score(np.float32(t)), z, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"copula": "clayton"}, {"marginals": "beta"}, {"marginals": "t", "df": 2}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=r"Give|Choose"):
        samplers.Blocked(**options)


@pytest.mark.filterwarnings("ignore::jaxabc.ABCWarning")
@pytest.mark.parametrize(("noise", "is_cut_off"), [(1.0, False), (0.1, True)])
def test_triangles_that_halve_the_posterior_are_reported(noise, is_cut_off):
    sd = linear_truth(2, FIXED["thresholds"][-1], noise)[1]
    for key in jax.random.split(jax.random.key(0), 8):
        result = jaxabc.sample(key, linear(2, noise), OBSERVED[2], sampler="cop-blocked", **FIXED)
        assert np.all(result.std() < 0.7 * sd) == is_cut_off
        assert result.warning if is_cut_off else "edge" not in (result.warning or "")
