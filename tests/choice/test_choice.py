"""Model choice against closed forms."""

import pickle

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxabc
from benchmarks.model_choice import counts, nested_normals
from jaxabc._choice.classifier import log_densities
from tests.models import FILES, KEY, assert_same, normal_prior

pytestmark = pytest.mark.usefixtures("brief_training")


def assert_near(choice, log_posteriors):
    found, errors = (np.array(list(x.values())) for x in (choice.probabilities, choice.errors))
    assert errors.max() < 0.05
    np.testing.assert_array_less(np.abs(found - special.softmax(log_posteriors)), 4 * errors)


def unnormalised(width):
    """The free model of `nested_normals`, with a prior that lacks its constant."""
    model = nested_normals(n=2, width=width).models["free"]
    return model.replace(prior=jaxabc.Prior(model.prior.sample, lambda x: 7 - x**2 / width**2 / 2))


def test_nested_normals_with_prior_odds_and_a_prior_that_lacks_its_constant(tmp_path):
    problem = nested_normals(n=2, width=3.0)
    models = problem.models | {"free": unnormalised(3.0)}
    observed, odds = np.array([0.9, 1.3]), {"free": 3, "zero": 1}
    choice = jaxabc.choose(KEY, models, observed, prior=odds, max_simulations=11_430)
    assert_near(choice, problem.log_evidences(observed) + np.log([1, 3]))
    assert choice.num_simulations <= 11_430 and choice.posteriors["zero"] is None
    assert abs(choice.posteriors["free"].mean() - 2.2 / (2 + 1 / 9)) < 4.5 * 0.7 / 100**0.5

    # The exact rule prefers a mean of zero within this bound on the sample's mean.
    sds = np.sqrt([0.5, 9.5])
    bound = np.sqrt(2 * np.log(sds[1] / sds[0]) / -np.diff(sds**-2))
    expected = 2 * stats.norm.cdf(bound / sds) - 1
    assert np.abs(choice.confusion[:, 0] - expected).max() < 4.5 * 0.5 / 160**0.5
    assert "probability" in str(choice) and len(jaxabc.plots.confusion(choice).axes[0].texts) == 4
    choice.save(tmp_path / "choice")
    for other in jaxabc.load(tmp_path / "choice", models), pickle.loads(pickle.dumps(choice)):
        assert str(other) == str(choice) and other.posteriors["zero"] is None
        assert str(other.posteriors["free"]) == str(choice.posteriors["free"])


def test_the_fit_of_models_without_parameters_is_checked():
    def simulate(key, mean):
        return mean + jax.random.normal(key, (10,))

    models = {mean: jaxabc.Model(mean, simulate) for mean in (0.0, 0.5)}
    noise = np.random.default_rng(0).normal(size=10)
    assert jaxabc.choose(KEY, models, noise - 0.5, max_simulations=4000).diagnostics == []
    for observed in noise + 8, noise * 5:
        with pytest.warns(jaxabc.ABCWarning, match="unlike"):
            jaxabc.choose(KEY, models, observed, max_simulations=4000)


def events(rng, rate):
    return rng.normal(size=rng.poisson(rate))


def padded_events(key, rate):
    counting, drawing = jax.random.split(key)
    is_there = np.arange(20) < jaxabc.simulators.poisson(counting, rate)
    return jax.numpy.where(is_there, jax.random.normal(drawing, (20,)), np.nan)


