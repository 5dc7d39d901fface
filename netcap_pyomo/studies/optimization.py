"""Find the best parking prices, extra spaces and projects, and compare them with today's policy."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.checks.fixed_demand import overload_by_fixed_demand
from netcap_pyomo.capacity.designs.choice import Choice
from netcap_pyomo.capacity.interface import FEASIBLE
from netcap_pyomo.capacity.search import Search, in_words
from netcap_pyomo.capacity.start import first_points
from netcap_pyomo.case import Case, Label
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import InputError, OverloadedError
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.io.projects import Project, read_projects
from netcap_pyomo.results import Result
from netcap_pyomo.results.result import by_column
from netcap_pyomo.runs.conclusion import conclude
from netcap_pyomo.runs.limits import added_decisions
from netcap_pyomo.runs.network_capacity import Starts, open_problem, search_from
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource
from netcap_pyomo.studies.nearest_policy import EQUAL, carried_over, nearest_today
from netcap_pyomo.studies.policy import Policy, policy_of
from netcap_pyomo.studies.shortfall import shortfall
from netcap_pyomo.tables.findings import listing

_SPARE_AFTER_BASELINE = 0.7
_SPARE_AFTER_POLICY = 0.2
_SPARE_AFTER_TIDYING = 0.1
"""The shares of the time limit that each of the three searches leaves for what follows it."""


def optimize(
    case: CaseSource,
    *,
    price_range: tuple[float, float] | None = None,
    extra_spaces: float | None = None,
    zones: Iterable[Label] | None = None,
    projects: Any = None,
    budget: float | None = None,
    solver: SolverSource = None,
    model: ModelSource = None,
    starts: int = 1,
    seed: int = 0,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Result:
    """The capacity with prices free within a range, extra spaces to place, or projects.

    It is never below that of today's policy, if the model files allow that one. Of equally good
    policies, it is one near today's. If today's trips do not fit, the policy first makes them fit.
    `base_capacity` is today's capacity, or None unless `base_status` is "converged".
    `projects` is a table file or a DataFrame, and those that are built cost at most `budget`.
    """
    setup = Setup.of(case, solver, model)
    policy = policy_of(price_range, extra_spaces, zones)
    plan = Starts(starts, seed, workers, scheduler)
    with Control(time_limit, progress) as control:
        if projects is None and budget is None:
            return run_optimize(setup, control, plan, policy)
        if projects is None or budget is None or not 0 <= budget < math.inf:
            raise InputError("Give both a table of projects and a finite budget of at least 0.")
        candidates = read_projects(projects, setup.case, control.notice)
        if budget < (cheapest := min(project.cost for project in candidates)):
            control.notice(
                f"A budget of {budget:,.10g} buys nothing: the cheapest project costs "
                f"{cheapest:,.10g}."
            )
        setup = setup.noting(projects, budget=budget)
        return run_optimize(setup, control, plan, policy, candidates, budget)


def run_optimize(
    setup: Setup,
    control: Control,
    starts: Starts,
    policy: Policy,
    projects: Sequence[Project] = (),
    budget: float = 0.0,
) -> Result:
    """Solve the capacity under today's policy, and then with the policy and the projects free.

    The second search starts from the first one's optimum. A third then moves to an equally good
    policy nearer to today's.
    """
    setup = setup.noting(
        starts=starts.count,
        seed=starts.seed,
        price_range=policy.price_range,
        extra_spaces=policy.extra_spaces,
        zones=policy.zones,
    )
    case = setup.case
    if not (projects and policy.is_empty and policy.zones is None):
        policy.check(case)
    limit = control.time_limit if control.time_limit < math.inf else 0.0
    today = open_problem(setup.seeded(starts.seed), control, True, policy.as_today(), integers=True)
    policy = policy.without_model_decisions(today.upper, control)
    try:
        points = first_points(today)
        base, _ = search_from(
            points, starts, _SPARE_AFTER_BASELINE * limit, Choice.if_needed(points[-1])
        )
    except OverloadedError:
        if not len(today.fixed_only().broken):
            raise
        base = Search(today).end("overloaded")
    exempt = today.upper.load_of[today.upper.exempt & (today.upper.kind == "parking")]
    loads = today.lower.statement.system.loads
    policy = replace(policy, exempt=tuple(loads.entry_at(load)[1] for load in exempt))
    problem = today.under([policy.amendment()])
    for notice in problem.upper.notices:
        control.notice(notice)
    with control.finishing():
        if base.best:
            start = carried_over(problem, base.best)
        else:
            start = first_points(problem, refuse_overload=not projects)[-1]
    choice = Choice.if_needed(start, projects, budget)
    try:
        search, rows = search_from([start], starts, _SPARE_AFTER_POLICY * limit, choice)
    except OverloadedError as error:
        raise (error if base.best or choice else shortfall(problem, policy, error)) from None
    assert search.best is not None

    policy_stop = search.reason if search.status == "stopped" else None
    is_worse = (
        base.best
        and search.best.objective < base.best.objective - EQUAL * base.best.objective_scale
    )
    if base.best and is_worse and _is_allowed(today, policy, base.best):
        control.notice(
            "Today's prices lie outside the range, and the best policy found inside it is worse, "
            f"with {in_words(search.best)}. Today's policy is kept."
        )
        search, rows, choice = base, [], None
    else:
        with control.timed(_SPARE_AFTER_TIDYING * limit):
            search.best = nearest_today(search, start, today.upper.names)
        if not policy.is_empty and _overloads_today(search.best, base.best):
            search, rows, choice = base, [], None
    baseline = _baseline_facts(base, choice if policy.is_empty else None)
    if base.status == "stopped":
        search.end("stopped", base.reason)
    elif policy_stop is not None:
        search.end("stopped", policy_stop)
    assert search.best is not None

    if choice and projects and case.limits.overloaded == "exempt":
        _note_exemptions(search.best)
    inputs = search.best.equilibrium.inputs
    ids = case.zones.ids
    result = conclude(
        setup,
        search,
        rows,
        "optimize",
        choice=choice,
        projects=[],
        budget=budget if projects else None,
        **baseline,
        prices=dict(zip(ids, inputs["price"].tolist(), strict=True)),
        spaces=dict(zip(ids, inputs["spaces"].tolist(), strict=True)),
    )
    changes = [
        {
            "zone": ids[j],
            "price_today": case.zones.price[j],
            "price": inputs["price"][j],
            "spaces_today": case.zones.spaces[j],
            "spaces": inputs["spaces"][j],
        }
        for j in policy.chosen(case)
    ]
    saved = replace(setup, case=_as_case(search.best, today))
    tables = {**result._columns, **({} if policy.is_empty else {"policy": by_column(changes)})}
    if added_decisions(search.best).keys().isdisjoint(today.upper.names):
        tables.pop("decisions", None)  # the policy's table says it all
    return replace(result, _columns=tables, _inputs=saved.reproduction)


def _baseline_facts(base: Search, projects_alone: Choice | None) -> dict[str, Any]:
    """Return the summary keys of the search under today's policy, with values only if it converged.

    A search over projects alone solves today's network again, as the design that builds nothing.
    If that reaches a better local optimum, the difference is no gain of any project.
    """
    if base.status != "converged" or base.best is None:
        return {"base_status": base.status, "base_capacity": None, "base_objective": None}
    optima = [(base.best.objective, base.best.equilibrium.total_trips)]
    if projects_alone:
        for design, outcome in projects_alone.tried.items():
            if not outcome.excess and not projects_alone.built(design):
                optima.append((outcome.objective, outcome.capacity))
    objective, capacity = max(optima)
    return {
        "base_status": base.status,
        "base_capacity": capacity,
        "base_objective": base.problem.upper.stated(objective),
    }


def _overloads_today(best: Trial, base: Trial | None) -> bool:
    """Tell, with a notice, whether today's policy must be kept as today's trips overload the best.

    `base` is the optimum under today's policy. Without one there is nothing to keep, and an
    overload is an error.
    """
    control = best.problem.control
    with control.finishing():
        overload = overload_by_fixed_demand(best)
        if overload is None or (base and overload_by_fixed_demand(base)):
            return False
    if base is None:
        raise OverloadedError(
            f"No policy was found that makes today's trips fit. Under the best one, {overload}. "
            'Allow more to change, or set limits.overloaded = "hold".'
        )
    control.notice(
        f"The best policy found has {in_words(best)}, but under it {overload}. Today's policy is "
        "kept; a narrower range of prices, or fewer zones, may give one that fits."
    )
    return True


def _note_exemptions(best: Trial) -> None:
    """Give a notice if the projects built change which limits today's trips exceed."""
    upper, problem = best.problem.upper, best.problem
    is_over = upper.utilization(problem.fixed_only().point) > 1 + FEASIBLE
    if changed := np.flatnonzero(upper.physical & (is_over != upper.exempt)).tolist():
        names = listing([upper.describe(limit) for limit in changed])
        problem.control.notice(
            "The limits exempted here are those that today's trips exceed without the projects. "
            f"The projects change that for {names}, so the saved case may give another answer."
        )


