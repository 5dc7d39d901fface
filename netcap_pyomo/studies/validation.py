"""Cross-checks a capacity by independent means: the `validate` command.

SAB and the MPEC each search for the capacity, and a true equilibrium verifies each answer. Finite
differences check SAB's Jacobians, and a linear relaxation gives an upper bound and one more start.
This module runs those checks, and verdict.py judges what they find.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.bound import first
from netcap_pyomo.capacity.checks import slope_check
from netcap_pyomo.capacity.search import Search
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
from netcap_pyomo.profiles import load_profile
from netcap_pyomo.results import Result
from netcap_pyomo.results.result import by_column
from netcap_pyomo.runs.certification import search_from_decision
from netcap_pyomo.runs.conclusion import conclude
from netcap_pyomo.runs.limits import saved_case
from netcap_pyomo.runs.network_capacity import Starts, open_problem, search_from
from netcap_pyomo.runs.setup import CaseSource, Setup, SolverSource
from netcap_pyomo.studies.collection import binding_cells, objective_cells
from netcap_pyomo.studies.verdict import (
    METHODS,
    MethodRun,
    Runs,
    Verdict,
    is_better,
    judge,
    refute_bound,
    refute_scip,
    relative_difference,
    with_relaxation,
)

_SAB_SHARE = 1 / 3
"""The share of the time limit that SAB's search may take."""
_LAST_STEP_SHARE = 0.05
"""The share of the time limit that is kept for the step under way when a check is stopped."""
_COMPARED = (
    *("status", "capacity", "peak_utilization", "relative_gap", "logit_residual"),
    *("iterations", "seconds"),
)


@dataclass
class _Evidence:
    """What the checks of a validation have found so far, which is reported even if it stops."""

    runs: Runs
    jacobian_error: float | None = None
    upper_bound: float | None = None
    restarts: dict[str, float | None] = field(default_factory=dict)


