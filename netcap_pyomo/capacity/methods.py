"""One local search by the profile's method."""

from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.sab.escape import try_escapes
from netcap_pyomo.capacity.sab.fixed_step import run_fixed_step
from netcap_pyomo.capacity.sab.trust_region import FIRST_RADIUS, NARROW_CHECK, Sab
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import SolverError, StoppedError


def local_search(
    start: Trial, radius: float = FIRST_RADIUS, keep_start: bool = True, escape: bool = False
) -> Search:
    """A radius of `NARROW_CHECK` or less asks either method to stay near the start.

    Without `keep_start`, the start itself does not count as an answer. With `escape`, SAB goes on
    to try for a better optimum.
    """
    problem = start.problem
    search = Search(problem)
    if keep_start:
        search.offer(start)
    search.record(start, start, accepted=True)
    try:
        if problem.profile.method == "mpec":
            with problem.control.phase("load"):
                from netcap_pyomo.capacity.mpec.rounds import run_mpec
            return run_mpec(search, start, local=radius <= NARROW_CHECK)
        if problem.profile.sab.step == "fixed":
            return run_fixed_step(search, start)
        Sab(search, start, radius).run()
        return try_escapes(search) if escape else search
    except StoppedError as stop:
        return search.end("stopped", str(stop))
    except SolverError as error:
        if search.best in (None, start):
            raise
        problem.control.notice(f"The search ended early, and its best point is kept. {error}")
        return search.end("stalled")
