"""A virtual environment for each peer, so that none limits another's dependencies."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from .entrants import Entrant


def interpreter(entrant: Entrant, envs: Path) -> Path:
    """The Python that can run ``entrant``, installed under ``envs`` if it is not there yet."""
    if entrant.version is None:
        return Path(sys.executable)

    requirement = f"{entrant.library}=={entrant.version}"
    home = envs.resolve() / f"{entrant.library}-{entrant.version}"
    python = home / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    ready = home / "ready"  # written last, so that an interrupted install starts again
    if ready.exists():
        return python

    print(f"Installing {requirement} in {home}", file=sys.stderr)
    subprocess.run([_base_python(entrant), "-m", "venv", "--clear", home], check=True)
    install = [python, "-m", "pip", "install", "--quiet", requirement]
    subprocess.run(install, stdout=sys.stderr, check=True)
    ready.touch()
    return python


def _base_python(entrant: Entrant) -> str:
    """This Python if the entrant installs on it, or else a suitable one from the PATH."""
    if f"{sys.version_info.major}.{sys.version_info.minor}" in entrant.pythons:
        return sys.executable
    for version in entrant.pythons:
        if command := shutil.which(f"python{version}"):
            # A pyenv shim works only once its version is selected.
            env = os.environ | {"PYENV_VERSION": version}
            probe = [command, "-c", "import sys; print(sys.executable)"]
            found = subprocess.run(probe, env=env, capture_output=True, text=True)
            if found.returncode == 0:
                return found.stdout.strip()
    sys.exit(
        f"{entrant.library} needs Python {' or '.join(entrant.pythons)}. "
        "Put one on the PATH, or choose other entrants with --only."
    )
