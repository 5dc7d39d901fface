"""SAB against the MPEC: two independent searches, each verified by a true equilibrium."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.bound import first
from netcap_pyomo.capacity.checks import slope_check
from netcap_pyomo.capacity.checks.uniqueness import undetermined_limits
from netcap_pyomo.capacity.interface import OBJECTIVE
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.search import Search, in_words
from netcap_pyomo.capacity.start import first_points
from netcap_pyomo.control import Control, Progress
from netcap_pyomo.errors import (
    InputError,
    ModelError,
    OverloadedError,
    SolverError,
    SolverSetupError,
    StoppedError,
)
from netcap_pyomo.formulation import ModelSource
from netcap_pyomo.formulation.commodities import Commodities
from netcap_pyomo.formulation.route_set import MOST_LISTED
from netcap_pyomo.formulation.upper_model import Amendment, UpperModel
from netcap_pyomo.profiles import load_profile
from netcap_pyomo.results import Result
from netcap_pyomo.results.result import by_column
from netcap_pyomo.runs.certification import search_from_decision
from netcap_pyomo.runs.conclusion import conclude
from netcap_pyomo.runs.limits import saved_case
from netcap_pyomo.runs.network_capacity import Starts, open_problem, search_from
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource
from netcap_pyomo.studies.collection import binding_cells, objective_cells

AGREEMENT = 1e-4
_NEIGHBOURHOOD = 3e-3
"""A confined restart may move each decision by this share of its scale."""
_REAL_GAIN = 1e-5
"""One value exceeds another only if it does so by more than this share."""
_FAR_ABOVE = 0.01
"""A bound that is this share above the answer leaves room for a better one."""
_LAST_STEP_SHARE = 0.05
"""Of the time limit, kept for the step that is under way when a check is stopped."""
_MORE_STARTS = "`netcap solve --starts N` looks for others."
_BETTER = "a better optimum exists"
_NAMES = {"sab": "SAB", "mpec": "the MPEC", "relaxation": "SAB from the relaxation's point"}
_COMPARED = (
    *("status", "capacity", "peak_utilization", "relative_gap", "logit_residual"),
    *("iterations", "seconds"),
)


@dataclass(frozen=True, eq=False)
class _Side:
    search: Search
    result: Result

    @property
    def best(self) -> Trial:
        assert self.search.best is not None
        return self.search.best


def validate(
    case: CaseSource,
    *,
    solver: SolverSource = None,
    mpec_solver: SolverSource = "mpec-ipopt",
    model: ModelSource = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """docs/validation.md lists the checks and the verdicts. Only "agree" passes."""
    setup = Setup.of(case, solver, model).noting(mpec_solver)
    cold = replace(
        setup, case=replace(setup.case, start=None, decisions={}), profile=load_profile(mpec_solver)
    )
    for given, method, option in ((setup, "sab", "solver"), (cold, "mpec", "MPEC solver")):
        if given.profile.method != method:
            raise InputError(f'The {option} of `validate` must have method = "{method}".')

    with Control(time_limit, progress) as control:
        no_mpec = _announce_omissions(cold, control)
        sides = {"sab": _run(setup, control, control.remaining / 3)}
        sab, error, bound, stopped = sides["sab"], None, None, False
        no_mpec = no_mpec or _has_too_many_routes(sab.best, control)
        restarts: dict[str, Any] = {}
        clock = sab.search.problem.control
        spare = _LAST_STEP_SHARE * control.time_limit if control.time_limit < np.inf else 0.0
        try:
            with clock.timed(spare):
                clock.check()
                error = slope_check.jacobian_error(sab.best)
                bound, found = _check_by_relaxation(sab.best)
                if found:
                    sides["relaxation"] = _Side(found, conclude(setup, found, []))
                clock.check()
            if not no_mpec:
                sides["mpec"] = _run(cold, control, control.remaining)
            verdict, explanation = _judge(sides, error, restarts)
        except StoppedError as stop:
            verdict, explanation, stopped = "inconclusive", f"It was stopped early ({stop}).", True
        except SolverSetupError:
            raise
        except (SolverError, OverloadedError) as failure:
            verdict, explanation = "inconclusive", f"A check gave no answer. {failure}"
            stopped = control.interrupted or control.remaining <= 0
        stopped |= any(side.search.status == "stopped" for side in sides.values())
        if bound is not None and (name := _exceeding(sides, bound)):
            verdict = "one is wrong"
            explanation = (
                f"The verified capacity from {_NAMES[name]} exceeds the relaxation's upper bound, "
                "so that bound is false and is not reported."
            )
            bound = None
        if name := _beating_scip(sides):
            verdict = "one is wrong"
            explanation = (
                f"The verified point from {_NAMES[name]} beats SCIP's bound, so that bound is "
                "false and is not reported."
            )
            sides["mpec"] = _without_bound(sides["mpec"])
        verdict, explanation = _with_relaxation(verdict, explanation, sides, bound)

        runs = {name: side.result for name, side in sides.items()}
        facts = {
            "verdict": verdict,
            "explanation": explanation,
            "relative_difference": _difference(sab.best, sides["mpec"].best)
            if "mpec" in runs
            else None,
            "edited_objective": sab.result.edited_objective,
            "jacobian_error": error,
            "upper_bound": bound,
            "restarts": restarts,
            **{name: runs[name].summary if name in runs else None for name in _NAMES},
        }
        better = sab if verdict == "agree" else max(sides.values(), key=lambda s: s.best.objective)
        tables = {
            **better.result._columns,
            "comparison": by_column([_row(*item) for item in runs.items()]),
        }
        status = "stopped" if stopped and verdict == "inconclusive" else "done"
        facts |= {"decisions": better.result.summary["decisions"], "solver": sab.result.solver}
        result = setup.result(
            "validate",
            status,
            control,
            facts,
            tables,
            saved_case(better.best),
            better.best.problem.plan,
        )
        return replace(result, runs=runs)


def _announce_omissions(mpec: Setup, control: Control) -> bool:
    """Say which checks the case is too large for. Returns whether the MPEC is one of them."""
    pairs, most = len(mpec.case.demand.trips), mpec.profile.lower.max_pairs
    if pairs > most:
        control.notice(
            f"The MPEC is left out: with {pairs:,} O-D pairs it is too large (lower.max_pairs = "
            f'{most:,} in its profile). So the verdict cannot be "agree".'
        )
    if first.size_of(Commodities.of(mpec.case)) > first.MOST_FOR_FREE_ROUTING:
        control.notice("The upper bound is left out: its LP would be too large.")
    return pairs > most


def _has_too_many_routes(answer: Trial, control: Control) -> bool:
    routes = answer.problem.lower.statement.routes.size if answer.problem.is_smooth else 0
    if routes > MOST_LISTED:
        control.notice(f"The MPEC is left out: {routes:,.3g} logit routes are too many to list.")
    return routes > MOST_LISTED


def _run(setup: Setup, parent: Control, time_limit: float) -> _Side:
    """Each method gets its own lower-level solver and its own clock."""
    control = parent.part(time_limit)
    search, _ = search_from(first_points(open_problem(setup, control, True)), Starts())
    side = _Side(search, conclude(setup, search, []))
    control.time_limit = control.seconds + parent.remaining
    return side


def _check_by_relaxation(answer: Trial) -> tuple[float | None, Search | None]:
    """Return the first bound, and a search from its point if that beats the answer.

    The bound assumes no answer, so it is a check on one.
    """
    control = answer.problem.control
    if first.size_of(answer.equilibrium.system.commodities) > first.MOST_FOR_FREE_ROUTING:
        return None, None
    control.report("upper bound")
    try:
        bound, decision = first.first_bound(answer)
    except ModelError as error:
        control.notice(f"There is no upper bound. {error}")
        return None, None
    search = (
        None
        if np.array_equal(decision, answer.decision)
        else search_from_decision(answer, decision)
    )
    is_better = search and search.best and _beats(search.best, answer)
    return bound if bound < np.inf else None, search if is_better else None


def _with_relaxation(
    verdict: str, explanation: str, sides: dict[str, _Side], bound: float | None
) -> tuple[str, str]:
    """Add what the relaxation shows: a better point, or the room that its bound leaves for one."""
    others = (side.best for name, side in sides.items() if name != "relaxation")
    best = max(others, key=lambda trial: trial.objective)
    if verdict == "one is wrong":
        return verdict, explanation
    if (found := sides.get("relaxation")) and _beats(found.best, best):
        local = "Theirs is only a local optimum. " * (verdict == "agree")
        return _BETTER, (
            f"{explanation} {local}A climb from the relaxation's point reaches a verified point "
            f"with {in_words(found.best)}, against {in_words(best)}. That point is reported."
        )
    trips = best.equilibrium.total_trips
    if bound is None or best.problem.upper.per_trip is None:
        left = "no bound says how much better another may be"
    elif bound > (1 + _FAR_ABOVE) * trips:
        left = f"the bound leaves open up to {bound - trips:,.2f} more than its {trips:,.2f} trips"
    else:
        return verdict, explanation
    local = f" That is agreement on a local optimum, and {left}. {_MORE_STARTS}"
    return verdict, explanation + local * (verdict == "agree")


def _judge(sides: dict[str, _Side], error: float, restarts: dict[str, Any]) -> tuple[str, str]:
    if error == np.inf:
        return "inconclusive", "No equilibrium could be solved for the finite differences."
    if not error <= slope_check.TOLERANCE:
        return "one is wrong", "SAB's Jacobians fail the finite-difference check."
    if "mpec" not in sides:
        return "inconclusive", "The MPEC is too large, so no second method checks SAB's answer."
    sides = {name: sides[name] for name in ("sab", "mpec")}
    for name, side in sides.items():
        if side.search.status == "stopped":
            return "inconclusive", f"The search by {_NAMES[name]} was stopped early."
    values = {name: side.best.objective for name, side in sides.items()}
    gap = _difference(sides["sab"].best, sides["mpec"].best)
    upper, worth = sides["sab"].best.problem.upper, sides["sab"].best.objective_scale
    same = "value of the edited objective" if upper.edited_objective else "capacity"
    if gap <= AGREEMENT:
        return "agree", f"SAB and the MPEC reach the same {same}, to {gap:.1e}."

    if what := _undetermined(sides["sab"].best) or _undetermined(sides["mpec"].best):
        return "inconclusive", (
            f"They differ by {gap:.2%}, but the equilibrium does not determine {what}, so both "
            "may be right. Give routes that tie a cost that rises with their flow."
        )

    ends = {}
    for name, other in (("sab", "mpec"), ("mpec", "sab")):
        end = ends[name] = _restart(sides[name], sides[other].best, confined=False)
        score = end and upper.score(end.objective, end.equilibrium.total_trips)
        restarts[f"{name}_from_{other}"] = score
    lower = min(values, key=lambda name: values[name])
    if sides[lower].search.status == "stalled":
        return "inconclusive", f"They differ by {gap:.2%}, and {_NAMES[lower]} stalled below."
    for name, other in (("sab", "mpec"), ("mpec", "sab")):
        # A restart may jump to another hill. Only a gain close by shows that a point is no summit.
        start, reached = sides[other].best, ends[name]
        if reached is not None and _difference(reached, start) > _REAL_GAIN:
            near = _restart(sides[name], start, confined=True)
            if near and near.objective - start.objective > _REAL_GAIN * worth:
                return "one is wrong", (
                    f"The point from {_NAMES[other]} is not a local optimum: {_NAMES[name]} "
                    f"reaches {in_words(near)} right beside it."
                )
    higher = max(values, key=lambda name: values[name])
    return "different local optima", (
        f"They differ by {gap:.2%}. Both points are feasible, and neither method improves on the "
        f"other's nearby. The better one is from {_NAMES[higher]}. {_MORE_STARTS}"
    )


def _undetermined(answer: Trial) -> str | None:
    """Name a binding limit, or the objective, whose value differs between equally good equilibria.

    Returns None if there is no such thing at this answer.
    """
    binding = np.flatnonzero(answer.excess > -AGREEMENT).tolist()
    rows = undetermined_limits(answer, [*binding, OBJECTIVE])
    if not rows:
        return None
    if rows[0] == OBJECTIVE:
        return "the value of the edited objective"
    return f"the flow on {answer.problem.upper.describe(rows[0])}"


def _exceeding(sides: dict[str, _Side], bound: float) -> str | None:
    """Return the name of a method whose verified capacity exceeds an upper bound, if any does."""
    most = bound * (1 + _REAL_GAIN)
    return next((name for name, side in sides.items() if side.result.capacity > most), None)


def _beating_scip(sides: dict[str, _Side]) -> str | None:
    """Return the name of a method whose verified point beats SCIP's bound, if there is one."""
    bound = sides["mpec"].search.bound if "mpec" in sides else None
    if bound is None:
        return None
    for name, side in sides.items():
        if side.best.objective - bound > _REAL_GAIN * side.best.objective_scale:
            return name
    return None


