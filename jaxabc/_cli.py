"""The `jaxabc` command: runs or compares samplers on the paper's case studies."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxabc import plots, tasks
from jaxabc._abc.comparison import compare
from jaxabc._abc.sample import sample
from jaxabc._driver.errors import RunError
from jaxabc._extras import require
from jaxabc._files import storage

STUDIES = {name: getattr(tasks, name) for name in tasks.__all__ if name != "Task"}


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("study", choices=STUDIES, type=lambda name: name.replace("-", "_"))
    shared.add_argument("--seed", type=int, default=0)
    shared.add_argument("--num-particles", type=int, help="in place of the paper's number")
    shared.add_argument("--max-simulations", type=float, help="a budget for each run")
    shared.add_argument("--plot", type=Path, help="a file for a figure, such as out.png")

    parser = argparse.ArgumentParser(prog="jaxabc", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", parents=[shared], help="print one sampler's posterior")
    run.add_argument("--sampler", default="auto")
    run.add_argument("--output", type=Path, help="a file for the result, which jaxabc.load reads")
    several = commands.add_parser("compare", parents=[shared], help="compare samplers over seeds")
    several.add_argument("--samplers", nargs="+", default=["standard", "hybrid", "auto"])
    several.add_argument("--num-seeds", type=int, default=5)
    several.add_argument("--output", type=Path, help="a CSV file with a row per run")
    return parser


def _execute(arguments: argparse.Namespace) -> None:
    # Whatever could keep the outcome from being written is checked before the work.
    for path in filter(None, (arguments.output, arguments.plot)):
        storage.check_writable(path)
    if arguments.plot:
        require("matplotlib", extra="plots")
    task, key = STUDIES[arguments.study](), jax.random.key(arguments.seed)
    given = {name: getattr(arguments, name) for name in ("num_particles", "max_simulations")}
    options = task.settings | {name: value for name, value in given.items() if value is not None}

    if arguments.command == "run":
        result = sample(key, task.model, task.observed, sampler=arguments.sampler, **options)
        print(result)
        if arguments.output:
            result.save(arguments.output)
        if arguments.plot:
            plots.corner(result, truth=task.true_parameters).savefig(arguments.plot)
        return
    options["num_seeds"] = arguments.num_seeds
    table = compare(key, task.model, task.observed, arguments.samplers, **options)
    groups = table.groupby("sampler", sort=False)
    medians = groups[["threshold", "num_trials", "num_simulations", "ess", "seconds"]].median()
    medians["warnings"] = groups["warning"].count()
    print(f"Medians of {arguments.num_seeds} runs")
    print(medians.to_string(float_format=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.3g}"))
    if arguments.output:
        table.to_csv(arguments.output, index=False)
    if arguments.plot:
        plots.comparison(table).savefig(arguments.plot)


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    try:
        _execute(parser.parse_args(argv))
    except (ValueError, ImportError, OSError, MemoryError, RunError) as error:
        parser.exit(2, f"jaxabc: {error}\n")
