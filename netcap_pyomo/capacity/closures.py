"""Tries opening and closing the facilities whose decided size may be 0.

A link of tiny capacity that is quick when empty is always overloaded, while a closed one is not,
and a closed link has no slopes that would show the gain from opening it. So no gradient method
leads from one to the other, and this local search over the open and the closed tries each change in
turn.
"""

import numpy as np

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.designs.space import within_rules
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.capacity.start import inside
from netcap_pyomo.errors import ModelError, SolverError, SolverSetupError, StoppedError
from netcap_pyomo.tables.findings import listing

_LEAST_GAIN = 1e-6
"""A change is kept if it gains more than this share of the objective's scale."""


def try_closures(search: Search) -> None:
    """Improve a finished SAB search by opening or closing one facility after another.

    The links, turns and car parks tried are those whose size is a continuous decision that may be
    0, up to the plan's `max_closures`. Each change gets a local search, and is kept in `search` if
    it gains. Nothing is done for another method, or for a search that was stopped.
    """
    problem = search.problem
    upper = problem.upper
    most = problem.plan.max_closures
    at = search.best or search.closest
    low, high = upper.implied_bounds()
    closable = np.flatnonzero(upper.closes(low) & ~upper.closes(high))
    is_sab = problem.profile.method == "sab" and not problem.profile.file
    if at is None or not (most and len(closable) and is_sab) or search.status == "stopped":
        return
    # The sizes that the search has brought nearest to 0 come first.
    closable = closable[np.argsort((at.decision / upper.scale)[closable], kind="stable")]
    if len(closable) > most:
        problem.control.notice(
            f"Opening or closing was tried for only {most} of the sizes that may be 0, and "
            f"not for {listing([upper.names[k] for k in closable[most:]])}."
        )
    for changed in closable[:most].tolist():
        decision = at.decision.copy()
        was_closed = upper.closes(decision)[changed]
        decision[changed] = min(upper.scale[changed], high[changed]) if was_closed else 0.0
        problem.control.report(f"trying {upper.names[changed]} at {decision[changed]:g}")
        closed = {upper.names[k]: 0.0 for k in closable[upper.closes(decision)[closable]]}
        try:
            other = _search_with(problem, closed, upper.named(decision))
        except StoppedError as stop:
            search.end("stopped", str(stop))
            return
        if other and other.best and _beats(other.best, search.best):
            found = other.best
            at = search.offer(Trial(problem, found.decision, found.equilibrium))
            search.record(at, at, accepted=True)
            search.end(other.status, other.reason)
            search.is_exact = other.is_exact


def _search_with(
    problem: Bilevel, closed: dict[str, float], start: dict[str, float]
) -> Search | None:
    """Run a local search from the decisions `start`, with the sizes in `closed` fixed at 0.

    Both map names of decisions to values. Returns None if no decisions then meet the linear rules,
    or if the model cannot be built or solved, as when trips are left without a route.
    """
    problem.control.check()
    try:
        pinned = problem.pinned({**problem.upper.design, **closed})
        decision = within_rules(pinned.upper, pinned.upper.decide(named=start))
        if decision is None:
            return None
        with problem.control.quietly():
            return local_search(inside(pinned.evaluate(decision)))
    except SolverSetupError:
        raise
    except (ModelError, SolverError):
        return None


def _beats(trial: Trial, best: Trial | None) -> bool:
    """Tell whether a trial's objective is clearly above that of `best`. It is if `best` is None."""
    return best is None or trial.objective > best.objective + _LEAST_GAIN * best.objective_scale
