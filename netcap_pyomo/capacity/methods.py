"""Run one local search by the profile's method: SAB, the MPEC, or a user's method file."""

from functools import partial

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.checks.optimality import find_ascent
from netcap_pyomo.capacity.checks.slope_check import slopes_doubt
from netcap_pyomo.capacity.marginal_cost import marginal_cost_policy
from netcap_pyomo.capacity.method_file import run_method_file
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.basin_hopping import Suggestions, hop
from netcap_pyomo.capacity.sab.edges import follow_edges
from netcap_pyomo.capacity.sab.fixed_step import climb_by_fixed_steps
from netcap_pyomo.capacity.sab.polishing import polish
from netcap_pyomo.capacity.sab.trust_region import climb
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import SolverError, SolverSetupError, StoppedError


def local_search(
    start: Trial,
    plan: SearchPlan | None = None,
    *,
    keep_start: bool = True,
    thorough: bool = False,
    one_of_several: bool = False,
) -> Search:
    """Search for a local optimum from one start, check it, and return the search.

    The `plan` of radii and budgets is the problem's own by default. With its local radius or less,
    a built-in method stays near the start. Without `keep_start` the start itself does not count as
    an answer, and for a method file it never does.

    A `thorough` search goes on from its first optimum: SAB by basin hopping, trying neighbouring
    vertices and polishing, and SCIP to the global optimum. SAB also tries those vertices if this is
    `one_of_several` starts. The time limit gives the status "stopped", and no error.
    """
    problem = start.problem
    plan = plan or problem.plan
    search = Search(problem)
    if keep_start and not problem.profile.file:
        search.offer(start)
    search.record(start, start, accepted=True)
    try:
        if problem.profile.file:
            run_method_file(search, start)
        else:
            _run_method(search, start, plan, thorough)
            _confirm(search)
        if problem.profile.is_trust_region_sab:
            _improve(search, thorough, one_of_several)
        _check_slopes(search)
    except StoppedError as stop:
        return search.end("stopped", str(stop))
    except SolverError as error:
        if search.best in (None, start) or isinstance(error, SolverSetupError):
            raise
        problem.control.notice(f"The search ended early, and its best point is kept. {error}")
        return search.end("stalled")
    return search


def _run_method(search: Search, start: Trial, plan: SearchPlan, thorough: bool = False) -> None:
    """Run the profile's built-in method, SAB or the MPEC, once from `start`, recording in `search`.

    If the profile asks for SCIP's global search, only a `thorough` run gets it. Others solve the
    MPEC locally.
    """
    profile = search.problem.profile
    control = search.problem.control
    if profile.method == "mpec" and profile.mpec.form == "global" and thorough:
        with control.phase("load"):
            from netcap_pyomo.capacity.mpec.scip import run_scip
        run_scip(search, start)
    elif profile.method == "mpec":
        with control.phase("load"):
            from netcap_pyomo.capacity.mpec.rounds import run_mpec
        run_mpec(search, start, local=plan.radius <= plan.local_radius)
    elif plan.step == "fixed":
        climb_by_fixed_steps(search, start, plan)
    else:
        climb(search, start, plan)


def _confirm(search: Search) -> None:
    """Keep the status "converged" only if an independent check finds no better point nearby.

    The method is run again from each better point that the check finds. The status becomes
    "stalled" if the method gains nothing from there, or if the plan's restarts run out.
    """
    plan = search.problem.plan
    for restarts_left in range(plan.max_restarts, -1, -1):
        if search.status != "converged":
            return
        best = search.best
        ascent = find_ascent(search, best) if best else None
        if ascent is None:
            search.end("converged" if best else "stalled")
            return
        if restarts_left:
            is_sab = search.problem.profile.method == "sab"
            radius = ascent.radius if is_sab else plan.local_radius
            _run_method(search, ascent.point, plan.with_radius(radius))
        if not restarts_left or search.best is best:
            search.end("stalled")


def _improve(search: Search, thorough: bool, one_of_several: bool) -> None:
    """Try to improve on SAB's first local optimum in `search`, as far as the plan allows.

    A `thorough` search gets basin hopping, perhaps a look at neighbouring vertices, and a final
    polish. One that is `one_of_several` starts gets the look at vertices. A new optimum is checked.
    """
    plan = search.problem.plan
    first_optimum = search.best
    if thorough:
        hop(search, plan, Suggestions(_relaxed_decision, partial(marginal_cost_policy, search)))
    if plan.devices.edges and (one_of_several or (thorough and plan.edges_in_one_start)):
        follow_edges(search, plan)
    if search.best is not first_optimum:
        _confirm(search)
    has_last_digits = plan.is_smooth and search.is_exact
    needs_polishing = thorough and plan.devices.polishing and not has_last_digits
    if needs_polishing and search.status == "converged" and search.best:
        polish(search, search.best, plan.for_local_climb())
        search.end("converged")


def _relaxed_decision(best: Trial) -> Floats:
    """Return the decisions at the optimum of the linear relaxation that bounds the capacity.

    Only the productions differ from `best`, and not even those if the relaxation is of no help.
    """
    from netcap_pyomo.capacity.bound.first import relaxed_decision  # Few runs need this import.

    return relaxed_decision(best)


def _check_slopes(search: Search) -> None:
    """Turn "converged" into "stalled" if finite differences contradict the Jacobians.

    It does so too if they cannot be checked near the best point, and gives a notice either way.
    """
    if search.status != "converged" or search.best is None:
        return
    if doubt := slopes_doubt(search.best):
        search.problem.control.notice(doubt)
        search.end("stalled")
