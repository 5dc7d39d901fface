"""Compiles the inner loops (kernels) of the solvers with Numba, and runs them in threads."""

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
_SOURCE_DIGEST = hashlib.sha256(_SOURCES).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Decorate a function so that Numba compiles it on first use, and caches the code on disk.

    The compiled function releases the GIL. Numba renews its cache when the function's file changes,
    but not when a kernel or constant that it imports does. So the cached name carries a digest of
    all the source files that hold kernels.
    """
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # No folder can be written to, so every process compiles.
        compiled._cache = KernelCache(function)
    return compiled


def all_cores() -> int:
    """Return the number of cores that this process may use, which NUMBA_NUM_THREADS can lower."""
    return int(numba.config.NUMBA_NUM_THREADS)


def in_threads(threads: int, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Apply `work` to each item on up to `threads` threads, and return the results in order."""
    items = list(items)
    if threads == 1 or len(items) == 1:
        return [work(item) for item in items]
    return list(_pool(threads, os.getpid()).map(work, items))


@cache
def _pool(threads: int, _process: int) -> ThreadPoolExecutor:
    """Return a reusable thread pool. Its key has the process id, since a fork loses the threads."""
    return ThreadPoolExecutor(threads)
