"""The one command for a new machine: are the answers right there, and how fast do they come?

It checks every method against a known answer on JAX's first device, and times `sample` and `infer`
there beside the same machine's CPU. It exits with an error if a check fails.
"""

import argparse
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

import jaxabc
from benchmarks.timing import print_table, seconds


def checked(name: str, check: Callable[[jax.Array], Any], failed: list[str]) -> list[str]:
    started = time.perf_counter()
    try:
        is_right, detail = check(jax.random.key(0))
    except Exception as error:  # The other checks still say where the fault lies.
        traceback.print_exc()
        is_right, detail = False, type(error).__name__
    failed += [] if is_right else [name]
    return [name, "right" if is_right else "WRONG", detail, f"{time.perf_counter() - started:.0f}"]


def timed_runs() -> dict[str, Callable[[jax.Array], Any]]:
    def run(method: Callable[..., Any], task: jaxabc.tasks.Task, **options: Any) -> Any:
        return partial(method, model=task.model, observed=task.observed, progress=False, **options)

    moons, boom = jaxabc.tasks.two_moons(), jaxabc.tasks.boom_bust()
    many = {"sampler": "hybrid", "num_particles": 10_000}
    return {
        "sample: two-moons, 10,000 particles": run(jaxabc.sample, moons, **moons.settings | many),
        "sample: boom-and-bust, 500,000 simulations": run(
            jaxabc.sample, boom, max_simulations=500_000
        ),
        "infer: boom-and-bust, 20,000 simulations": run(jaxabc.infer, boom, max_simulations=20_000),
    }


def timed(name: str, run: Callable[[jax.Array], Any], devices: list[Any]) -> list[str]:
    """A call runs on the device of its key."""
    times = [
        seconds(partial(run, jax.device_put(jax.random.key(seed), device)))
        for device in devices
        for seed in (0, 1)
    ]
    ratio = [f"{times[3] / times[1]:.1f}"] if len(devices) > 1 else []
    return [name, *(f"{each:.2f}" for each in times), *ratio]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu-devices", type=int, default=1, help="into how many to split a CPU")
    jax.config.update("jax_num_cpu_devices", parser.parse_args().cpu_devices)
    from benchmarks.known_answers import CHECKS  # It starts JAX, which fixes the devices.

    warnings.simplefilter("ignore", jaxabc.ABCWarning)
    print(f"JAX {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}")
    failed: list[str] = []
    print_table(
        ["method", "verdict", "answer", "seconds"], (checked(*x, failed) for x in CHECKS.items())
    )

    devices = list(dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]]))
    header = [f"{x.device_kind}: {call} call, s" for x in devices for call in ("first", "second")]
    rows = (timed(name, run, devices) for name, run in timed_runs().items())
    print_table(["run", *header, *["speed-up"] * (len(devices) - 1)], rows)
    if failed:
        sys.exit(f"Wrong: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
