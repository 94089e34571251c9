"""From each model's simulations to the probabilities of the models."""

from typing import Any, NamedTuple

import numpy as np

from jaxabc._choice import classifier
from jaxabc._choice.choice import Choice
from jaxabc._findings import Finding, as_warning, finding
from jaxabc._model.observed import Observed
from jaxabc._results.posterior import Posterior
from jaxabc._summaries.pooling import Pooling
from jaxabc._summaries.scaling import bounded
from jaxabc._summaries.structure import find_views

_HELD_OUT = 0.2  # Of the simulations from a prior.
_LARGEST_QUIET_ERROR, _PLAUSIBLE = 0.05, 0.05


class Entrant(NamedTuple):
    posterior: Posterior | None
    log_factor: float  # And its variance, as its focus has them.
    variance: float
    near: np.ndarray  # Flat data, simulated from the focus
    anywhere: np.ndarray  # and from the prior.
    num_simulations: int
    doubts: tuple[Finding, ...]  # Of how the data were read. A posterior has them too.


def judge(
    rng: np.random.Generator, entrants: dict[Any, Entrant], observed: Observed, log_prior: Any
) -> Choice:
    from scipy.special import softmax

    each, target = list(entrants.values()), np.asarray(observed.summaries)
    # The models may differ in whether order matters, so no simulation is asked.
    pooling = Pooling.around(target, find_views(each[0].near[:0], observed.shapes))
    summaries = [x.posterior._record.summary for x in each if x.posterior]  # type: ignore[union-attr]

    def classify(samples: list[np.ndarray], new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        classes = np.repeat(np.arange(len(samples)), tried := [len(x) for x in samples])
        data = np.concatenate(samples)
        rows = rng.permutation(np.flatnonzero(np.isfinite(data).all(axis=1)))
        data = bounded(np.concatenate([data[rows], new]), np)
        learned = bounded(
            np.hstack([data[:, :0], *(classifier.over_rows(x, data) for x in summaries)]), np
        )
        groups = classifier.statistics(pooling, data, learned)
        known, unknown = [x[: len(rows)] for x in groups], [x[len(rows) :] for x in groups]
        return classifier.log_densities(known, classes[rows], np.array(tried), unknown)

    [logs], [covariance] = classify([x.near for x in each], target[None])
    logs += log_prior + [x.log_factor for x in each]
    covariance += np.diag([x.variance for x in each])
    noise = rng.multivariate_normal(np.zeros(len(each)), covariance, 4000, check_valid="ignore")
    chances, errors = softmax(logs), softmax(logs + noise, axis=1).std(axis=0)

    cuts = [np.split(x.anywhere, [int(_HELD_OUT * len(x.anywhere))]) for x in each]
    tests = [held[np.isfinite(held).all(axis=1)] for held, _ in cuts]
    chosen = classify([rest for _, rest in cuts], np.concatenate(tests))[0].argmax(axis=1)
    by_model = np.split(chosen, np.cumsum(list(map(len, tests)))[:-1])
    confusion = np.array([np.bincount(x, minlength=len(each)) / max(len(x), 1) for x in by_model])

    posteriors = {name: x.posterior for name, x in entrants.items()}
    by_name = (dict(zip(entrants, x.tolist(), strict=True)) for x in (chances, errors))
    spent = sum(x.num_simulations for x in each)
    diagnostics = {name: _diagnostics(x, target) for name, x in entrants.items()}
    found = _findings(diagnostics, chances, errors)
    return Choice(*by_name, posteriors, confusion, spent, as_warning(found), found)  # type: ignore[call-arg, arg-type]


def _diagnostics(entrant: Entrant, observed: np.ndarray) -> list[Finding]:
    message = "The observed data are unlike all that the model simulates."
    remedy = "Compare them with those of jaxabc.simulate."
    if entrant.posterior is not None:
        # A misfit that leaves the posterior where it is may still decide a choice.
        return [
            finding("unlike_data", f"{message} {x.message}", remedy) if "misfit" in x.code else x
            for x in entrant.posterior.diagnostics
        ]
    is_unlike = _is_outlier(entrant.near[:4000], observed)
    return [*entrant.doubts, *[finding("unlike_data", message, remedy)] * is_unlike]


def _is_outlier(simulated: np.ndarray, observed: np.ndarray) -> bool:
    """Whether it is clearly the most extreme of all in its entries, level, spread or order.

    It is treated as one more simulation, so for a right model each has a chance of one in as many.
    """

    def standard(x: np.ndarray) -> np.ndarray:
        return (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-6 * np.abs(x).max(axis=0) + 1e-300)

    rows = np.vstack([simulated[np.isfinite(simulated).all(axis=1)], observed]).astype(float)
    z = standard(rows)
    statistics = z, z**2, z * np.roll(z, 1, axis=1)
    for x in z, np.sort(z, axis=1), *(x.mean(axis=1, keepdims=True) for x in statistics):
        *others, own = np.abs(standard(x)).max(axis=1)
        if own > 1.1 * max(others, default=-1):
            return True
    return False


def _findings(
    diagnostics: dict[Any, list[Finding]], chances: np.ndarray, errors: np.ndarray
) -> list[Finding]:
    found = []
    if errors.max() > _LARGEST_QUIET_ERROR:
        message = f"A probability has an error of {errors.max():.2f}."
        found.append(Finding("uncertain_choice", message, "Raise max_simulations."))
    for (name, own), chance in zip(diagnostics.items(), chances, strict=True):
        for each in own:
            # That a model which has lost cannot make the data is no news.
            if chance > _PLAUSIBLE or each.code not in ("unlike_data", "large_error"):
                found.append(each._replace(message=f"For {name!r}: {each.message}"))
    return found
