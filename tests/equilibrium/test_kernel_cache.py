"""A damaged or full cache of compiled kernels never fails a run."""

import errno
import os

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from netcap_pyomo.equilibrium.kernel import kernel


@pytest.fixture(autouse=True)
def cache_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def new_kernel():
    """The same kernel each time, as a new process would make it."""

    def double(x):
        return 2 * x

    return kernel(double)


@pytest.mark.parametrize("kind", ["nbi", "nbc"])
@pytest.mark.parametrize("share_left", [0, 0.5])
def test_a_truncated_file_is_compiled_again_and_mended(tmp_path, kind, share_left):
    new_kernel()(1)
    [file] = tmp_path.rglob(f"*.{kind}")
    os.truncate(file, int(share_left * file.stat().st_size))
    assert new_kernel()(2) == 4
    mended = new_kernel()
    assert mended(3) == 6
    assert mended.stats.cache_hits


def test_a_full_disk_gives_a_warning_and_the_answer(tmp_path, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert (new_kernel()(2), new_kernel()(0.25)) == (4, 0.5)
    assert caplog.text.count("No space left on device") == 1
    assert not list(tmp_path.rglob("*.nbi"))


def test_with_no_writable_folder_it_is_compiled_without_a_cache(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "Access is denied")

    with monkeypatch.context() as read_only:
        read_only.setattr(os, "open", refuse)
        double = new_kernel()
    assert double(2) == 4
