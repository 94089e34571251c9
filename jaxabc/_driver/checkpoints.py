"""Finding the run to go on from, and the file to write."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxabc._files import storage

Checkpoint = str | os.PathLike[str] | None
Resume = Any  # A result, an exception's `result`, a path, a bool or None.


def open_checkpoint(checkpoint: Checkpoint, resume: Resume) -> tuple[Path | None, Any]:
    """The file to write, and the run to go on from. A file not yet written means a fresh start."""
    path = None if checkpoint is None else Path(checkpoint).expanduser()
    is_written = path is not None and path.exists() and path.stat().st_size > 0
    if path is not None:
        storage.check_writable(path)
    if is_written and resume is None:
        raise FileExistsError(
            f"The checkpoint {path} exists. Pass resume=True to go on from it, or resume=False to "
            "overwrite it."
        )
    if resume is None or resume is False:
        return path, None
    if resume is not True and not isinstance(resume, str | os.PathLike):
        return path, resume
    source = path if resume is True else Path(resume).expanduser()
    if source is None:
        raise ValueError("resume=True needs checkpoint=path. Or give resume a path or a result.")
    return path, None if source == path and not is_written else storage.read(source)


def own_run(stored: Any, method: str, read: Callable[[storage.Contents], Any], *kinds: type) -> Any:
    """What `open_checkpoint` found, if it is of one of these kinds. `read` takes a file's."""
    if stored is None:
        return None
    found = read(stored) if isinstance(stored, storage.Contents) else stored
    if hasattr(found, "_resumable"):
        found = found._resumable()
    if not isinstance(found, kinds):
        advice = " Give a table as simulations=." * (method == "infer")
        raise TypeError(f"{method} resumes only its own runs, and this is another.{advice}")
    return found


def require(holds: Any, difference: str) -> None:
    if not holds:
        raise ValueError(
            f"Cannot resume: the stored run {difference}. Pass what it was made with, or start "
            "afresh without resume and with another checkpoint path."
        )
