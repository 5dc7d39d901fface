"""The page's tables, as text."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from netcap_pyomo.report.formats import change, number, percent, residual, significant, text
from netcap_pyomo.report.page_facts import answer
from netcap_pyomo.report.table import Table
from netcap_pyomo.results import Result
from netcap_pyomo.results.headline import class_rows
from netcap_pyomo.results.result import by_column, class_columns

_MOST_ROWS = 200
_Columns = Mapping[str, tuple[str, Callable[[Any], str]]]

_BOTTLENECKS: _Columns = {
    "limit": ("Limit", text),
    "utilization": ("Utilization", percent),
    "held": ("Held", text),
    "load_over_size": ("Load over capacity", percent),
    "shadow_price": ("Shadow price", number),
    "gain": ("Gain per unit added", number),
    "resolved_gain": ("Gain, solved again", number),
    "tied_with": ("Tied with", text),
    "joint_gain": ("Joint gain", number),
}
_COMPARISON: _Columns = {
    "name": ("Run", text),
    "status": ("Status", text),
    "upper_objective": ("Objective", significant),
    "edited_objective": ("Sense", text),
    "objective_change": ("Change in objective", change),
    "capacity": ("Capacity", number),
    "change": ("Change", change),
    "multiplier": ("Multiplier", number),
    "gap_to_best": ("Gap to best", lambda gap: "" if gap is None else f"{gap:.3%}"),
    "feasible": ("Feasible", text),
    "equilibria": ("Equilibria", number),
    "relative_gap": ("Relative gap", residual),
    "logit_residual": ("Logit residual", residual),
    "iterations": ("Iterations", number),
    "seconds": ("Seconds", number),
    "binding_links": ("Binding links", text),
    "binding_parking": ("Full car parks", text),
    "binding_turns": ("Full turns", text),
}
_RANKING: _Columns = {
    "solver": ("Profile", text),
    "runs": ("Runs", number),
    "solved": ("Solved", number),
    "median_seconds": ("Median seconds, if solved", number),
    "median_equilibria": ("Median equilibria, if solved", number),
}
_CLASSES: _Columns = {
    "class": ("Class", text),
    "pce": ("Car equivalents", number),
    "fixed_trips": ("Fixed trips", number),
    "variable_trips": ("Variable trips", number),
    "trips": ("Trips in all", number),
    "growth": ("Growth", change),
}
_POLICY: _Columns = {
    "zone": ("Zone", text),
    "price_today": ("Price today", number),
    "price": ("Price", number),
    "spaces_today": ("Spaces today", number),
    "spaces": ("Spaces", number),
}
_DESIGNS: _Columns = {
    **{name: (name.capitalize(), text) for name in ("project", "design")},
    "cost": ("Cost", number),
    "built": ("Built", text),
    "worth": ("Lost by leaving it out", significant),
    **{name: _COMPARISON[name] for name in ("feasible", "upper_objective", "capacity", "status")},
}
_DECISIONS: _Columns = {
    "decision": ("Decision", text),
    "value": ("Value", significant),
    "today": ("Today", significant),
    "lower_bound": ("At least", significant),
    "upper_bound": ("At most", significant),
}
_BUSIEST: _Columns = {
    **{name: (name.capitalize(), text) for name in ("link", "from", "to")},
    **{name: (name.capitalize(), number) for name in ("flow", "capacity", "time")},
    "flow_over_capacity": ("Flow over capacity", percent),
    "utilization": ("Share of its limit", percent),
}
_TURNS: _Columns = {
    "node": ("Junction", text),
    "from_link": ("From link", text),
    "to_link": ("To link", text),
    "banned": ("Banned", text),
    **_BUSIEST,
}
_BY_CLASS = {"flow": number, "trips": number, "growth": change}


@dataclass(frozen=True)
class Listing:
    headings: list[str]
    is_number: list[bool]
    rows: list[list[str]]
    remarks: list[str]
    """By row: a note or an error, shown under it."""
    left_out: int


def listings(result: Result) -> dict[str, Listing]:
    wanted = {"bottlenecks": _BOTTLENECKS, "comparison": _COMPARISON, "policy": _POLICY}
    wanted |= {"decisions": _DECISIONS, "project_list": _DESIGNS, "designs": _DESIGNS}
    if result.summary.get("edited_objective"):  # Its gains may be of any size.
        wanted["bottlenecks"] = {
            name: (heading, significant if write is number else write)
            for name, (heading, write) in _BOTTLENECKS.items()
        }
    found = {
        name: _listing(table, columns, list(range(len(table))))
        for name, columns in wanted.items()
        if (table := Table.of(result, name))
    }
    if result.summary["command"] == "assign":
        links = Table.of(result, "links")
        use = "flow_over_capacity" if "flow_over_capacity" in links.columns else "utilization"
        busiest = (-links.numbers(use)).argsort(kind="stable")[:10]
        found["links"] = _listing(links, {**_BUSIEST, **_by_class(links)}, busiest.tolist())
    if turns := Table.of(result, "turns"):
        fullest = np.lexsort((-turns.numbers("flow"), -turns.numbers("utilization")))
        found["turns"] = _listing(turns, {**_TURNS, **_by_class(turns)}, fullest.tolist())
    if ranks := Table(by_column(result.summary.get("ranking", []))):
        found["ranking"] = _listing(ranks, _RANKING, list(range(len(ranks))))
    runs = Table.of(result, "comparison")
    if classes := Table(by_column(class_rows(answer(result)))):
        found["classes"] = _listing(classes, _CLASSES, list(range(len(classes))))
    elif own := _by_class(runs):
        unremarked = Table({name: runs.columns[name] for name in ("name", *own)})
        found["classes"] = _listing(unremarked, {**_COMPARISON, **own}, list(range(len(runs))))
    return found


def _by_class(table: Table) -> _Columns:
    own = class_columns(table.columns, *_BY_CLASS).items()
    return {key: (f"{kind.capitalize()}, {name}", _BY_CLASS[kind]) for key, (kind, name) in own}


def _listing(table: Table, columns: _Columns, rows: list[int]) -> Listing:
    """Columns with nothing in them are left out."""
    shown, cells = rows[:_MOST_ROWS], {name: table.cells(name) for name in columns}
    if not table.flags("held").any():
        cells["held"] = cells["load_over_size"] = []
    kept = {n: spec for n, spec in columns.items() if any(c is not None for c in cells[n])}
    notes, errors = table.cells("note"), table.cells("error")
    return Listing(
        [heading for heading, _ in kept.values()],
        [write is not text for _, write in kept.values()],
        [[write(cells[name][k]) for name, (_, write) in kept.items()] for k in shown],
        [" · ".join(str(part) for part in (errors[k], notes[k]) if part) for k in shown],
        len(rows) - len(shown),
    )
