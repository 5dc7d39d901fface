"""Finds out at once whether a folder can be written to, on every operating system."""

from pathlib import Path
from uuid import uuid4


def unused_path(folder: Path) -> Path:
    """Return a path in the folder for a hidden temporary file, under a random name."""
    return folder / f".netcap-{uuid4().hex[:16]}.tmp"


def check_writable(folder: Path) -> None:
    """Create and delete a file in the folder, and raise OSError if that is refused.

    `tempfile` would not do: on Windows it takes a refusal for a clash of names, and tries two
    billion others (cpython#66305).
    """
    probe = unused_path(folder)
    probe.touch(exist_ok=False)
    probe.unlink()
