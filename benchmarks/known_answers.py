"""Every method on a problem with a closed form: the mean of 20 normal draws with an sd of 1."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

import jaxabc

SIZE = 20
OBSERVED = np.random.default_rng(0).normal(size=SIZE) + 0.6
MEAN, SD = OBSERVED.sum() / (SIZE + 1), (SIZE + 1) ** -0.5


def simulate(key: Array, mu: Array) -> Array:
    # Through a matrix product, which an accelerator rounds otherwise for each size of batch.
    rotation = stats.ortho_group.rvs(SIZE, random_state=0)
    return mu + jnp.asarray(rotation) @ jax.random.normal(key, (SIZE,))


RAW = jaxabc.Model(jaxabc.Prior(jax.random.normal, jax.scipy.stats.norm.logpdf), simulate)
MODEL = RAW.replace(summary=jnp.mean)
NARROW = {"thresholds": [1.0, 0.3, 0.1, 0.03], "distance": jaxabc.Euclidean(None)}

# Whether an answer is right, and in what it was compared.
Verdict = tuple[bool, str]


def judged(mean: Any, sd: Any) -> Verdict:
    """The bounds are over four standard errors of each method at its budget here."""
    shift, width = np.max(np.abs(mean - MEAN)) / SD, np.ravel(sd / SD)
    worst = width[np.argmax(np.abs(width - 1))]
    return shift < 0.25 and abs(worst - 1) < 0.2, f"{shift:.2f} sd off, {worst:.2f} times as wide"


def of(result: Any) -> Verdict:
    return judged(result.mean(), result.std())


def under_vmap(key: Array) -> Verdict:
    run = jaxabc.sequential(MODEL, sampler="olcm", **NARROW).run
    return of(jax.jit(jax.vmap(run, (0, None)))(jax.random.split(key, 4), OBSERVED))


def refined(key: Array) -> Verdict:
    result = jaxabc.sample(key, MODEL, OBSERVED, max_simulations=20_000)
    return of(jaxabc.refine(key, MODEL, result))


def from_a_table(key: Array) -> Verdict:
    table = jaxabc.simulate(key, RAW, 100_000)
    return of(jaxabc.rejection(key, MODEL, OBSERVED, simulations=table, num_particles=1000))


def inferred(key: Array) -> Verdict:
    draws = jaxabc.infer(key, RAW, OBSERVED, max_simulations=10_000).sample(key, 4000)
    return judged(draws.mean(), draws.std())


def amortised(key: Array) -> Verdict:
    trained = jaxabc.amortise(key, RAW, max_simulations=20_000, around=[OBSERVED])
    return of(trained.posterior(key, OBSERVED))


def by_rows(key: Array) -> Verdict:
    model = jaxabc.RowModel(MODEL.prior, lambda key, mean, _: {"y": mean + jax.random.normal(key)})
    return of(jaxabc.infer(key, model, {"y": OBSERVED}, max_simulations=100_000))


def imputed(key: Array) -> Verdict:
    """The simulator also returns its parameter, which the data then lack."""
    model = RAW.replace(simulator=lambda key, mean: (mean, RAW.simulator(key, mean)))
    posterior = jaxabc.sample(key, MODEL, OBSERVED, max_simulations=100_000)
    draws = jaxabc.impute(key, model, posterior, (np.nan, OBSERVED), 4000, max_simulations=5000)[0]
    return judged(draws.mean(), draws.std())


def chosen(key: Array) -> Verdict:
    models = {"zero": MODEL.replace(prior=0.0), "free": MODEL}
    found = jaxabc.choose(key, models, OBSERVED, max_simulations=40_000).probabilities["zero"]
    sds = np.sqrt([1 / SIZE, 1 + 1 / SIZE])
    exact = special.softmax(stats.norm.logpdf(OBSERVED.mean(), 0, sds))[0]
    return abs(found - exact) < 0.08, f"a probability of {found:.3f} for {exact:.3f}"


def resumed(
    method: Callable[..., Any], model: jaxabc.Model, *budgets: int
) -> Callable[..., Verdict]:
    def check(key: Array) -> Verdict:
        with tempfile.TemporaryDirectory() as folder:
            file = {"checkpoint": Path(folder) / "run.npz", "resume": True}
            for budget in budgets:
                result = method(key, model, OBSERVED, max_simulations=budget, **file)
        return of(result)

    return check


def on_a_mesh(key: Array) -> Verdict:
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    return of(jaxabc.sample(key, MODEL, OBSERVED, sampler="olcm", mesh=mesh, **NARROW))


CHECKS: dict[str, Callable[[Array], Verdict]] = {
    "sample": lambda key: of(jaxabc.sample(key, MODEL, OBSERVED, max_simulations=100_000)),
    "sample, hybrid": lambda key: of(
        jaxabc.sample(key, MODEL, OBSERVED, sampler="hybrid", **NARROW)
    ),
    "sample, on every device": on_a_mesh,
    "sequential, under vmap": under_vmap,
    "refine": refined,
    "simulate and rejection": from_a_table,
    "infer": inferred,
    "infer, by rows": by_rows,
    "amortise": amortised,
    "synthetic_likelihood": lambda key: of(
        jaxabc.synthetic_likelihood(key, MODEL, OBSERVED, max_simulations=500_000)
    ),
    "impute": imputed,
    "choose": chosen,
    "sample, from a checkpoint": resumed(jaxabc.sample, MODEL, 30_000, 100_000),
    "infer, from a checkpoint": resumed(jaxabc.infer, RAW, 9000, 12_000),
}
