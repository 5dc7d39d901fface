"""A new working folder: a commented case, and copies of the model files and profiles."""

import os
import shlex
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from netcap_pyomo.case import Case
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import InputError
from netcap_pyomo.examples import example_path
from netcap_pyomo.io import load_case
from netcap_pyomo.io.commented import commented_case
from netcap_pyomo.resources import MODELS, SOLVERS
from netcap_pyomo.results.atomic import write_files
from netcap_pyomo.runs.proposals import Assumption, propose_dispersion, propose_room
from netcap_pyomo.runs.setup import Setup

_ACTIVE_MODELS = [f"models/{name}.py" for name in ("ctdta", "capacity_lp", "mpec", "relaxation")]


def start_case(
    folder: Path,
    given: Mapping[str, str | None],
    overrides: Mapping[str, Any],
    progress: Progress | None,
) -> list[str]:
    """Write the folder, and return what to tell the user. No existing file is replaced.

    `given` holds the user's data files by key. Without any, the six-node tables are copied.
    """
    files = {
        f"models/{p.relative_to(MODELS).as_posix()}": p.read_bytes() for p in MODELS.rglob("*.py")
    }
    files |= {f"solvers/{path.name}": path.read_bytes() for path in SOLVERS.glob("*.toml")}
    paths = {
        key: name if "://" in name else str(Path(name).absolute())
        for key, name in given.items()
        if name
    }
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

    settings = {
        key: dict(value) if isinstance(value, dict) else value
        for key, value in case.settings.items()
    }
    settings["name"] = overrides.get("name", folder.resolve().name)
    settings["model"]["files"] = [*_ACTIVE_MODELS, *settings["model"]["files"]]
    for section in (value for value in settings.values() if isinstance(value, dict)):
        for key in {"path", "nodes"} & section.keys():
            section[key] = _seen_from(section[key], folder if paths else example.parent)
    remarks |= {key: f"ASSUMPTION: {reason}" for key, (_, reason) in assumptions.items()}
    write_files(folder, {**files, "case.toml": commented_case(settings, remarks)})

    command = f"netcap solve {shlex.quote(str(folder / 'case.toml'))}"
    return [
        f"Wrote {folder / 'case.toml'}, with models/ and solvers/ to edit.",
        *(f"Assumed {key} = {value}: {reason}." for key, (value, reason) in assumptions.items()),
        f"Next: {command}",
    ]


def _users_case(paths: dict[str, str], overrides: Mapping[str, Any]) -> Case:
    network = paths.get("network.path", "")
    if "demand.path" not in paths and Path(network, "demand.csv").is_file():
        paths["demand.path"] = str(Path(network, "demand.csv"))
    if not network or "demand.path" not in paths:
        raise InputError("Give both --network and --demand, or neither to start from an example.")
    with tempfile.TemporaryDirectory() as scratch:
        empty = Path(scratch, "new.toml")
        empty.write_text("format = 1\n")
        return load_case(empty, {**paths, **overrides})


def _seen_from(name: str, folder: Path) -> str:
    """A relative path where the two are near each other, so that they can move together."""
    if "://" in name:
        return name
    try:
        relative = Path(os.path.relpath(Path(name).resolve(), folder.resolve()))
    except ValueError:  # another drive
        return name
    return (relative if relative.parts.count("..") <= 2 else Path(name)).as_posix()
