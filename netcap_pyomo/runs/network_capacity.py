"""The network capacity: search, verify, and explain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.checks.uniqueness import note_ties
from netcap_pyomo.capacity.closures import try_closures
from netcap_pyomo.capacity.designs.choice import Choice
from netcap_pyomo.capacity.explain.explanation import explain
from netcap_pyomo.capacity.explain.growth import Growth, Sample
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.multistart import Start, multistart
from netcap_pyomo.capacity.overload import overloaded
from netcap_pyomo.capacity.search import Iteration, Search
from netcap_pyomo.capacity.start import first_points
from netcap_pyomo.case.asked import recording
from netcap_pyomo.case.traffic import require_growing_classes
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import InputError, OverloadedError, StoppedError
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.formulation.upper_model import Amendment
from netcap_pyomo.parallel import Workers
from netcap_pyomo.results import Result
from netcap_pyomo.results.result import by_column
from netcap_pyomo.runs.designs import describe_designs
from netcap_pyomo.runs.limits import describe_point, fix_first, saved_case
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource

RECHECKS = 3
_FINISHING_SHARE = 0.1
_AT_BEST, _BOUND_TOLERANCE = 1e-4, 1e-5
_ROUNDING = 1e-9
"""As a share of the objective's worth: how near to a best value of 0 a start must come."""


@dataclass(frozen=True)
class Starts:
    """How many searches to run, and where."""

    count: int = 1
    seed: int = 0
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.count < 1 or self.seed < 0:
            raise InputError("There must be at least one start, and the seed cannot be negative.")


def solve(
    case: CaseSource,
    *,
    solver: SolverSource = None,
    model: ModelSource = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    recheck: int = RECHECKS,
    progress: Progress | None = None,
) -> Result:
    """The most trips that meet every limit: a local optimum, solved again and checked.

    `recheck` enlarges that many of the most valuable bottlenecks in turn and solves again.
    Above its default, their `project_gain` is found however long that takes.
    After `time_limit` seconds or Ctrl-C, the best feasible point comes back as "stopped".
    """
    setup = Setup.of(case, solver, model)
    with Control(time_limit, progress) as control:
        return run_solve(setup, control, Starts(starts, seed, workers, scheduler), recheck)


def run_solve(setup: Setup, control: Control, starts: Starts, recheck: int = RECHECKS) -> Result:
    setup.announce_unused(
        control, "linear_program" if setup.profile.method == "mpec" else "single_level"
    )
    points = first_points(open_problem(setup.seeded(starts.seed), control, True, integers=True))
    choice = Choice.if_needed(points[-1])
    search, rows = search_from(points, starts, choice=choice)
    setup = setup.noting(starts=starts.count, seed=starts.seed)
    return conclude(setup, search, rows, recheck=recheck, choice=choice)


def open_problem(
    setup: Setup,
    control: Control,
    with_variable_trips: bool = False,
    *amendments: Amendment,
    integers: bool = False,
) -> Bilevel:
    """A caller that takes `integers` must choose among designs, or not search at all."""
    setup.announce(control)
    if with_variable_trips:
        setup.require_dispersion()
        require_growing_classes(setup.case)
    with recording() as asked:
        problem = Bilevel(setup.case, setup.formulation, setup.profile, control, amendments)
    if not integers:
        problem.upper.refuse_integers("this command")
    setup.announce_unread(control, problem.lower.statement, asked)
    for notice in problem.upper.notices:
        control.notice(notice)
    return problem


def search_from(
    points: list[Trial], starts: Starts, spare: float | None = None, choice: Choice | None = None
) -> tuple[Search, list[Start]]:
    """Search from the last of the points; the others are answers to fall back on.

    With a `choice`, that comes first, and further starts are made in the best design.
    """
    problem = points[-1].problem
    control = problem.control
    if spare is None:
        spare = _FINISHING_SHARE * control.time_limit if control.time_limit < np.inf else 0.0
    with control.timed(spare), Workers(starts.workers, starts.scheduler) as workers:
        if choice:
            search = choice.search(workers, starts.seed)
        else:
            search = local_search(points[-1], thorough=True, one_of_several=starts.count > 1)
        for point in [] if problem.profile.file or choice else points[:-1]:
            search.offer(point)
        rows: list[Start] = []
        if starts.count > 1:
            search, rows = multistart(search, starts.count, starts.seed, workers)
        try_closures(search)
    require_feasible(search)
    control.counts["search_equilibria"] = control.counts["lower_level_solves"]
    return search, rows


