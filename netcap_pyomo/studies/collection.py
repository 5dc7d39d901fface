"""Combines the runs of a study, failed ones too, into one result with a comparison table."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from netcap_pyomo.control import Control
from netcap_pyomo.errors import NetcapError
from netcap_pyomo.results import Result
from netcap_pyomo.results.headline import class_rows, full_turns
from netcap_pyomo.results.result import by_column
from netcap_pyomo.runs.setup import opening, versions

Outcome = Result | NetcapError | None
"""What became of a study's run: its result, its error, or None if it never ended."""


def outcome_row(name: str, outcome: Outcome, keys: Iterable[str]) -> dict[str, Any]:
    """Return one run's row of the comparison table, with the given keys of its summary."""
    if outcome is None:
        return {"name": name, "status": "not run", "error": ""}
    if isinstance(outcome, NetcapError):
        return {"name": name, "status": outcome.status, "error": str(outcome)}
    summary = outcome.summary
    return {
        "name": name,
        "status": outcome.status,
        **{key: summary[key] for key in keys if key in summary},
        **objective_cells(outcome),
        **{
            f"{key}_{row['class']}": row[key]
            for row in class_rows(summary)
            for key in ("trips", "growth")
        },
        **binding_cells(outcome),
        "seconds": outcome.seconds,
        "error": "",
    }


def objective_cells(run: Result) -> dict[str, Any]:
    """Return table cells with a run's objective and its sense, if a model file has edited it."""
    keys = ("upper_objective", "edited_objective") if run.summary.get("edited_objective") else ()
    return {key: run.summary[key] for key in keys}


def binding_cells(run: Result) -> dict[str, str]:
    """Return table cells that list the links, car parks and turns whose limits bind in a run."""
    cells = {
        key: ", ".join(map(str, sorted(run.summary[key], key=lambda x: (isinstance(x, str), x))))
        for key in ("binding_links", "binding_parking")
    }
    if "binding_turns" in run.summary:
        cells["binding_turns"] = "; ".join(full_turns(run.summary))
    return cells


def study_result(
    command: str,
    name: str,
    control: Control,
    rows: list[dict[str, Any]],
    outcomes: Mapping[str, Outcome],
    inputs: Mapping[str, str],
    **more: Any,
) -> Result:
    """Build the result of a whole study from its table rows and its runs' outcomes.

    The status is "done" if every run finished, "stopped" if the study was cut short, and otherwise
    "partial". The runs' notices become the study's, and `more` is added to its summary.
    """
    runs = {key: run for key, run in outcomes.items() if isinstance(run, Result)}
    finished = sum(run.status != "stopped" for run in runs.values())
    cut_short = control.interrupted or any(outcome is None for outcome in outcomes.values())
    if cut_short:
        status = "stopped"
    elif finished == len(rows):
        status = "done"
    else:
        status = "partial"
    occurrences = Counter(notice for run in runs.values() for notice in run.notices)
    for key, run in runs.items():
        for notice in run.notices:
            is_particular = occurrences[notice] == 1 and len(runs) > 1
            control.notice(f"In '{key}': {notice}" if is_particular else notice)
    summary = {
        **opening(command, name, status, control),
        "finished": finished,
        **more,
        "rows": rows,
        "notices": list(control.notices),
    }
    table = by_column(rows, ("name", "status", "capacity", "binding_links", "binding_parking"))
    return Result(summary, {"comparison": table}, {"inputs": inputs, "versions": versions()}, runs)
