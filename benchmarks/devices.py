"""Throughput on this machine's back end: batch sizes, several devices, and many data sets.

This is the command to run on a GPU or TPU. On a CPU, `--cpu-devices 2` makes two devices.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp

import jaxabc
from benchmarks.timing import print_table, seconds, side_by_side


def batch_sizes() -> None:
    task = jaxabc.tasks.two_moons()
    options = task.settings | {"sampler": "hybrid", "num_particles": 10_000, "progress": False}
    run = partial(jaxabc.sample, model=task.model, observed=task.observed, **options)
    runs = {str(size or "automatic"): partial(run, batch_size=size) for size in (None, 512, 2**16)}
    times = side_by_side(runs, repeats=3)
    rows = ([name, f"{time:.3f}"] for name, time in times.items())
    print_table(["two-moons, N = 10,000: batch size", "seconds"], rows)


def meshes() -> None:
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))

    def row(study: str) -> list[str]:
        task = getattr(jaxabc.tasks, study)()
        options = task.settings | {"sampler": "hybrid", "max_iterations": 3, "progress": False}
        run = partial(jaxabc.sample, model=task.model, observed=task.observed, **options)
        one, all_ = side_by_side({"one": run, "all": partial(run, mesh=mesh)}, repeats=3).values()
        return [study, f"{one:.2f}", f"{all_:.2f}", f"{one / all_:.2f}"]

    header = ["three iterations", "one device, s", f"{mesh.size} devices, s", "speed-up"]
    print_table(header, map(row, ["lotka_volterra", "boom_bust"]))


def many_data_sets(count: int = 1000) -> None:
    def simulate(key: jax.Array, theta: jax.Array) -> jax.Array:
        return theta + 0.3 * jax.random.normal(key, (2,))

    prior = jaxabc.Prior(lambda key: jax.random.normal(key, (2,)), lambda x: -(x @ x) / 2)
    options = {"num_particles": 200, "max_simulations": 5000, "batch_size": 128}
    run = jaxabc.sequential(jaxabc.Model(prior, simulate), sampler="hybrid", **options).run
    keys = jax.random.split(jax.random.key(0), count)
    observed = jax.random.normal(jax.random.key(1), (count, 2))
    batched, pairs = jax.jit(jax.vmap(run)), list(zip(keys, observed, strict=True))
    runs = {
        "vmap": lambda _: batched(keys, observed),
        "loop": lambda _: [run(*pair) for pair in pairs],
    }
    compiling = {"vmap": seconds(lambda: batched.lower(keys, observed).compile())}
    compiling["loop"] = seconds(lambda: run(keys[0], jnp.zeros(2)))
    times = side_by_side(runs, repeats=2)
    rows = ([name, f"{compiling[name]:.1f}", f"{time:.2f}"] for name, time in times.items())
    print_table([f"{count:,} data sets", "compiling, s", "running, s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-devices", type=int, default=1)
    jax.config.update("jax_num_cpu_devices", parser.parse_args().cpu_devices)
    print(f"JAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}")
    batch_sizes()
    if jax.device_count() > 1:
        meshes()
    many_data_sets()


if __name__ == "__main__":
    main()
