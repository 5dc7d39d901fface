"""Keeps compiled kernels on disk. A damaged or full cache costs compiling time, never a run."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache

from netcap_pyomo.control import log
from netcap_pyomo.disk import check_writable


def _ensure_cache_path(locator: Any) -> None:
    """Make the cache folder that a Numba locator names, and raise OSError if it is not writable.

    It replaces Numba's own test, which hangs on a read-only folder on Windows.
    """
    folder = Path(locator.get_cache_path())
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder)


class _Storage(CompileResultCacheImpl):
    """Numba's choice among the folders for its cache, with our test of whether one is writable."""

    _locator_classes = tuple(
        type(locator.__name__, (locator,), {"ensure_cache_path": _ensure_cache_path})
        for locator in CompileResultCacheImpl._locator_classes
    )


class KernelCache(FunctionCache):
    """Numba's disk cache of one function, changed so that its failures are not errors.

    Making one raises RuntimeError if no folder for it can be written to.
    """

    _impl_class = _Storage

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the saved machine code for these argument types, or None if there is none.

        If the cache is damaged, it deletes this function's files and returns None.
        """
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged pickle can raise anything.
            self._delete_files()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Save the machine code for these argument types, or warn if that is not possible.

        After a failure it also deletes this function's cache files.
        """
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            self._delete_files()
            _warn_once(self.cache_path, getattr(error, "strerror", None) or type(error).__name__)

    def _delete_files(self) -> None:
        """Delete this function's cache files, so that no index is left pointing to a wrong file."""
        for file in Path(self.cache_path).glob(f"{self._impl.filename_base}.*"):
            with suppress(OSError):
                file.unlink()


@cache
def _warn_once(folder: str, cause: str) -> None:
    """Tell the user that compiled code cannot be saved in a folder, once for each cause."""
    log.warning(
        "Compiled code cannot be saved in %s (%s), so each run compiles it again. Free some space, "
        "or set NUMBA_CACHE_DIR to another folder.",
        folder,
        cause,
    )
