"""The page's key figures, and its record of how the result was made."""

from collections.abc import Mapping
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from netcap_pyomo.report.formats import change, number, percent, significant
from netcap_pyomo.report.table import Table
from netcap_pyomo.results import Result


def answer(result: Result) -> Mapping[str, Any]:
    """Return the summary that a result's tables belong to: in a validation, that of one run."""
    if result.summary["command"] != "validate":
        return result.summary
    flow = Table.of(result, "links").numbers("flow")
    return next(
        run.summary
        for run in result.runs.values()
        if np.array_equal(Table.of(run, "links").numbers("flow"), flow, equal_nan=True)
    )


def key_figures(result: Result) -> dict[str, str]:
    """Choose the numbers for the top of the page, as text, keyed by the label that follows each."""
    s = result.summary
    sense = s.get("edited_objective")
    if result.status == "stopped" and s.get("variable_trips") == 0 and not sense:
        return {"fixed trips": number(s["fixed_trips"])}
    adds = "capacity" in s and "variable_trips" in s and not sense
    today = "above today" if s.get("demand_scale", 1) == 1 else "above the scaled demand"
    figures = {
        f"objective, {sense}": significant(s.get("upper_objective")) if sense else "",
        "more trips": number(s["variable_trips"]) if adds else "",
        today: percent(s["variable_trips"] / s["fixed_trips"]) if adds and s["fixed_trips"] else "",
        "trips in all" if sense else "capacity, in trips": number(s.get("capacity")),
        f"of them by {'road' if 'classes' in s else 'car'}": number(s.get("car_trips")),
        "times the fixed trips": number(s.get("multiplier")),
        "fixed trips": number(s.get("fixed_trips")),
        "variable trips": "" if adds else number(s.get("variable_trips")),
    }
    if sense:
        figures["objective under today's policy"] = significant(s.get("base_objective"))
    elif s.get("base_capacity"):
        figures["gain over today's policy"] = change(s["capacity"] / s["base_capacity"] - 1)
    if "binding_links" in s:
        figures["binding links"] = number(len(s["binding_links"]))
        figures["full car parks"] = number(len(s["binding_parking"]))
    if "binding_turns" in s:
        figures["full turns"] = number(len(s["binding_turns"]))
    if s["command"] == "assign":
        figures["peak load over capacity"] = percent(s.get("peak_load_over_size"))
        if figures["peak load over capacity"] != percent(s["peak_utilization"]):
            figures["peak load over its limit"] = percent(s["peak_utilization"])
    bound = "upper bound on trips" if sense else "upper bound"
    if s["command"] == "certify":
        figures[f"proven {bound}"] = number(s["upper_bound"])
    elif s.get("objective_bound") is not None:
        figures["SCIP's bound"] = significant(s["objective_bound" if sense else "upper_bound"])
    if s["command"] == "validate":
        for name, run in result.runs.items():
            score = significant(run.upper_objective) if sense else number(run.capacity)
            figures[f"{'objective' if sense else 'trips'} by {name.upper()}"] = score
        figures[bound] = number(s["upper_bound"])
    return {label: value for label, value in figures.items() if value}


def provenance(result: Result) -> dict[str, list[str]]:
    """List how a result was made, by heading: its command, solver, settings, files and versions."""
    s, record = answer(result), result.record
    case, links = record.get("case", {}), Table.of(result, "links")
    sizes = [f"{len(Table.of(result, name)):,} {name}" for name in ("nodes", "links", "zones")]
    sizes += [f"{len(turns):,} listed turns"] if (turns := Table.of(result, "turns")) else []
    settings = [
        f"{section}.{key} = {value}"
        for section in ("demand", "limits")
        for key, value in case.get(section, {}).items()
        if key not in ("path", "today") and value is not None
    ]
    lines = {
        "Command": [f"netcap {result.summary['command']}", f"status: {result.status}"],
        "Network": sizes if links else [],
        "Solver": [s[key] for key in ("solver", "lower_level_solver") if key in s],
        "Settings": settings,
        "Inputs": _files(record.get("inputs", {})),
        "Model files": _files(record.get("model_files", {})),
        "Versions": [f"{name} {version}" for name, version in record.get("versions", {}).items()],
    }
    return {label: items for label, items in lines.items() if items}


def _files(hashes: Mapping[str, str]) -> list[str]:
    """Name files with the start of their hashes, and without folders, since pages are shared."""
    return [f"{PureWindowsPath(path).name} ({digest[:8]})" for path, digest in hashes.items()]
