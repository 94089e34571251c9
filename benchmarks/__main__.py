"""A short form of the README's headline figures: one seed, one observation, 10,000 simulations."""

import argparse
import subprocess
import sys
from pathlib import Path

SOURCES = {
    "posteriordb": "git clone --depth 1 https://github.com/stan-dev/posteriordb data/posteriordb",
    "sbibm": "pip install --no-deps --target data sbibm",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--posteriordb", type=Path, default="data/posteriordb", help="its clone")
    parser.add_argument("--sbibm", type=Path, default="data/sbibm/tasks", help="its tasks folder")
    given = parser.parse_args()
    missing = [name for name in SOURCES if not getattr(given, name).is_dir()]
    for name in missing:
        print(f"Left out: {name}, which is not in {getattr(given, name)}. Run: {SOURCES[name]}")
    parts = {
        "peers": ["--only", "elfi", "hybrid", "auto", "--repeats", "5"],
        "posteriordb": [given.posteriordb, "--budgets", "10000", "--seeds", "1"],
        "sbibm": [given.sbibm, "--budgets", "10000", "--observations", "1"],
    }
    failed = []
    for name in (name for name in parts if name not in missing):
        print(f"\n## {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *parts[name]]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