def _is_allowed(today: Bilevel, policy: Policy, base: Trial) -> bool:
    """Tell whether today's prices and spaces are within the bounds that the model files set."""
    upper = today.under([policy.amendment()._replace(after=lambda _: None)]).upper
    inputs = base.equilibrium.inputs
    return bool(np.array_equal(upper.inputs(upper.decide(inputs)).vector, inputs.vector))


def _as_case(best: Trial, today: Bilevel) -> Case:
    """Return the case with the best policy's prices and spaces as its data, to be saved.

    Its held limits are still measured from the traffic under today's policy.
    """
    case, upper, inputs = best.problem.case, best.problem.upper, best.equilibrium.inputs
    is_policy = ~np.isin(upper.names, today.upper.names)
    decided = inputs.with_vector(np.full(len(inputs.vector), np.nan))
    decided.vector[upper.input_of[is_policy]] = best.decision[is_policy]
    values = {
        n: np.where(np.isnan(decided[n]), getattr(case.zones, n), decided[n])
        for n in ("price", "spaces")
    }
    return replace(
        case,
        zones=replace(case.zones, price=values["price"], spaces=values["spaces"]),
        start=inputs.production,
        decisions={n: x for n, x in added_decisions(best).items() if n in today.upper.names},
        today=best.problem.baselines.as_data() if upper.uses_today else case.today,
    )
