"""Many small runs of `sequential`: under `jax.vmap`, and one after another."""

import jax
import jax.numpy as jnp

import jaxabc
from benchmarks.timing import print_table, seconds, side_by_side


def main(count: int = 1000) -> None:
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


if __name__ == "__main__":
    main()