def _without_bound(side: _Side) -> _Side:
    """Return a global solver's run with its refuted bound removed, and marked as stalled."""
    withheld = dict.fromkeys(("objective_bound", "upper_bound", "optimality_gap"))
    summary = side.result.summary | withheld | {"status": "stalled"}
    return replace(side, result=replace(side.result, summary=summary))


def _restart(side: _Side, start: Trial, confined: bool) -> Trial | None:
    problem = side.search.problem
    if confined:
        upper, reach = problem.upper, _NEIGHBOURHOOD * problem.upper.scale
        names = [upper.program.variables[k].name for k in upper.decisions]
        low = np.maximum(upper.low, start.decision - reach)
        high = np.minimum(upper.high, start.decision + reach)
        problem = problem.amended(Amendment(partial(_confine, names, low.tolist(), high.tolist())))
    with problem.control.timed():
        search = local_search(
            problem.evaluate(problem.upper.clipped(start.decision)),
            problem.plan.for_local_climb(),
            keep_start=False,
        )
        problem.control.check()
    return search.best or (start if search.status == "converged" else None)


def _confine(names: list[str], low: list[float], high: list[float], upper: UpperModel) -> None:
    for name, *bounds in zip(names, low, high, strict=True):
        upper.model.find_component(name).bounds = tuple(bounds)


def _difference(first: Trial, second: Trial) -> float:
    """As a share of the capacity, or of an edited objective's size without its constant."""
    trips = max(first.equilibrium.total_trips, second.equilibrium.total_trips)
    size = first.objective_scale if first.problem.upper.edited_objective else trips
    return abs(first.objective - second.objective) / (size or 1.0)


def _beats(first: Trial, second: Trial) -> bool:
    return first.objective > second.objective and _difference(first, second) > AGREEMENT


def _row(name: str, run: Result) -> dict[str, Any]:
    compared = {key: run.summary[key] for key in _COMPARED}
    return {"name": name, **compared, **objective_cells(run), **binding_cells(run)}
