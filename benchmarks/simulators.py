"""Speed of the case studies' simulators beside NumPy, and what the engine adds to it.

    python -m benchmarks.simulators [STUDY ...] [--engine]

Rates are simulations a second, summaries included and compilation apart. With `--engine`, each
study is also run in full with `hybrid` and the paper's settings, and the run's own simulations
are then repeated without the engine.
"""

import argparse
import random
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

import jaxabc
from benchmarks import plain_models
from benchmarks.studies import load_task
from benchmarks.timing import print_table, seconds, side_by_side
from jaxabc import tasks

# The studies, and how many draws their plain versions are timed on.
PLAIN_DRAWS = {"boom_bust": 4096, "g_and_k": 256, "lotka_volterra": 64}
PLAIN_DRAWS |= {"cell_145": 16, "cell_289": 8, "cell_433": 8}


def best_of(repeats: int, function: Callable[[], Any]) -> float:
    return min(seconds(function) for _ in range(repeats))


def bare(model: jaxabc.Model) -> Callable[..., Any]:
    """The simulator and its summary over a batch, and nothing else."""

    def simulate(key: jax.Array, theta: Any) -> Any:
        data = model.simulator(key, theta, *(() if model.args is None else (model.args,)))
        return data if model.summary is None else model.summary(data)

    return jax.jit(jax.vmap(simulate))


def run_plain(study: str, task: tasks.Task, theta: dict[str, np.ndarray]) -> Any:
    if study == "boom_bust":
        sizes = plain_models.boom_bust(np.random.default_rng(0), **theta)
        return plain_models.boom_bust_summaries(sizes)
    if study == "g_and_k":
        return plain_models.g_and_k(np.random.default_rng(0), theta["locations"])
    rng = random.Random(0)
    if study == "lotka_volterra":
        logs = [theta[f"log_{name}"] for name in ("prey_birth", "predation", "predator_death")]
        return [plain_models.lotka_volterra(rng, *rates) for rates in np.exp(logs).T.tolist()]
    draws = zip(theta["motility"].tolist(), theta["proliferation"].tolist(), strict=True)
    start, num_images = task.model.args, len(task.observed) - 1
    return [plain_models.cell(rng, *draw, start, num_images) for draw in draws]


def compare_with_numpy(study: str, task: tasks.Task, batch_size: int) -> list[str]:
    def keys(seed: int, n: int) -> jax.Array:
        return jax.random.split(jax.random.key(seed), n)

    def at_truth(n: int) -> Any:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (n, *x.shape)), task.true_parameters)

    def from_prior(n: int) -> Any:
        return jax.vmap(task.model.prior.sample)(keys(0, n))

    start = time.perf_counter()
    simulate = bare(task.model).lower(keys(1, batch_size), at_truth(batch_size)).compile()
    row = [f"{time.perf_counter() - start:.1f}"]
    for parameters in at_truth, from_prior:
        fast = partial(simulate, keys(1, batch_size), parameters(batch_size))
        rate = batch_size / best_of(int(np.clip(1 / seconds(fast), 3, 50)), fast)
        theta = jax.tree.map(lambda x: np.asarray(x, float), parameters(PLAIN_DRAWS[study]))
        plain_rate = PLAIN_DRAWS[study] / best_of(3, partial(run_plain, study, task, theta))
        row += [f"{rate:,.0f}", f"{plain_rate:,.0f}", f"{rate / plain_rate:.1f}"]
    return row


def recording(model: jaxabc.Model, record: Callable[..., None]) -> jaxabc.Model:
    """The same model, with each batch of keys and parameters passed to `record` first."""

    @custom_vmap
    def tap(*draw: Any) -> Any:
        return draw

    @tap.def_vmap
    def tap_batch(_: int, batched: list[Any], *batch: Any) -> Any:
        jax.debug.callback(record, *batch)
        return batch, tuple(batched)

    def simulate(key: jax.Array, theta: Any, *args: Any) -> Any:
        tap(jax.random.key_data(key), theta)
        return model.simulator(key, theta, *args)

    return model.replace(simulator=simulate)


def replays(model: jaxabc.Model, batches: list[Any]) -> dict[str, Callable[[jax.Array], Any]]:
    """Two ways to repeat a run's simulations without the engine. Either can be the quicker."""
    simulate = bare(model)
    by_size = defaultdict(list)
    for batch in batches:
        by_size[len(batch[0])].append(batch)
    stacks = [jax.tree.map(lambda *each: jnp.stack(each), *alike) for alike in by_size.values()]

    def add(total: Any, batch: Any) -> tuple[Any, None]:
        # Summing keeps the compiler from dropping the simulations.
        return jax.tree.map(jnp.add, total, simulate(*batch)), None

    @jax.jit
    def loop(stack: Any) -> Any:
        shapes = jax.eval_shape(simulate, *jax.tree.map(lambda x: x[0], stack))
        return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), stack)

    def call_each(_: jax.Array) -> None:
        for batch in batches:
            jax.block_until_ready(simulate(*batch))

    return {"a call a batch": call_each, "a compiled loop": lambda _: list(map(loop, stacks))}


def compare_with_engine(task: tasks.Task) -> list[str]:
    def run(model: jaxabc.Model) -> jaxabc.Result:
        key = jax.random.key(0)
        return jaxabc.sample(
            key, model, task.observed, sampler="hybrid", progress=False, **task.settings
        )

    first_call = seconds(partial(run, task.model))
    recorded: list[Any] = []
    result = run(recording(task.model, lambda *batch: recorded.append(jax.device_get(batch))))
    batches = [(jax.random.wrap_key_data(keys), jax.device_put(theta)) for keys, theta in recorded]
    runs = {"engine": lambda _: run(task.model)} | replays(task.model, batches)
    with_engine, *replayed = side_by_side(runs, repeats=3).values()
    without = min(replayed)
    times = (f"{x:.1f}" for x in (first_call, with_engine, without))
    return [f"{int(result.num_simulations):,}", *times, f"{with_engine / without - 1:+.0%}"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "studies", nargs="*", help=f"of {', '.join(PLAIN_DRAWS)}; by default the first 4"
    )
    parser.add_argument("--batch-size", type=int, default=1024, help="of the bare simulators")
    parser.add_argument("--engine", action="store_true", help="add full runs (some minutes)")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(PLAIN_DRAWS):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")

    header = ["study", "compile, s", "at the truth", "NumPy", "ratio", "prior", "NumPy", "ratio"]
    if options.engine:
        header += ["simulations", "first run, s", "later runs, s", "bare, s", "overhead"]

    def row(study: str) -> list[str]:
        task = load_task(study)
        speeds = compare_with_numpy(study, task, options.batch_size)
        return [study, *speeds, *(compare_with_engine(task) if options.engine else [])]

    print(f"JAX {jax.__version__} on {jax.default_backend()}, batches of {options.batch_size}")
    print_table(header, map(row, options.studies or list(PLAIN_DRAWS)[:4]))


if __name__ == "__main__":
    main()
