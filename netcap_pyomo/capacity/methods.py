"""One local search by the profile's method."""

from netcap_pyomo.capacity.bilevel import HUGE, Trial
from netcap_pyomo.capacity.checks.optimality import find_ascent
from netcap_pyomo.capacity.checks.slope_check import slopes_doubt
from netcap_pyomo.capacity.method_file import run_method_file
from netcap_pyomo.capacity.sab.edges import try_edges
from netcap_pyomo.capacity.sab.escape import try_escapes
from netcap_pyomo.capacity.sab.fixed_step import run_fixed_step
from netcap_pyomo.capacity.sab.radius import FIRST_RADIUS, NARROW_RADIUS
from netcap_pyomo.capacity.sab.trust_region import Sab
from netcap_pyomo.capacity.search import CITY, Search
from netcap_pyomo.errors import SolverError, SolverSetupError, StoppedError

_RETRIES, _POLISHING_STEPS = 5, 40


def local_search(
    start: Trial,
    radius: float = FIRST_RADIUS,
    keep_start: bool = True,
    escape: bool = False,
    edges: bool = False,
) -> Search:
    """A radius of `NARROW_RADIUS` or less asks either method to stay near the start.

    Without `keep_start`, the start itself does not count as an answer, and for a method file it
    never does. With `escape`, SAB goes on to try for a better optimum, and SCIP for the best.
    Where the loads are smooth that includes the `edges`, but on a city only if they are asked for.
    """
    problem = start.problem
    search = Search(problem)
    if keep_start and not problem.profile.file:
        search.offer(start)
    search.record(start, start, accepted=True)
    try:
        if problem.profile.file:
            run_method_file(search, start)
        else:
            _climb(search, start, radius, escape)
            _confirm(search)
        if problem.profile.method == "sab" and problem.profile.sab.step == "adaptive":
            _go_on(search, escape, edges)
        if search.status == "converged" and search.best and (doubt := slopes_doubt(search.best)):
            problem.control.notice(doubt)
            search.end("stalled")
    except StoppedError as stop:
        return search.end("stopped", str(stop))
    except SolverError as error:
        if search.best in (None, start) or isinstance(error, SolverSetupError):
            raise
        problem.control.notice(f"The search ended early, and its best point is kept. {error}")
        return search.end("stalled")
    return search


def _go_on(search: Search, escape: bool, edges: bool) -> None:
    problem, local, jumps = search.problem, search.best, search.problem.profile.sab.escapes
    if escape:
        try_escapes(search)
        edges = edges or (problem.size <= CITY if jumps is None else jumps > 0)
    if edges and problem.is_smooth:
        try_edges(search)
    if search.best is not local:
        _confirm(search)
    is_rough = problem.size <= HUGE and not (problem.is_smooth and search.is_exact)
    if escape and search.status == "converged" and search.best and is_rough:
        polish(search, search.best).end("converged")


def _climb(search: Search, start: Trial, radius: float, escape: bool = False) -> None:
    profile = search.problem.profile
    if profile.method == "mpec" and profile.mpec.form == "global" and escape:
        with search.problem.control.phase("load"):
            from netcap_pyomo.capacity.mpec.scip import run_scip
        run_scip(search, start)
    elif profile.method == "mpec":
        with search.problem.control.phase("load"):
            from netcap_pyomo.capacity.mpec.rounds import run_mpec
        run_mpec(search, start, local=radius <= NARROW_RADIUS)
    elif profile.sab.step == "fixed":
        run_fixed_step(search, start)
    else:
        Sab(search, start, radius).run()


def polish(
    search: Search, start: Trial, radius: float = NARROW_RADIUS, tolerance: float = 0.0
) -> Search:
    """Find the last digits, where a few steps reach them: the gains of bottlenecks depend on them.

    Each climb starts without the cuts of the last, which can hide a small way up. Smooth loads have
    no cuts. A `tolerance` takes the place of a smaller `sab.tolerance`.
    """
    own = search.problem.profile.sab
    least = dict.fromkeys(("min_gain", "tolerance"), max(own.tolerance, tolerance))
    fine = own.model_copy(update={**least, "max_iterations": _POLISHING_STEPS})
    for _ in range(_RETRIES):
        best = Sab(search, start, radius, lands=False).run(fine).best
        if not (best and search.is_exact) or search.problem.is_smooth:
            break
        gained = (best.objective - start.objective) / best.objective_scale
        if start.is_feasible and gained < max(tolerance, 1e-7):
            break
        start, radius = best, NARROW_RADIUS
    return search


def _confirm(search: Search) -> None:
    """No method says "converged" on its own word. It goes on from any way up that is found."""
    for retries in range(_RETRIES, -1, -1):
        if search.status != "converged":
            return
        if (best := search.best) is None or (found := find_ascent(search, best)) is None:
            search.end("converged" if best else "stalled")
            return
        if retries:
            is_sab = search.problem.profile.method == "sab"
            _climb(search, found[0], found[1] if is_sab else NARROW_RADIUS)
        if not retries or search.best is best:
            search.end("stalled")