EVENTS = np.array([0.3, -0.8, 1.1])
PADDED = np.pad(EVENTS, (0, 17), constant_values=np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("on_host", [False, True])
def test_the_number_of_events_decides_a_choice(on_host):
    simulator = jaxabc.HostSimulator(events) if on_host else padded_events
    priors = {"many": 6.0, "unknown": stats.gamma(2, scale=2)}
    models = {name: jaxabc.Model(prior, simulator) for name, prior in priors.items()}
    choice = jaxabc.choose(KEY, models, EVENTS if on_host else PADDED, max_simulations=11_430)
    assert_near(choice, [stats.poisson(6).logpmf(3), stats.nbinom(2, 1 / 3).logpmf(3)])


@pytest.mark.slow
def test_a_model_whose_length_seems_fixed_competes_with_one_whose_length_varies():
    def nearly_three(rng, share):
        return rng.normal(size=3 if rng.random() < share else rng.integers(4, 8))

    models = {
        "nearly fixed": jaxabc.Model(0.8, jaxabc.HostSimulator(nearly_three)),
        "varying": jaxabc.Model(3.0, jaxabc.HostSimulator(events)),
    }
    choice = jaxabc.choose(KEY, models, EVENTS, max_simulations=8000)
    assert_near(choice, [np.log(0.8), stats.poisson(3).logpmf(3)])


@pytest.mark.slow
def test_nan_that_only_one_model_makes_is_a_gap_with_a_warning():
    models = {
        "whole": jaxabc.Model(0.0, lambda key, mean: mean + jax.random.normal(key, (20,))),
        "padded": jaxabc.Model(3.0, padded_events),
    }
    with pytest.warns(jaxabc.ABCWarning, match="'padded': NaN in the data was taken as missing"):
        choice = jaxabc.choose(KEY, models, PADDED, max_simulations=8000)
    assert_near(choice, [0, stats.poisson(3).logsf(2)])


@pytest.mark.slow
def test_two_models_that_both_have_parameters():
    widths, observed = {"narrow": 0.5, "wide": 3.0}, np.ones(2)
    models = {name: unnormalised(width) for name, width in widths.items()}
    choice = jaxabc.choose(KEY, models, observed, max_simulations=11_430)
    assert_near(choice, [nested_normals(2, x).log_evidences(observed)[1] for x in widths.values()])


@pytest.mark.filterwarnings("ignore:For 'poisson'.*unlike")
@pytest.mark.slow
def test_poisson_against_geometric_leaves_out_summaries_that_suit_only_one():
    problem, observed, chance = counts(n=12), np.repeat([0, 1, 2, 3], [7, 3, 1, 1]), 0.45
    models = {
        "poisson": problem.models["poisson"].replace(summary=np.mean),
        "geometric": problem.models["geometric"].replace(prior=chance),
    }
    exact = [problem.log_evidences(observed)[0], stats.geom(chance).logpmf(observed + 1).sum()]
    assert_near(jaxabc.choose(KEY, models, observed, max_simulations=45_720), exact)


def on_the_host(calls, fails_at=None):
    """The models of `nested_normals(2, 1.0)`."""

    def simulate(rng, theta):
        if len(calls) == fails_at:
            raise KeyboardInterrupt
        calls.append(theta)
        return theta + rng.normal(size=2)

    priors = {"zero": np.zeros(1), "free": normal_prior(1)}
    return {name: jaxabc.Model(x, jaxabc.HostSimulator(simulate)) for name, x in priors.items()}


@pytest.mark.parametrize("fails_at", [3000, 6000, 9000])
@pytest.mark.slow
def test_an_interrupted_choice_goes_on_from_its_checkpoint(fails_at, tmp_path):
    """In the first model, in the second's fit, and in its simulations for the classifier."""
    calls, observed, options = [], np.array([0.9, 1.3]), {"max_simulations": 10_000}
    with pytest.raises(KeyboardInterrupt) as caught:
        models = on_the_host(calls, fails_at)
        jaxabc.choose(KEY, models, observed, checkpoint=tmp_path / "run", **options)
    assert list(caught.value.posteriors) == ["zero", "free"][: fails_at // 3000 - 1]
    resumed = jaxabc.choose(KEY, on_the_host(calls), observed, resume=tmp_path / "run", **options)
    assert len(calls) <= 10_000 + 3 * 16 + 2 * 3  # Resuming repeats 16 of each table, and 3 trials.
    whole = jaxabc.choose(KEY, on_the_host([]), observed, **options)
    assert_same(resumed.probabilities, whole.probabilities)
    assert_near(resumed, nested_normals(2, 1.0).log_evidences(observed))
    with pytest.raises(ValueError, match="other observed data"):
        jaxabc.choose(KEY, on_the_host([]), -observed, resume=tmp_path / "run", **options)


@pytest.mark.slow
def test_a_stored_unfinished_choice_goes_on():
    calls, observed, path = [], np.array([0.9, 1.3]), FILES / "unfinished-choice-v3.npz"
    choice = jaxabc.choose(KEY, on_the_host(calls), observed, max_simulations=10_000, resume=path)
    assert len(calls) < 1100
    assert_near(choice, nested_normals(2, 1.0).log_evidences(observed))


def test_three_classes_of_unequal_sizes_give_their_densities():
    rng, means, sizes = (
        np.random.default_rng(0),
        np.array([-1.0, 0, 2]),
        np.array([2000, 6000, 3000]),
    )
    classes = np.repeat(range(3), sizes)
    groups = [rng.normal(means[classes])[:, None], rng.normal(size=(len(classes), 50))]
    [found], [covariance] = log_densities(
        groups, classes, sizes, [np.full((1, 1), 0.3), np.ones((1, 50))]
    )
    exact, errors = stats.norm.logpdf(0.3, means), np.sqrt(np.diag(covariance))
    assert errors.max() < 0.06
    np.testing.assert_array_less(np.abs(found - exact + exact.mean()), 4.5 * errors)


def test_bad_choices():
    models = nested_normals(n=2).models
    with pytest.raises(TypeError, match="two or more models by name"):
        jaxabc.choose(KEY, list(models.values()), [0, 0])
    with pytest.raises(ValueError, match="each of the names"):
        jaxabc.choose(KEY, models, [0, 0], prior={"zero": 0.5})
    with pytest.raises(ValueError, match="1,000 for each model"):
        jaxabc.choose(KEY, models, [0, 0], max_simulations=1999)
