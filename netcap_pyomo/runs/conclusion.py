"""Turn a finished search into a `Result`: verify its best point, explain it, and tabulate it."""

from typing import Any

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.checks.uniqueness import note_ties
from netcap_pyomo.capacity.designs.choice import Choice
from netcap_pyomo.capacity.explain.explanation import explain
from netcap_pyomo.capacity.explain.growth import Growth, Sample
from netcap_pyomo.capacity.multistart import Start
from netcap_pyomo.capacity.search import Iteration, Search
from netcap_pyomo.results import Result
from netcap_pyomo.results.result import Columns, by_column
from netcap_pyomo.runs.designs import describe_designs
from netcap_pyomo.runs.limits import describe_point, fix_first, saved_case
from netcap_pyomo.runs.setup import Setup

RECHECKS = 3
"""By default, the gains of so many bottlenecks are confirmed by solving again."""
_AT_BEST = 1e-4
"""A start counts as having reached the best value if it is within this share of it."""
_ROUNDING = 1e-9
"""If the best value is 0, it must be within this share of the objective's scale."""
_BOUND_TOLERANCE = 1e-5


def conclude(
    setup: Setup,
    search: Search,
    starts: list[Start],
    command: str = "solve",
    recheck: int = 0,
    choice: Choice | None = None,
    **more: Any,
) -> Result:
    """Verify a search's best point, work out what limits it, and return the run's result.

    `starts` are the rows of a multi-start, and `choice` is the search over projects and integer
    decisions, if there was one. Up to `recheck` bottlenecks are enlarged and solved again, to
    confirm their gains. `command` names the run, and `more` is added to its summary.
    """
    problem = search.problem
    is_single_solve = command == "solve" and not choice and not starts
    explanation = explain(search, recheck, is_single_solve and problem.profile.is_trust_region_sab)
    best = explanation.best
    bottlenecks = explanation.bottlenecks
    with problem.control.timed():
        # A gain over a search that stalled would include what that search left unfound.
        projects = max(recheck, 0) if search.is_exact and search.status == "converged" else 0
        to_enlarge = fix_first(best, bottlenecks, projects, recheck <= RECHECKS)
    note_ties(best, [found.limit for found in bottlenecks])
    limit_facts, tables = describe_point(best, bottlenecks)

    upper = best.problem.upper
    facts = {
        "capacity": best.total_trips,
        "fixed_trips": float(best.equilibrium.fixed_trips.sum()),
        "variable_trips": float(best.equilibrium.inputs.production.sum()),
        **({} if command == "certify" else _bound_facts(search, best)),
        **more,
        "productions": dict(zip(problem.case.origins, best.productions.tolist(), strict=True)),
        "upper_objective": upper.stated(best.objective),
        "edited_objective": upper.edited_objective,
        "method": setup.profile.method,
        "iterations": len(search.history) - 1,
        "stop_reason": search.reason,
        **limit_facts,
        "unique_shadow_prices": explanation.has_unique_prices,
        "fix_first": to_enlarge,
        "growth_check": _growth_facts(explanation.growth),
    }
    tables["iterations"] = _search_table(search.history, Iteration._fields, best)
    samples = [sample._asdict() for sample in explanation.growth.samples]
    tables["growth"] = by_column(samples, Sample._fields)
    if choice:
        design_facts, design_tables = describe_designs(choice, tables)
        facts |= design_facts
        tables |= design_tables
    if starts:
        facts["starts"] = _spread(starts, best)
        tables["starts"] = _search_table(starts, Start._fields, best)
    saved = saved_case(best)
    return setup.result(command, search.status, problem.control, facts, tables, saved, problem.plan)


def _search_table(rows: list[Any], fields: tuple[str, ...], best: Trial) -> Columns:
    """Turn the records of a search's iterations or starts into table columns named `fields`.

    The column `upper_objective` is left out unless the problem of `best` has an edited objective.
    """
    columns = by_column([row._asdict() for row in rows], fields)
    if best.problem.upper.edited_objective:
        return columns
    return {name: cells for name, cells in columns.items() if name != "upper_objective"}


def _bound_facts(search: Search, best: Trial) -> dict[str, Any]:
    """Return the summary's entries for a global solver's bound, or {} if no such solver ran.

    The entries are None if the bound is infinite, or if the verified point `best` beats it. In the
    second case the user is warned, and `search` is marked as stalled.
    """
    if search.bound is None:
        return {}
    upper = best.problem.upper
    gap = search.bound - best.objective
    is_beaten = gap < -_BOUND_TOLERANCE * best.objective_scale
    if is_beaten:
        best.problem.control.notice("SCIP's bound is withheld, since this verified point beats it.")
        search.end("stalled")
    if is_beaten or not gap < np.inf:
        return dict.fromkeys(("objective_bound", "upper_bound", "optimality_gap"))
    gap = max(gap, 0.0)
    size = best.objective_scale if upper.edited_objective else best.total_trips
    return {
        "objective_bound": upper.stated(best.objective + gap),
        "upper_bound": None if upper.edited_objective else best.total_trips + gap,
        "optimality_gap": gap / (size or 1.0),
    }


def _growth_facts(growth: Growth) -> dict[str, Any]:
    """Summarise the check of the limits at fractions of the optimal added trips.

    It gives the least fraction at which a limit breaks, if any, and the highest utilization met.
    """
    first = growth.first_break
    return {
        "first_break": first.share if first else None,
        "limit": first.limit if first else None,
        "peak_utilization": max((s.peak_utilization for s in growth.samples), default=None),
        "samples": len(growth.samples),
        "complete": growth.complete,
    }


def _spread(starts: list[Start], best: Trial) -> dict[str, Any]:
    """Summarise the capacities that a multi-start reached: range, median and count at the best.

    If the problem of `best` has an edited objective, its values are summarised instead.
    """
    sense = best.problem.upper.edited_objective
    values = np.array([start.upper_objective if sense else start.capacity for start in starts])
    values = values[np.isfinite(values)]
    top = values.min() if sense == "minimised" else values.max()
    tolerance = max(_AT_BEST * abs(top), _ROUNDING * best.objective_scale)
    return {
        "count": len(starts),
        "feasible": len(values),
        "lowest": float(values.min()),
        "median": float(np.median(values)),
        "highest": float(values.max()),
        "at_best": int((np.abs(values - top) <= tolerance).sum()),
    }
