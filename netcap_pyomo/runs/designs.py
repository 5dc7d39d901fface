"""Turn a search over designs, which are sets of projects and integer decisions, into tables."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from netcap_pyomo.capacity.designs.choice import Choice
from netcap_pyomo.capacity.designs.solving import Outcome
from netcap_pyomo.capacity.designs.space import Design
from netcap_pyomo.errors import OverloadedError
from netcap_pyomo.io.projects import Project, additions
from netcap_pyomo.results.result import Columns, by_column

_RUNNERS_UP = 3
_SIZE_OF_TABLE = {"links": "capacity", "zones": "spaces", "turns": "turn_capacity"}
"""For each table of a result, the input of the model that a project enlarges."""


def describe_designs(
    choice: Choice, tables: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Columns]]:
    """Report the designs (sets of projects and integer decisions) tried, and the best of them.

    Returns summary keys, and tables by name. If there are projects, those include the given
    `tables` of links, zones and turns, each with a new column of the capacity or spaces added. The
    user is warned of designs on which a solver failed.
    """
    ranked = choice.ranked
    rows = [_design_row(choice, design) for design in ranked]
    _report_failures(choice)
    facts: dict[str, Any] = {"design_search": _search_facts(choice, rows)}
    if not choice.projects:
        return facts, {"designs": by_column(rows)}

    built = choice.built(ranked[0])
    losses = _losses_if_left_out(choice, ranked[0])
    project_rows = [
        {
            "project": project.name,
            "cost": project.cost,
            "built": project in built,
            "worth": losses.get(project.name, np.nan),
        }
        for project in sorted(choice.projects, key=lambda project: project not in built)
    ]
    facts["projects"] = [project.name for project in built]
    facts["project_worth"] = losses
    facts["cost"] = rows[0]["cost"]
    new_tables = {"designs": by_column(rows), "project_list": by_column(project_rows)}
    return facts, _with_added_column(tables, built) | new_tables


def _report_failures(choice: Choice) -> None:
    """Warn if a solver failed on any set of projects tried, since that one may be the best."""
    errors = [error for error in choice.failed.values() if not isinstance(error, OverloadedError)]
    if errors:
        choice.today.control.notice(
            f"{len(errors):,} of the designs could not be solved, and may be better. {errors[0]}"
        )


def _search_facts(choice: Choice, rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Summarise the search over sets of projects, from its table's `rows`, the best first.

    It tells how many such designs were tried and whether those were all, names the runners-up, and
    names the designs that today's trips would overload, the one with the best objective first.
    """
    finished = {design for design, outcome in choice.tried.items() if not outcome.is_stopped}
    for design, error in choice.failed.items():
        if isinstance(error, OverloadedError):
            finished.add(design)
    allowed = set() if choice.every is None else set(map(tuple, choice.every.tolist()))
    is_complete = bool(allowed) and allowed <= finished
    solved = [row for row in rows[1:] if row["feasible"] and row["status"] == "converged"]
    by_objective = sorted(choice.tried.items(), key=lambda item: -item[1].objective)
    return {
        "tried": len(allowed if is_complete else choice.tried),
        "complete": is_complete,
        "runners_up": solved[:_RUNNERS_UP],
        "overloaded": [
            {"design": _design_name(choice, design), "reason": str(outcome.overload)}
            for design, outcome in by_objective
            if outcome.overload
        ],
    }


def _losses_if_left_out(choice: Choice, design: Design) -> dict[Any, float]:
    """Return, for each project that a design builds, the objective lost by not building it.

    The result is by the project's name. The loss is infinite if the design without the project is
    infeasible. There is no entry if that design was not tried, or its search did not converge.
    """
    objective = choice.tried[design].objective
    losses = {}
    for project, smaller in zip(choice.built(design), choice.left_out(design), strict=True):
        without = choice.tried.get(smaller)
        if without is None or without.is_stopped:
            continue
        if without.excess:
            losses[project.name] = np.inf
        elif _status(without) == "converged":
            losses[project.name] = objective - without.objective
    return losses


def _with_added_column(tables: dict[str, Any], built: Sequence[Project]) -> dict[str, Columns]:
    """Copy the tables of links, zones and turns, each with a new column `added`.

    It holds the capacity or spaces that the projects in `built` add. Other tables are left out.
    """
    added = additions(built)
    marked: dict[str, Columns] = {}
    for name, size in _SIZE_OF_TABLE.items():
        table = tables.get(name)
        if not table:
            continue
        if name == "turns":
            ids = list(zip(table["from_link"], table["to_link"], strict=True))
        else:
            ids = table[name.removesuffix("s")]
        marked[name] = {**table, "added": [added.get((size, index), 0.0) for index in ids]}
    return marked


def _status(outcome: Outcome) -> str:
    """Return how the solve for one set of projects ended: converged, stalled or stopped."""
    return outcome.ending[0]


def _design_name(choice: Choice, design: Design) -> str:
    """Name a design by its nonzero integer decisions and its projects, or else as "nothing"."""
    upper = choice.today.upper
    integers = zip(compress(upper.names, upper.is_integer), design, strict=False)
    parts = [f"{name} = {value:g}" for name, value in integers if value]
    parts += [str(project.name) for project in choice.built(design)]
    return ", ".join(parts) or "nothing"


def _design_row(choice: Choice, design: Design) -> dict[str, Any]:
    """Build the row of designs.csv for one tried set of projects and integer decisions.

    An infeasible one has NaN for its capacity and objective.
    """
    upper = choice.today.upper
    outcome = choice.tried[design]
    is_feasible = not outcome.excess
    row: dict[str, Any] = {"design": _design_name(choice, design), "feasible": is_feasible}
    if choice.projects:
        row["cost"] = float(choice.space.costs @ design)
    if upper.edited_objective:
        row["upper_objective"] = upper.stated(outcome.objective) if is_feasible else np.nan
    row["capacity"] = outcome.capacity if is_feasible else np.nan
    row["status"] = _status(outcome)
    row["note"] = f"Ruled out: {outcome.overload}." if outcome.overload else ""
    return row
