"""Runs `netcap init`: writes a new folder with a commented case file, models and profiles."""

import os
import re
import shlex
import tempfile
from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import tomli_w

from netcap_pyomo.case import Case
from netcap_pyomo.case.overrides import FILE_KEYS
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import InputError
from netcap_pyomo.examples import example_path
from netcap_pyomo.io import load_case
from netcap_pyomo.io.commented import commented_case
from netcap_pyomo.io.omx import is_omx, matrix_names
from netcap_pyomo.io.writing import class_values
from netcap_pyomo.resources import MODELS, SOLVERS
from netcap_pyomo.results.atomic import write_files
from netcap_pyomo.runs.proposals import Assumption, propose_dispersion, propose_room
from netcap_pyomo.runs.setup import Setup
from netcap_pyomo.tables.schema import column_key

_ACTIVE_MODELS = [f"models/{name}.py" for name in ("ctdta", "capacity_lp", "mpec", "relaxation")]
_BOTH = "Give both --network and --demand, or neither to start from an example."
_MOST_PARENTS = 2
"""A relative path in a new case file climbs at most so many folders."""


def start_case(
    folder: Path,
    given: Mapping[str, str | None],
    demands: Sequence[str],
    overrides: Mapping[str, Any],
    progress: Progress | None,
) -> list[str]:
    """Create a working folder for a new case, and return the lines to print for the user.

    It gets case.toml, and copies of the model files and solver profiles. `given` holds the user's
    network files by dotted key, and `demands` the files of trips. Without any, the six-node example
    is copied. `overrides` are settings by dotted key. Missing ones are proposed, and marked as
    assumptions. Raises InputError, and writes nothing, if one of the files exists already.
    """
    files = {
        f"models/{p.relative_to(MODELS).as_posix()}": p.read_bytes() for p in MODELS.rglob("*.py")
    }
    for path in (*SOLVERS.glob("*.toml"), *SOLVERS.glob("methods/*.py")):
        files[f"solvers/{path.relative_to(SOLVERS).as_posix()}"] = path.read_bytes()
    paths = {key: _absolute(name) for key, name in given.items() if name}
    paths |= _demand_keys([_absolute(name) for name in demands], overrides)
    example = example_path("six-node")
    if not paths:
        files |= {path.name: path.read_bytes() for path in example.parent.glob("*.csv")}
    for name in ("case.toml", *files):
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} exists already, and is left alone. Choose a new folder."
            )

    assumptions: dict[str, Assumption] = {}
    remarks: dict[str, str] = {}
    case = _users_case(paths, overrides) if paths else load_case(example, overrides)
    if paths and case.demand.dispersion is None:
        assumptions["demand.dispersion"] = propose_dispersion(case)
        case = case.with_overrides({"demand.dispersion": assumptions["demand.dispersion"][0]})
    if paths and not {"demand.scale", "limits.overloaded"} & overrides.keys():
        with Control(progress=progress) as control:
            room, remarks["demand.scale"] = propose_room(Setup.of(case, None, None), control)
        room = {key: assumed for key, assumed in room.items() if key not in overrides}
        case = case.with_overrides({key: value for key, (value, _) in room.items()})
        assumptions |= room

    settings = deepcopy(dict(case.settings))
    settings["name"] = overrides.get("name", folder.resolve().name)
    settings["model"]["files"] = [*_ACTIVE_MODELS, *settings["model"]["files"]]
    classes = settings.get("classes", {})
    for vehicles in case.classes:
        classes[vehicles.name] |= class_values(case, vehicles)
    for first, *_, key in FILE_KEYS:
        for section in classes.values() if first == "classes" else [settings[first]]:
            if isinstance(section.get(key), str):
                section[key] = _seen_from(section[key], folder if paths else example.parent)
    remarks |= {key: f"ASSUMPTION: {reason}" for key, (_, reason) in assumptions.items()}
    write_files(folder, {**files, "case.toml": commented_case(settings, remarks)})

    lines = [f"Wrote {folder / 'case.toml'}, with models/ and solvers/ to edit."]
    if classes:
        names = ", ".join(classes)
        lines.append(f"Found the classes {names}. Check each one's pce, parks and grows.")
    lines += [f"Assumed {key} = {value}: {reason}." for key, (value, reason) in assumptions.items()]
    lines.append(f"Next: netcap solve {shlex.quote(str(folder / 'case.toml'))}")
    return lines


def _absolute(name: str) -> str:
    """Return a file name as an absolute path. A URL is left as it is."""
    return name if "://" in name else str(Path(name).absolute())


def _demand_keys(files: list[str], overrides: Mapping[str, Any]) -> dict[str, str]:
    """Return the case-file settings that point at these demand files, by dotted key.

    Several files become a vehicle class each. So do the matrices of one OMX file, unless an
    override chooses a matrix.
    """
    if len(files) > 1:
        names = _class_names([Path(file).stem for file in files])
        return {f"classes.{name}.path": file for name, file in zip(names, files, strict=True)}
    keys = {"demand.path": files[0]} if files else {}
    is_chosen = any(key.endswith(".matrix") for key in overrides)
    matrices = matrix_names(Path(files[0])) if files and is_omx(Path(files[0])) else []
    if len(matrices) > 1 and not is_chosen:
        names = _class_names(matrices)
        keys |= {f"classes.{name}.matrix": one for name, one in zip(names, matrices, strict=True)}
    return keys


def _class_names(texts: list[str]) -> list[str]:
    """Turn file or matrix names into valid class names, numbered if two would be alike."""
    names = [re.sub(r"[^\w+-]+", "_", text) for text in texts]
    if len({column_key(name) for name in names} - {""}) == len(names):
        return names
    return [f"{name}_{number}" for number, name in enumerate(names, 1)]


def _users_case(paths: dict[str, str], overrides: Mapping[str, Any]) -> Case:
    """Load a case from the paths of a user's data files, by dotted key, and from overrides.

    Raises InputError unless both a network and a demand are given.
    """
    if "network.path" not in paths:
        raise InputError(_BOTH)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "new.toml")
        file.write_text(tomli_w.dumps(paths), "utf-8")
        try:
            return load_case(file, overrides)
        except InputError as error:
            if "demand.path is missing" in str(error):
                raise InputError(_BOTH) from None
            raise


def _seen_from(name: str, folder: Path) -> str:
    """Return the path by which a case file in `folder` should refer to the file `name`.

    It is relative if the two are near each other, so that they can move together. A URL is left as
    it is.
    """
    if "://" in name:
        return name
    try:
        relative = Path(os.path.relpath(Path(name).resolve(), folder.resolve()))
    except ValueError:  # another drive
        return name
    return (relative if relative.parts.count("..") <= _MOST_PARENTS else Path(name)).as_posix()