def require_feasible(search: Search) -> None:
    if search.best:
        return
    if search.status == "stopped" and search.reason != "iteration limit":
        raise StoppedError(search.reason)
    assert search.closest is not None
    if len((today := search.problem.fixed_only()).broken):
        raise overloaded(today)
    worst = search.problem.upper.describe(int(np.argmax(search.closest.excess)))
    is_reserve = search.problem.upper.is_input("multiplier").any()
    more = ", or search from more points with `netcap solve --starts N`" * (not is_reserve)
    raise OverloadedError(
        f"No productions were found that meet every limit; the nearest point breaks {worst} by "
        f"{search.closest.max_excess:.2%}. Relax the added rules{more}."
    )


def conclude(
    setup: Setup,
    search: Search,
    starts: list[Start],
    command: str = "solve",
    recheck: int = 0,
    choice: Choice | None = None,
    **more: Any,
) -> Result:
    """Verify the search's best point, and work out what limits it."""
    assert search.best is not None
    control, case = search.problem.control, search.problem.case
    is_single_solve = command == "solve" and not choice and not starts
    may_improve = is_single_solve and search.problem.profile.is_trust_region_sab
    explanation = explain(search, recheck, may_improve)
    best = explanation.best
    bottlenecks = explanation.bottlenecks
    growth = explanation.growth
    with control.timed():
        # A gain over a search that stalled would include what that search left unfound.
        projects = max(recheck, 0) if search.is_exact and search.status == "converged" else 0
        to_enlarge = fix_first(best, bottlenecks, projects, recheck <= RECHECKS)
    note_ties(best, [found.limit for found in bottlenecks])
    facts, tables = describe_point(best, bottlenecks)
    equilibrium, upper = best.equilibrium, best.problem.upper
    production = equilibrium.inputs.production
    found = {
        "capacity": equilibrium.total_trips,
        "fixed_trips": float(equilibrium.fixed_trips.sum()),
        "variable_trips": float(production.sum()),
        **({} if command == "certify" else _bound_facts(search, best)),
        **more,
        "productions": {
            zone: float(trips)
            for zone, trips in zip(case.origins, equilibrium.inputs["production"], strict=True)
        },
        "upper_objective": upper.stated(best.objective),
        "edited_objective": upper.edited_objective,
        "method": setup.profile.method,
        "iterations": len(search.history) - 1,
        "stop_reason": search.reason,
        **facts,
        "unique_shadow_prices": explanation.has_unique_prices,
        "fix_first": to_enlarge,
        "growth_check": _growth_facts(growth),
    }
    tables["iterations"] = by_column([row._asdict() for row in search.history], Iteration._fields)
    tables["growth"] = by_column([row._asdict() for row in growth.samples], Sample._fields)
    if choice:
        facts, listed = describe_designs(choice, tables)
        found, tables = found | facts, tables | listed
    if starts:
        found["starts"] = _spread(starts, best)
        tables["starts"] = by_column([row._asdict() for row in starts])
    for name in () if upper.edited_objective else tables.keys() & {"iterations", "starts"}:
        tables[name] = {k: cells for k, cells in tables[name].items() if k != "upper_objective"}
    return setup.result(
        command, search.status, control, found, tables, saved_case(best), best.problem.plan
    )


def _bound_facts(search: Search, best: Trial) -> dict[str, Any]:
    """A bound that rules out a verified point is withheld, and the search has then stalled."""
    if search.bound is None:
        return {}
    upper, room = best.problem.upper, search.bound - best.objective
    if room < -_BOUND_TOLERANCE * best.objective_scale:
        best.problem.control.notice("SCIP's bound is withheld, since this verified point beats it.")
        search.end("stalled")
    elif room < np.inf:
        room, trips = max(room, 0.0), best.equilibrium.total_trips
        return {
            "objective_bound": upper.stated(best.objective + room),
            "upper_bound": None if upper.edited_objective else trips + room,
            "optimality_gap": room
            / (best.objective_scale if upper.edited_objective else trips or 1.0),
        }
    return dict.fromkeys(("objective_bound", "upper_bound", "optimality_gap"))


def _growth_facts(growth: Growth) -> dict[str, Any]:
    first = growth.first_break
    return {
        "first_break": first.share if first else None,
        "limit": first.limit if first else None,
        "peak_utilization": max((s.peak_utilization for s in growth.samples), default=None),
        "samples": len(growth.samples),
        "complete": growth.complete,
    }


def _spread(starts: list[Start], best: Trial) -> dict[str, Any]:
    """Of the capacities, or of the values of an edited objective."""
    sense = best.problem.upper.edited_objective
    found = np.array([start.upper_objective if sense else start.capacity for start in starts])
    found = found[np.isfinite(found)]
    top = found.min() if sense == "minimised" else found.max()
    near = max(_AT_BEST * abs(top), _ROUNDING * best.objective_scale)
    return {
        "count": len(starts),
        "feasible": len(found),
        "lowest": float(found.min()),
        "median": float(np.median(found)),
        "highest": float(found.max()),
        "at_best": int((np.abs(found - top) <= near).sum()),
    }
