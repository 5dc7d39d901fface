"""How the kernels are compiled, and the threads that run them."""

import hashlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

from netcap_pyomo.equilibrium.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


_FOLDER = Path(__file__).parent
_FILES = [*_FOLDER.rglob("*.py"), *_FOLDER.parent.glob("formulation/paths.py")]
_SOURCES = b"".join(file.read_bytes() for file in sorted(_FILES))
_EDITION = hashlib.sha256(_SOURCES).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Compile a function under this folder on first use, free of the GIL, and keep it on disk.

    Numba notices a change to the function's own file only, and not to the kernels and constants
    that it takes from others. It files its cache by name, so the name carries a digest of them all.
    """
    function.__qualname__ += f"_{_EDITION}"
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # No folder can be written to, so every process compiles.
        compiled._cache = KernelCache(function)
    return compiled


def all_cores() -> int:
    """The cores that this process may use; NUMBA_NUM_THREADS lowers it."""
    return int(numba.config.NUMBA_NUM_THREADS)


def in_threads(threads: int, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Results come in the order of the items, so they do not depend on the number of threads."""
    items = list(items)
    if threads == 1 or len(items) == 1:
        return [work(item) for item in items]
    return list(_pool(threads, os.getpid()).map(work, items))


@cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads)
