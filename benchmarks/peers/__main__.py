"""Run two-moons with jaxabc, ELFI, pyABC and sbijax; report time, simulations and accuracy."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from . import report, scores
from .entrants import ENTRANTS
from .environments import interpreter
from .measure import CHECKOUT, measure


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog=f"python -m {__package__}", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=ENTRANTS,
        default=list(ENTRANTS),
        metavar="NAME",
        help="entrants to run, out of %(choices)s",
    )
    parser.add_argument(
        "--repeats",
        type=int,
        default=9,
        help="calls after the first, fewer if they take over a minute (default: %(default)s)",
    )
    parser.add_argument(
        "--envs",
        type=Path,
        default=CHECKOUT / ".peers",
        metavar="DIR",
        help="where the peers are installed and found again (default: .peers in the checkout)",
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    return args


def main() -> None:
    args = parse_arguments()
    # Install everything first: a failure there should not come after minutes of measuring.
    pythons = {name: interpreter(ENTRANTS[name], args.envs) for name in args.only}
    reference = scores.reference_draws()

    rows, failed = {}, []
    for name, python in pythons.items():
        print(f"Running {name}", file=sys.stderr)
        try:
            rows[name] = measure(name, python, args.repeats, reference)
        except subprocess.CalledProcessError:  # its traceback is on screen; keep the other rows
            failed.append(name)

    floor = scores.noise_floor(reference, args.repeats)
    print(report.markdown(rows, floor))
    if args.json:
        figures = {
            "entrants": {name: row._asdict() for name, row in rows.items()},
            "exact_wasserstein": floor,
            "ratios": report.ratios(rows),
        }
        args.json.write_text(json.dumps(figures, indent=2) + "\n")
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
