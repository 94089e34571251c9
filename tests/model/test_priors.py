"""Priors of every kind, and their flat space."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import jaxabc
from jaxabc._model.space import evaluate, trace_prior
from tests.models import KEY, UNSCALED, assert_moments


def identity(key, theta):
    return theta


def flat_space(prior, unconstrained=False):
    return trace_prior(prior, unconstrained).space


@pytest.mark.parametrize(
    ("prior", "law", "outside"),
    [
        (tfd.Gamma(1.0, 2.0), stats.gamma(1, scale=0.5), -1),
        (tfd.Beta(1.0, 1.0), stats.beta(1, 1), 2),
        (tfd.Bernoulli(probs=0.3), stats.bernoulli(0.3), 2),
        (tfd.Bernoulli(probs=0.3, dtype=bool), stats.bernoulli(0.3), 2),
        (tfd.Categorical(probs=[0.25] * 4), stats.randint(0, 4), 4),
        (tfd.Geometric(probs=0.4), stats.geom(0.4, loc=-1), -1),
        (
            tfd.TransformedDistribution(tfd.Uniform(0.0, 9.0), tfb.Exp()),
            stats.loguniform(1, np.e**9),
            0.5,
        ),
        (nd.Uniform(1.0, 3.0), stats.uniform(1, 2), 4),
        (nd.Exponential(2.0), stats.expon(scale=0.5), -1),
        (nd.DiscreteUniform(2, 6), stats.randint(2, 7), 7),
        (distrax.Beta(1.0, 1.0), stats.beta(1, 1), 2),
        (distrax.Normal(1.0, 2.0), stats.norm(1, 2), np.inf),
    ],
)
def test_density_support_and_jacobian(prior, law, outside):
    is_discrete = hasattr(law, "pmf")
    x = law.ppf([0.2, 0.9])
    points = np.r_[x + 0.3 * is_discrete, outside][:, None]
    found = jax.jit(jax.vmap(flat_space(prior).log_prob))(points)
    expected = law.logpmf(x) if is_discrete else law.logpdf(x)
    np.testing.assert_allclose(found, [*expected, -np.inf], atol=1e-4)

    # In the unconstrained space too, the density integrates to one and gives the law's mean.
    free, grid = trace_prior(prior, unconstrained=True), (np.arange(8000) + 0.5) / 200 - 20
    located, point = jax.jit(jax.vmap(free.locator()))(x.astype(free.layout.dtypes[0]))
    np.testing.assert_allclose(located, expected, atol=1e-4)
    [theta], log_prob = jax.device_get(evaluate(free.space, np.r_[point, grid[:, None]]))
    np.testing.assert_allclose(theta[:2], x, rtol=1e-4)
    mass = np.exp(log_prob[2:]) / 200
    np.testing.assert_allclose([mass.sum(), mass @ theta[2:]], [1, law.mean()], rtol=2e-3)


SHARES, RATES, ALPHA = jnp.array([0.3, 0.7]), jnp.array([1.0, 2.0]), jnp.array([2.0, 3.0, 4.0])
CHOICE = tfd.Categorical(probs=SHARES)
EXPONENTIALS = tfd.MixtureSameFamily(CHOICE, tfd.Exponential(RATES))
SIMPLEXES = jnp.stack([ALPHA, ALPHA[::-1]])


@pytest.mark.parametrize(
    ("prior", "mean"),
    [
        *((library.Dirichlet(ALPHA), 2 / 9) for library in (tfd, nd, distrax)),
        (tfd.Sample(tfd.Dirichlet(ALPHA), 2), 2 / 9),
        (tfd.BatchBroadcast(tfd.Dirichlet(ALPHA), [2]), 2 / 9),
        (distrax.Independent(distrax.Dirichlet(SIMPLEXES), 1), 2 / 9),
        (tfd.MixtureSameFamily(CHOICE, tfd.Dirichlet(SIMPLEXES)), 3.4 / 9),
        (tfb.SoftmaxCentered()(tfd.MultivariateNormalDiag([0.0])), 0.5),
        (tfd.Sample(EXPONENTIALS, 2), 0.65),
        (tfb.Shift(2.0)(EXPONENTIALS), 2.65),
        (tfd.Mixture(CHOICE, [tfd.Exponential(1.0), tfd.Normal(-1.0, 1.0)]), -0.4),
        (tfd.MixtureSameFamily(CHOICE, tfd.Poisson(RATES)), 1.7),
        (tfd.Blockwise([tfd.Exponential(1.0), tfd.Normal(0.0, 1.0)]), 1),
        (tfd.CholeskyLKJ(2, 2.0), 1),
        (nd.MixtureGeneral(nd.Categorical(SHARES), [nd.Uniform(0, 1), nd.Uniform(2, 4)]), 2.25),
        (distrax.MixtureOfTwo(0.3, distrax.Gamma(1.0, 1.0), distrax.Normal(0.0, 1.0)), 0.3),
        (distrax.VonMises(0.0, 1.0), 0),
        ((nd.Normal(1.0, 1.0), 3, np.ones(2), nd.Delta(0.5), tfd.Deterministic([0.1, 0.2])), 1),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_prior_integrates_to_one_in_the_flat_space(prior, mean):
    """By importance sampling from a t distribution. `mean` is of the first parameter."""
    space = flat_space(prior, unconstrained=True)
    proposal = stats.multivariate_t(np.zeros(space.size), df=3, seed=0)
    points = proposal.rvs(100_000).reshape(-1, space.size)
    leaves, log_prob = jax.device_get(evaluate(space, points))
    weights = np.exp(log_prob - proposal.logpdf(points))
    first = np.where(weights > 0, leaves[0].reshape(len(points), -1)[:, 0], 0)
    for terms, expected in (weights, 1), (weights * first, mean):
        assert abs(terms.mean() - expected) < 4.5 * terms.std() / len(terms) ** 0.5 < 0.2


def test_fixed_and_derived_parameters():
    joint = {"mu": tfd.Normal(0.0, 1.0), "twice": lambda mu: tfd.Deterministic(2 * mu)}
    prior = {"joint": tfd.JointDistributionNamed(joint), "noise": 2.0}

    def simulate(key, theta):
        return theta["joint"]["twice"] + theta["noise"] * jax.random.normal(key)

    result = jaxabc.rejection(KEY, jaxabc.Model(prior, simulate), 2.0, 0.1, distance=UNSCALED)
    found = result.particles
    assert np.all(found["noise"] == 2) and np.all(
        found["joint"]["twice"] == 2 * found["joint"]["mu"]
    )
    assert abs(result.std()["joint"]["mu"] - 0.5**0.5) < 4.5 * (0.5 / 2000) ** 0.5
    assert abs(result.log_evidence - np.log(0.2 * stats.norm(0, 8**0.5).pdf(2))) < 4.5 / 1000**0.5


def test_counts_reach_the_host_as_integers():
    prior = trace_prior({"n": tfd.Poisson(RATES), "p": tfd.Beta(2.0, 2.0), "x": 2.0}, True)
    leaves = evaluate(prior.space, np.array([[1.2, 2.8, 0.0]]))[0]
    theta = prior.layout.unflatten(prior.host_leaves(leaves))
    assert jax.tree.map(lambda x: x.dtype.kind, theta) == {"n": "i", "p": "f", "x": "f"}
    assert theta["n"].tolist() == [[1, 3]]


@pytest.mark.slow
def test_a_mixed_prior_keeps_its_structure_and_gives_the_conjugate_posteriors():
    prior = {
        "kind": tfd.Categorical(probs=[0.2, 0.5, 0.3]),
        "pair": (nd.LogUniform(1e-9, 1e3), distrax.Normal(jnp.zeros(2), 1.0)),
        "shares": tfd.Dirichlet(jnp.ones(3)),
    }

    def simulate(key, theta):
        noise = jax.random.normal(key, (2,))
        rolls = jax.random.uniform(jax.random.fold_in(key, 1), (3,)) < theta["shares"][0]
        return jnp.array(
            [theta["kind"] + noise[0], jnp.log(theta["pair"][0]) + noise[1], rolls.sum()]
        )

    options = {"thresholds": [6, 3, 1.5, 0.9, 0.6], "distance": UNSCALED}
    result = jaxabc.sample(KEY, jaxabc.Model(prior, simulate), [2, np.log(1e-9), 3], **options)
    assert jax.tree.map(np.shape, result.mean()) == {"kind": (), "pair": ((), (2,)), "shares": (3,)}
    assert result.particles["kind"].dtype == np.int32 and result.ess > 300

    rng = np.random.default_rng(0)
    kind, log_rate = rng.choice(3, 10**6, p=[0.2, 0.5, 0.3]), rng.uniform(0, 7, 10**6)
    kept = np.hypot(kind + rng.normal(size=10**6) - 2, log_rate + rng.normal(size=10**6)) <= 0.6
    found = result.particles
    for values, truth in [
        (found["kind"], kind[kept]),
        (np.log(found["pair"][0] / 1e-9), log_rate[kept]),
        (found["pair"][1][:, 1], rng.normal(size=10**6)),
        (found["shares"][:, 0], rng.beta(4, 2, 10**6)),
    ]:
        assert abs(result.weights @ values - truth.mean()) < 4.5 * truth.std() / result.ess**0.5


def ordered_by_a_joint():
    @tfd.JointDistributionCoroutineAutoBatched
    def prior():
        b = yield tfd.Beta(2.0, 1.0, name="b")
        yield tfd.Uniform(0.0, b, name="a")

    return prior


def ordered_by_its_density():
    def log_prob(theta):
        return jnp.where((theta[1] > 0) & (theta[1] < theta[0]) & (theta[0] < 1), 0.0, -jnp.inf)

    return jaxabc.Prior(lambda key: tuple(jax.random.uniform(key, (2,))), log_prob)


@pytest.mark.parametrize("make_prior", [ordered_by_a_joint, ordered_by_its_density])
@pytest.mark.slow
def test_a_constraint_between_parameters(make_prior):
    model = jaxabc.Model(make_prior(), lambda key, theta: theta[0] - theta[1])
    options = {
        "thresholds": [0.5, 0.2, 0.1],
        "sampler": jaxabc.samplers.Standard(unconstrained=True),
    }
    result = jaxabc.sample(KEY, model, 0.0, distance=UNSCALED, **options)
    assert np.all(result.particles[1] < result.particles[0])
    b, a = np.random.default_rng(0).uniform(size=(2, 10**6))
    kept = np.array([b, a])[:, (a < b) & (b - a <= 0.1)]
    assert_moments(result, kept.mean(1), kept.std(1))


def test_a_joint_with_batches_and_counts():
    prior = tfd.JointDistributionNamed(
        {"rate": tfd.Gamma(2.0, 1.0), "n": lambda rate: tfd.Poisson(rate * jnp.ones(2))}
    )
    joint, layout, names, _ = trace_prior(prior, unconstrained=False)
    theta, log_prob = jax.jit(lambda z: (layout.unflatten(joint.parameters(z)), joint.log_prob(z)))(
        np.r_[2.2, 0, 1.5]
    )
    assert theta["rate"] == 1.5 and theta["n"].tolist() == [2, 0]
    assert names == ["n[0]", "n[1]", "rate"]
    assert np.all(jax.jit(joint.sample)(KEY)[2] % 1 != 0) and joint.discrete == (1, 1, 0)
    expected = stats.gamma(2).logpdf(1.5) + stats.poisson(1.5).logpmf([2, 0]).sum()
    np.testing.assert_allclose(log_prob, expected, rtol=1e-5)


def test_whole_numbers_of_a_float_type_are_recognised():
    def log_prob(n):
        return jnp.where((n >= 0) & (n < 10), 0.0, -jnp.inf)

    prior = jaxabc.Prior(lambda key: jnp.floor(10 * jax.random.uniform(key)), log_prob)
    assert flat_space(prior).parameters(jnp.array([3.3])) == [3]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": "normal"}, "not a distribution"),
        (tfd.Uniform(2.0, 2.0), "plain number"),
        (distrax.Normal(1.0, 0.0), "plain number"),
        (tfd.Empirical(np.linspace(0, 1, 500, dtype="f")), "mixture of normals"),
        (tfd.VonMisesFisher([1.0, 0.0], 2.0), "sphere"),
        (jaxabc.Prior(jax.random.uniform, lambda x: 0.0), "does not fall off"),
        (jaxabc.Prior(jax.random.uniform, lambda x: jnp.nan), "not finite"),
        (tfd.FiniteDiscrete([0.5, 1.5], probs=[0.5, 0.5]), "not an integer"),
        (tfd.OneHotCategorical(probs=[0.5, 0.2, 0.3]), "linear function"),
    ],
)
def test_misleading_priors_are_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxabc.Model(prior, identity)


@pytest.mark.parametrize("prior", [{"a": 1.0}, {}])
def test_a_model_without_free_parameters_simulates_and_has_no_posterior(prior):
    model = jaxabc.Model(prior, lambda key, theta: theta.get("a", 1.0))
    assert jaxabc.simulate(KEY, model, 3).data.tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="no parameters to infer"):
        jaxabc.sample(KEY, model, 1.0)
