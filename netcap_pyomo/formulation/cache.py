"""Keeps what was read from a large model on disk, as long as nothing but its case can change it."""

import ast
import hashlib
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TypeVar

from platformdirs import user_cache_dir

from netcap_pyomo.case import Case
from netcap_pyomo.formulation.files import Formulation, ModelFile
from netcap_pyomo.resources import PACKAGE

Value = TypeVar("Value")

_LEAST_PAIRS = 2000
_MOST_ENTRIES = 40
_MODULES = {"__future__", "collections", "itertools", "math", "netcap_pyomo", "pyomo", "typing"}
_DOORS = {"open", "eval", "exec", "input", "getattr", "globals", "DataPortal", "load_case"}


def model_key(case: Case, formulation: Formulation) -> str | None:
    """None for a model that is quick to read, or that could depend on anything else."""
    files = [formulation.defining("lower_level")[-1], *formulation.defining("amend_lower")]
    if len(case.demand.trips) < _LEAST_PAIRS or not all(map(_is_closed, files)):
        return None
    try:
        data = pickle.dumps(replace(case, inputs={}))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    sources = [file.source for file in (*formulation.stock, *files)]
    return hashlib.sha256(repr([code_hash(), sources]).encode() + data).hexdigest()


def _is_closed(file: ModelFile) -> bool:
    """Whether its text shows that it reads no file, clock or random number."""
    if file.functions:
        return False
    for node in ast.walk(ast.parse(file.source)):
        modules = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        modules += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
        word = getattr(node, "id", None) or getattr(node, "attr", None) or getattr(node, "name", "")
        if {name.partition(".")[0] for name in modules} - _MODULES:
            return False
        if word in _DOORS or str(word).startswith(("__", "load", "read")):
            return False
    return True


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
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            pickle.dump(value, file)
        Path(file.name).replace(path)
        for old in sorted(folder.glob("*.pickle"), key=os.path.getmtime)[:-_MOST_ENTRIES]:
            old.unlink()
    return value


@cache
def code_hash() -> str:
    digest = hashlib.sha256()
    for file in sorted(PACKAGE.rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.hexdigest()
