"""Saves a result in a folder and loads it again, without ever overwriting the user's work.

The folder has summary.json, the tables, the files that reproduce the run, and record.json. The
record lists a digest of each file that we wrote, so we can tell which are ours and unedited.
"""

import csv
import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from netcap_pyomo.disk import check_writable
from netcap_pyomo.errors import InputError, StoppedError
from netcap_pyomo.results.answers import has_answer
from netcap_pyomo.results.atomic import check_unlocked, finish_writing, is_inside, write_files
from netcap_pyomo.results.result import FORMAT, Result, plain
from netcap_pyomo.results.table_text import column_kinds, from_csv, to_csv

RECORD = "record.json"
_USUAL_FILES = (
    "summary.json",
    "links.csv",
    "zones.csv",
    "od.csv",
    "case.toml",
    "report.html",
    "links.geojson",
    "convergence.png",
)
_EDITABLE = re.compile(r"^(runs/[^/]+/)*(case\.toml$|inputs/)")
"""The files that reproduce a result, which users edit to solve again. The rest is derived."""
_LONGEST_FOLDER_NAME = 50
_BY_ZONE = ("productions", "prices", "spaces")


def check_target(folder: Path, inputs: Iterable[str], names: Iterable[str] = _USUAL_FILES) -> None:
    """Refuse a folder in which writing would lose the user's work, or meet a locked file."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the results.")
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        check_writable(existing)
    except OSError as error:
        raise InputError(
            f"Cannot write to {existing}: {error.strerror}. Choose another folder."
        ) from None
    ours = _recorded_files(folder)
    _check_files(folder, {*names, *ours, RECORD}, ours, inputs)


def _check_files(
    folder: Path, names: Iterable[str], ours: Mapping[str, str], inputs: Iterable[str] = ()
) -> None:
    """Raise InputError if one of the named files in the folder must not, or cannot, be replaced.

    That is so for an input of the run, a file that is not among `ours`, a locked file, and a saved
    case file that the user has edited.
    """
    read = {Path(name).resolve() for name in inputs}
    for name in sorted(names):
        path = folder / name
        if path.resolve() in read:
            cause = "is an input of this run"
        elif not path.exists():
            continue
        elif name not in ours or not path.is_file():
            cause = "was not written by netcap"
        else:
            check_unlocked(path)
            if not _EDITABLE.search(name) or _is_unchanged(path, ours[name]):
                continue
            cause = "has been edited since netcap wrote it"
        raise InputError(
            f"{path} {cause}, and the results would replace it. Choose another folder."
        )


def _is_unchanged(path: Path, digest: str) -> bool:
    """Whether a file still has the digest that was recorded when it was written."""
    try:
        return _digest(path.read_bytes()) == digest
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Choose another folder.") from None


def write_result(result: Result, folder: Path, extras: Mapping[str, str | bytes]) -> None:
    """Save a result and `extras`, such as its report, in place of any earlier result in the folder.

    Other files stay as they are. A result with no answer never replaces one that has an answer.
    """
    files = _folder_contents(result, extras)
    check_target(folder, result.record.get("inputs", ()), files)
    for name, run in result.runs.items():
        key = run.record.get("key")
        if key and not (folder / run_folder(name, key) / RECORD).exists():
            write_result(run, folder / run_folder(name, key), {})
    _protect_earlier_answer(result, folder)
    write_files(folder, files, obsolete=_recorded_files(folder).keys() - files.keys())


def _protect_earlier_answer(result: Result, folder: Path) -> None:
    """Raise InputError if saving a result that has no answer would replace one that has."""
    runs = [run.summary for run in result.runs.values()]
    if has_answer(result.summary, runs) or not _holds_an_answer(folder):
        return
    error = InputError(
        f"This run ended without an answer, so it was not saved: {folder} keeps its earlier "
        "result. To save this one too, choose another folder."
    )
    if any(summary["status"] == "stopped" for summary in (result.summary, *runs)):
        error.exit_code = StoppedError.exit_code
    raise error


def _holds_an_answer(folder: Path) -> bool:
    """Whether the folder has a result that ran to its end, or was stopped with an answer."""
    try:
        summary = json.loads((folder / "summary.json").read_text("utf-8-sig"))
        return summary["status"] != "stopped" or has_answer(summary)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _folder_contents(result: Result, extras: Mapping[str, str | bytes]) -> dict[str, str | bytes]:
    """Return the content of every file of a result's folder, by its path within the folder.

    A study's runs that have a resume key are left out. Those are saved separately, so that they
    outlast the study's own files.
    """
    inputs = result._inputs()
    files: dict[str, str | bytes] = {
        "summary.json": result.to_json() + "\n",
        **{f"{name}.csv": to_csv(columns) for name, columns in result._columns.items()},
        **inputs,
        **extras,
    }
    runs = {name: run_folder(name, run.record.get("key", "")) for name, run in result.runs.items()}
    for name, run in result.runs.items():
        if not run.record.get("key"):
            files |= {
                f"{runs[name]}/{file}": content
                for file, content in _folder_contents(run, {}).items()
            }
    layout = {
        "tables": {name: column_kinds(columns) for name, columns in result._columns.items()},
        "runs": runs,
        "reproduction": sorted(inputs),
        "files": {name: _digest(content) for name, content in files.items()},
    }
    record = plain({**result.record, "format": FORMAT, "folder": layout}, infinite=str)
    return {**files, RECORD: json.dumps(record, indent=2, allow_nan=False) + "\n"}


def add_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Add or replace files that are made from the result in the folder, such as its report."""
    _check_files(folder, files, _recorded_files(folder))
    record = _read_record(folder)
    record["folder"]["files"].update({name: _digest(content) for name, content in files.items()})
    write_files(folder, {**files, RECORD: json.dumps(record, indent=2) + "\n"})


