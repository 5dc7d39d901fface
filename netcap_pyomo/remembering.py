"""Keeps values on disk between runs, each under a digest of all that it depends on."""

import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from platformdirs import user_cache_dir

from netcap_pyomo.disk import unused_path

Value = TypeVar("Value")

_MOST_ENTRIES = 40


def remembered(key: str | None, what: bytes, compute: Callable[[], Value]) -> Value:
    """The value from an earlier run, or else computed and kept. A cache that fails is no error."""
    if key is None:
        return compute()
    folder = Path(os.environ.get("NETCAP_CACHE") or user_cache_dir("netcap_pyomo"), "models")
    path = folder / f"{hashlib.sha256(key.encode() + what).hexdigest()}.pickle"
    with suppress(Exception):  # a damaged pickle can raise anything
        value: Value = pickle.loads(path.read_bytes())
        path.touch()
        return value
    value = compute()
    unfinished = unused_path(folder)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with unfinished.open("xb") as file:
            pickle.dump(value, file)
        unfinished.replace(path)
        for old in sorted(folder.glob("*.pickle"), key=os.path.getmtime)[:-_MOST_ENTRIES]:
            old.unlink()
    with suppress(OSError):
        unfinished.unlink(missing_ok=True)
    return value