def validate(
    case: CaseSource,
    *,
    solver: SolverSource = None,
    mpec_solver: SolverSource = "mpec-ipopt",
    model: ModelSource = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """Solve a case by both SAB and the MPEC, check the Jacobians, and give a verdict on the answer.

    `solver` is SAB's profile and `mpec_solver` the MPEC's. Only the verdict "agree" is a pass;
    docs/validation.md lists the others. `time_limit` is in seconds, for all checks together.
    """
    setup = Setup.of(case, solver, model).noting(mpec_solver)
    without_start = replace(setup.case, start=None, decisions={})
    mpec_setup = replace(setup, case=without_start, profile=load_profile(mpec_solver))
    if setup.profile.method != "sab":
        raise InputError('The solver of `validate` must have method = "sab".')
    if mpec_setup.profile.method != "mpec":
        raise InputError('The MPEC solver of `validate` must have method = "mpec".')

    with Control(time_limit, progress) as control:
        skips_mpec = _announce_omissions(mpec_setup, control)
        sab = _run_method(setup, control, _SAB_SHARE * control.remaining)
        skips_mpec = skips_mpec or _announce_too_many_routes(sab.best, control)
        evidence = _Evidence({"sab": sab})
        was_stopped = False
        try:
            verdict = _run_checks(evidence, setup, None if skips_mpec else mpec_setup, control)
        except StoppedError as stop:
            verdict = Verdict("inconclusive", f"The validation was stopped early ({stop}).")
            was_stopped = True
        except SolverSetupError:
            raise
        except (SolverError, OverloadedError) as failure:
            verdict = Verdict("inconclusive", f"A check gave no answer. {failure}")
            was_stopped = control.interrupted or control.remaining <= 0
        was_stopped |= any(run.search.status == "stopped" for run in evidence.runs.values())
        verdict = _withhold_false_bounds(evidence) or verdict
        verdict = with_relaxation(verdict, evidence.runs, evidence.upper_bound)
        status = "stopped" if was_stopped and verdict.word == "inconclusive" else "done"
        return _result(setup, status, control, verdict, evidence)


def _announce_omissions(mpec: Setup, control: Control) -> bool:
    """Give a notice for each check that the case is too large for; tell whether the MPEC is one."""
    pairs = len(mpec.case.demand.trips)
    most = mpec.profile.lower.max_pairs
    if pairs > most:
        control.notice(
            f"The MPEC is left out: with {pairs:,} O-D pairs it is too large (lower.max_pairs = "
            f'{most:,} in its profile). So the verdict cannot be "agree".'
        )
    if first.size_of(Commodities.of(mpec.case)) > first.MOST_FOR_FREE_ROUTING:
        control.notice("The upper bound is left out: its LP would be too large.")
    return pairs > most


def _announce_too_many_routes(answer: Trial, control: Control) -> bool:
    """Tell whether a case has too many logit routes for the MPEC, and give a notice if it has."""
    routes = answer.problem.lower.statement.routes.size if answer.problem.is_smooth else 0
    if routes > MOST_LISTED:
        control.notice(f"The MPEC is left out: {routes:,.3g} logit routes are too many to list.")
    return routes > MOST_LISTED


def _run_method(setup: Setup, parent: Control, time_limit: float) -> MethodRun:
    """Find and verify the capacity by a setup's method, with a separate lower level and clock.

    After the search, that clock is extended to the parent's time limit, for the checks that follow.
    """
    control = parent.part(time_limit)
    search, _ = search_from(first_points(open_problem(setup, control, True)), Starts())
    run = MethodRun(search, conclude(setup, search, []))
    control.time_limit = control.seconds + parent.remaining
    return run


def _run_checks(evidence: _Evidence, setup: Setup, mpec: Setup | None, control: Control) -> Verdict:
    """Check SAB's answer by finite differences, the relaxation and the MPEC, and judge the outcome.

    Each finding is added to `evidence` as it is made. The MPEC is skipped if `mpec` is None.
    """
    answer = evidence.runs["sab"].best
    clock = answer.problem.control
    spare = _LAST_STEP_SHARE * control.time_limit if control.time_limit < np.inf else 0.0
    with clock.timed(spare):
        clock.check()
        evidence.jacobian_error = slope_check.jacobian_error(answer)
        evidence.upper_bound, better = _check_by_relaxation(answer)
        if better:
            evidence.runs["relaxation"] = MethodRun(better, conclude(setup, better, []))
        clock.check()
    if mpec:
        evidence.runs["mpec"] = _run_method(mpec, control, control.remaining)
    return judge(evidence.runs, evidence.jacobian_error, evidence.restarts)


def _check_by_relaxation(answer: Trial) -> tuple[float | None, Search | None]:
    """Bound the capacity by the root relaxation, and search for a better point from its optimum.

    Returns the bound, or None if there is none; and that search, or None unless it beats `answer`.
    The bound makes no use of the answer, so it is a check on it.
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
    finite_bound = bound if bound < np.inf else None
    if not np.array_equal(decision, answer.decision):
        search = search_from_decision(answer, decision)
        if search and search.best and is_better(search.best, answer):
            return finite_bound, search
    return finite_bound, None


def _withhold_false_bounds(evidence: _Evidence) -> Verdict | None:
    """Remove from the evidence any upper bound that a verified point beats.

    Returns the verdict that such a bound calls for, or None if there was none.
    """
    on_relaxation = refute_bound(evidence.runs, evidence.upper_bound)
    if on_relaxation:
        evidence.upper_bound = None
    on_scip = refute_scip(evidence.runs)
    if on_scip:
        evidence.runs["mpec"] = evidence.runs["mpec"].without_bound()
    return on_scip or on_relaxation


def _result(
    setup: Setup, status: str, control: Control, verdict: Verdict, evidence: _Evidence
) -> Result:
    """Assemble the result of a validation: its verdict, every run, and one answer's tables.

    That answer is SAB's if the methods agree, and otherwise the best one found.
    """
    runs = evidence.runs
    results = {name: run.result for name, run in runs.items()}
    sab = runs["sab"]
    reported = sab
    if verdict.word != "agree":
        reported = max(runs.values(), key=lambda run: run.best.objective)
    difference = relative_difference(sab.best, runs["mpec"].best) if "mpec" in runs else None
    facts = {
        "verdict": verdict.word,
        "explanation": verdict.explanation,
        "relative_difference": difference,
        "edited_objective": sab.result.edited_objective,
        "jacobian_error": evidence.jacobian_error,
        "upper_bound": evidence.upper_bound,
        "restarts": evidence.restarts,
        **{name: results[name].summary if name in results else None for name in METHODS},
        "decisions": reported.result.summary["decisions"],
        "solver": sab.result.solver,
    }
    comparison = by_column([_comparison_row(name, run) for name, run in results.items()])
    tables = {**reported.result._columns, "comparison": comparison}
    case = saved_case(reported.best)
    plan = reported.best.problem.plan
    result = setup.result("validate", status, control, facts, tables, case, plan)
    return replace(result, runs=results)


def _comparison_row(name: str, run: Result) -> dict[str, Any]:
    """Return one method's row for the table that sets the runs of a validation side by side."""
    compared = {key: run.summary[key] for key in _COMPARED}
    return {"name": name, **compared, **objective_cells(run), **binding_cells(run)}
