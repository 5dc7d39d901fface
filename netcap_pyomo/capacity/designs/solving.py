"""The optimum of one design, warm from that of another, here or on a worker."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.checks.fixed_demand import Overload, overload_by_fixed_demand
from netcap_pyomo.capacity.designs.space import Design, open_design, within_rules
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab.trust_region import Sab
from netcap_pyomo.capacity.search import Iteration, Search
from netcap_pyomo.capacity.start import inside
from netcap_pyomo.errors import OverloadedError, SolverError, StoppedError
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.io.projects import Project
from netcap_pyomo.parallel import JobContext

_RADIUS, _CLOSE = 0.3, 1e-5
"""To rank a design, a climb may end when it promises less than the second, as a share."""


class Outcome(NamedTuple):
    """A design's best point, or if its `excess` is above 0 the one that broke its limits least."""

    objective: float
    capacity: float
    excess: float
    decisions: dict[str, float]
    warm: Any
    """Its equilibrium without the parts that every worker has, if today's lower level solved it."""
    ending: tuple[str, str, bool]
    history: list[Iteration]
    overload: Overload | None = None
    """What today's trips alone would overload. That rules the design out, and sets `excess`."""

    @classmethod
    def of(cls, search: Search, today: Bilevel) -> "Outcome":
        at = search.best or search.closest
        assert at is not None
        found: Any = at.equilibrium
        paths = found.paths if isinstance(found.paths, PathSet) else None
        warm = replace(found, system=None, paths=paths) if at.problem.lower is today.lower else None
        excess, named = (
            0.0 if search.best else abs(at.max_excess),
            at.problem.upper.named(at.decision),
        )
        ending = search.status, search.reason, search.is_exact
        outcome = cls(at.objective, found.total_trips, excess, named, warm, ending, search.history)
        with at.problem.control.finishing():
            overload = overload_by_fixed_demand(at) if search.best else None
        if overload:
            return outcome._replace(excess=overload.utilization - 1, overload=overload)
        return outcome

    @property
    def is_stopped(self) -> bool:
        return self.ending[0] == "stopped"

    def trial(self, problem: Bilevel, today: Bilevel) -> Trial:
        """Return its decisions as a point of that problem, as nearly as the rules allow."""
        upper, lower = problem.upper, problem.lower
        if (decision := within_rules(upper, upper.decide(named=self.decisions))) is None:
            raise OverloadedError("No decisions meet the rules of the model files.")
        near = None
        if self.warm and lower is today.lower:
            near = Trial(problem, decision, replace(self.warm, system=lower.statement.system))
        return Search(problem).evaluate(decision, near)


class DesignJob(NamedTuple):
    """A design to solve, with the outcome of a similar design as its warm start."""

    design: Design
    projects: Sequence[Project]
    near: Outcome
    is_thorough: bool


def solve_design(job: DesignJob, context: JobContext) -> Outcome:
    """One climb ranks a design. A thorough search also tries the escapes, and checks its end."""
    design, projects, near, is_thorough = job
    today: Bilevel = context.shared
    problem = open_design(today, projects, design)
    with problem.control.quietly():
        search = _climb(near.trial(problem, today), is_thorough)
        if not search.best and search.status != "stopped" and not problem.upper.is_settled:
            afresh = near._replace(decisions={}).trial(problem, today)
            search = _climb(afresh, is_thorough)
    return Outcome.of(search, today)


def _climb(start: Trial, is_thorough: bool) -> Search:
    search = Search(start.problem)
    if not start.problem.upper.is_settled:
        start = inside(start)
        if is_thorough:
            return local_search(start, _RADIUS, escape=True)
    elif not start.is_defined:
        raise SolverError("The objective or a limit has no value or no slope there.")
    search.record(search.offer(start), start, accepted=True)
    try:
        if start.problem.upper.is_settled:
            return search.end("converged")
        rough = start.problem.profile.sab.model_copy(update={"tolerance": _CLOSE})
        return Sab(search, start, _RADIUS, lands=False).run(rough)
    except StoppedError as stop:
        return search.end("stopped", str(stop))
