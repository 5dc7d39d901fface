"""Writes a set of files into a folder so that a failure leaves the old set or the new, never a mix.

The files are first written in full to a hidden folder, with copies of those that they replace. One
rename then commits them, and they are moved into place. If one cannot be moved, a second rename
commits the copies instead. Whoever next opens the folder finishes a move that was cut short.
"""

import json
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from netcap_pyomo.errors import InputError

_COMMITTED = ".netcap-commit"
_UNDO = ".netcap-undo"
_OBSOLETE = ".obsolete.json"
_UNCHANGED = "The folder is as it was."
_UNFINISHED = "The folder is half written, and netcap will repair it on next opening it."


def write_files(
    folder: Path, files: Mapping[str, str | bytes], obsolete: Collection[str] = ()
) -> None:
    """Write `files` into a folder and delete the `obsolete` ones, all together or not at all.

    Both are named by their paths within the folder. A failure raises InputError.
    """
    staging = None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        finish_writing(folder)
        touched = {*files, *(name for name in obsolete if is_inside(folder, name))}
        old = {}
        for name in sorted(touched):
            with _explaining_failure(folder / name, _UNCHANGED):
                if (folder / name).is_file():
                    old[name] = (folder / name).read_bytes()
        # On Windows, mkdtemp makes a folder for its owner alone, and files moved out stay so.
        staging = folder / f".netcap-staging-{uuid4().hex[:8]}"
        _stage(staging, files, obsolete)
        _stage(staging / _UNDO, old, touched - old.keys())
        staging.rename(folder / _COMMITTED)
        if failure := finish_writing(folder):
            raise failure
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror or error}. Nothing that was there is lost. "
            "Free some space, or choose another folder."
        ) from None
    finally:
        if staging:
            shutil.rmtree(staging, ignore_errors=True)


def check_unlocked(path: Path) -> None:
    """Raise InputError if another program has locked the file, as Excel does on Windows.

    The test is to rename the file to the same name, which Windows refuses while it is open.
    """
    with _explaining_failure(path, _UNCHANGED):
        path.rename(path)


def is_inside(folder: Path, name: str) -> bool:
    """Whether a relative path stays within the folder, with `..` and links followed."""
    return (folder / name).resolve().is_relative_to(folder.resolve())


def _stage(staging: Path, files: Mapping[str, str | bytes], obsolete: Collection[str]) -> None:
    """Write files, and the list of those to delete, to a staging folder and through to the disk."""
    for name, content in {**files, _OBSOLETE: json.dumps(sorted(obsolete))}.items():
        (staging / name).parent.mkdir(parents=True, exist_ok=True)
        with (staging / name).open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())


def finish_writing(folder: Path) -> InputError | None:
    """Complete any pending write in a folder, by moving its committed files into place.

    If one cannot be moved, the old files are restored and the error is returned, not raised.
    """
    committed = folder / _COMMITTED
    undo = folder / _UNDO
    failure = None
    if committed.is_dir() and not undo.is_dir():
        can_undo = (committed / _UNDO).is_dir()  # not so where release 0.1.0 was cut short
        try:
            _move_into_place(committed, folder, _UNCHANGED if can_undo else _UNFINISHED)
        except InputError as error:
            if not can_undo:
                raise
            (committed / _UNDO).rename(undo)
            failure = error
    if undo.is_dir():
        _move_into_place(undo, folder, _UNFINISHED)
    for done in (committed, undo):
        if done.is_dir():
            shutil.rmtree(done)
    return failure


def _move_into_place(staged: Path, folder: Path, state: str) -> None:
    """Move staged files into the folder, and delete the files that are listed as obsolete.

    A file that already has the right content is left alone, so an undo never touches the locked
    file that caused it. `state` is the sentence on the folder's condition for an error message.
    """
    listing = staged / _OBSOLETE
    obsolete = json.loads(listing.read_text("utf-8")) if listing.exists() else []
    for name in obsolete:
        with _explaining_failure(folder / name, state):
            if is_inside(folder, name) and (folder / name).is_file():
                (folder / name).unlink()
    for source in sorted(staged.rglob("*")):
        if source.is_file() and source != listing and staged / _UNDO not in source.parents:
            target = folder / source.relative_to(staged)
            with _explaining_failure(target, state):
                if not (target.is_file() and target.read_bytes() == source.read_bytes()):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    source.replace(target)


@contextmanager
def _explaining_failure(path: Path, state: str) -> Iterator[None]:
    """Turn an OSError in the block into an InputError with the file, `state` and a remedy."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot replace {path}: {error.strerror or error}. {state} If a program such as "
            "Excel has the file open, close it and try again; or choose another folder."
        ) from None