def run_folder(name: str, key: str) -> str:
    """Return the subfolder of a study's result in which the run of this name is saved.

    `key` is a hash of the run's inputs, so that a run with changed inputs gets another folder.
    """
    slug = re.sub(r"[^a-z0-9.]+", "-", name.lower()).strip("-.")[:_LONGEST_FOLDER_NAME] or "run"
    if slug == name and not key:
        return f"runs/{slug}"
    return f"runs/{slug}-{_digest(name + key)[:12]}"


def load_result(folder: str | Path, *, unchanged: bool = False) -> Result:
    """Open a result folder. With `unchanged`, refuse one whose files have been edited since."""
    folder = Path(folder)
    try:
        record = _read_record(folder)
        layout = record.pop("folder")
        names = *layout["files"], *layout["runs"].values()
        if not all(is_inside(folder, name) for name in names):
            raise ValueError("it names a file outside the folder")

        def text(name: str) -> str:
            content = (folder / name).read_bytes()
            if layout["files"][name] != _digest(content) and unchanged:
                raise ValueError(f"{name} has been changed")
            return content.decode("utf-8-sig")

        tables = {
            name: from_csv(text(f"{name}.csv"), kinds) for name, kinds in layout["tables"].items()
        }
        summary = _with_zone_ids(json.loads(text("summary.json")), tables)
        inputs = {name: text(name) for name in layout["reproduction"]}
        runs = {name: load_result(folder / place) for name, place in layout["runs"].items()}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, csv.Error) as error:
        raise InputError(
            f"{folder} is not a whole result folder ({type(error).__name__}: {error}). "
            "Give a folder that --out wrote, with its files as they were."
        ) from None
    return Result(summary, tables, record, runs, partial(dict, inputs))


def _read_record(folder: Path) -> dict[str, Any]:
    """Read a folder's record.json, after completing any write that was cut short."""
    finish_writing(folder)
    record: dict[str, Any] = json.loads((folder / RECORD).read_text("utf-8"))
    if record["format"] != FORMAT:
        raise InputError(
            f"{folder} has format {record['format']}, and this version reads format {FORMAT}. "
            "Upgrade netcap_pyomo."
        )
    return record


def _recorded_files(folder: Path) -> dict[str, str]:
    """Return the recorded digest of each file that we wrote in the folder, or {} if none."""
    try:
        files = _read_record(folder)["folder"]["files"]
        return {**{name: files[name] for name in files if is_inside(folder, name)}, RECORD: ""}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def _with_zone_ids(summary: dict[str, Any], tables: Mapping[str, Any]) -> dict[str, Any]:
    """Restore the zone ids in a loaded summary, where JSON has turned numbers into text keys."""
    labels = {str(zone): zone for zone in tables.get("zones", {}).get("zone", ())}
    for part in (summary, summary.get("sab") or {}, summary.get("mpec") or {}):
        for key in _BY_ZONE & part.keys():
            part[key] = {labels.get(zone, zone): value for zone, value in part[key].items()}
    return summary


def _digest(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()
