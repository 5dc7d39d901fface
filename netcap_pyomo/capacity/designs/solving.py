"""Optimise the continuous decisions once the integers and projects, a *design*, are fixed.

Each search starts from the optimum of a similar design.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.checks.fixed_demand import Overload, overload_by_fixed_demand
from netcap_pyomo.capacity.designs.space import Design, open_design, within_rules
from netcap_pyomo.capacity.methods import local_search
from netcap_pyomo.capacity.sab.trust_region import climb
from netcap_pyomo.capacity.search import Iteration, Search
from netcap_pyomo.capacity.start import inside
from netcap_pyomo.errors import OverloadedError, SolverError, StoppedError
from netcap_pyomo.formulation.paths import PathSet
from netcap_pyomo.io.projects import Project
from netcap_pyomo.parallel import JobContext


class Outcome(NamedTuple):
    """The result of one design's search, in a form that can be sent between workers.

    It describes the best feasible point, or else the point that broke its limits least. `excess` is
    0 for a usable design. Otherwise it is the largest relative violation of a limit: at that point,
    or by today's trips alone if `overload` is set.
    """

    objective: float
    capacity: float
    excess: float
    decisions: dict[str, float]
    warm: Any
    """The equilibrium, less what every worker has. None unless today's lower level solved it."""
    ending: tuple[str, str, bool]
    """The search's status, its reason, and whether its last digits were found."""
    history: list[Iteration]
    overload: Overload | None = None
    """What today's trips alone would overload. That rules the design out, and sets `excess`."""

    @classmethod
    def of(cls, search: Search, today: Bilevel) -> "Outcome":
        """Summarise a design's search by its best point, or by the least infeasible if it has none.

        A feasible design is also checked with today's trips alone, and counts as infeasible if they
        overload it. The equilibrium is kept as a warm start only if the design shares the lower
        level of `today`, the problem with nothing built.
        """
        at = search.best or search.closest
        assert at is not None
        overload = None
        excess = abs(at.max_excess)
        if search.best:
            with at.problem.control.finishing():
                overload = overload_by_fixed_demand(at)
            excess = overload.utilization - 1 if overload else 0.0
        return cls(
            objective=at.objective,
            capacity=at.total_trips,
            excess=excess,
            decisions=at.problem.upper.named(at.decision),
            warm=_portable(at.equilibrium) if at.problem.lower is today.lower else None,
            ending=(search.status, search.reason, search.is_exact),
            history=search.history,
            overload=overload,
        )

    @property
    def is_stopped(self) -> bool:
        """Whether the search was cut short."""
        return self.ending[0] == "stopped"

    def trial(self, problem: Bilevel, today: Bilevel) -> Trial:
        """Evaluate this outcome's decisions in `problem`, moved just enough for its linear rules.

        The stored equilibrium is the warm start if `problem` shares the lower level of `today`, the
        problem with nothing built. Raises OverloadedError if no decisions meet the rules.
        """
        upper = problem.upper
        decision = within_rules(upper, upper.decide(named=self.decisions))
        if decision is None:
            raise OverloadedError("No decisions meet the rules of the model files.")
        near = None
        if self.warm and problem.lower is today.lower:
            equilibrium = replace(self.warm, system=problem.lower.statement.system)
            near = Trial(problem, decision, equilibrium)
        return Search(problem).evaluate(decision, near)


def _portable(equilibrium: Any) -> Any:
    """Return a copy of an equilibrium that is cheap to send to another process.

    It lacks the flow system and any logit routes, which every worker has already.
    """
    paths = equilibrium.paths if isinstance(equilibrium.paths, PathSet) else None
    return replace(equilibrium, system=None, paths=paths)


class DesignJob(NamedTuple):
    """A worker's task: optimise one design, starting from `near`, the outcome of a similar one.

    `projects` are all the candidates, built or not. `is_thorough` asks for a full search with basin
    hopping, in place of one rough run of SAB.
    """

    design: Design
    projects: Sequence[Project]
    near: Outcome
    is_thorough: bool


def solve_design(job: DesignJob, context: JobContext) -> Outcome:
    """Optimise the continuous decisions, with the job's integers fixed and its projects built.

    It takes one rough run of SAB, or a full search if the job is thorough. If the warm start leads
    to no feasible point, it tries again from the model's initial decisions. `context.shared` is the
    problem with nothing built.
    """
    today: Bilevel = context.shared
    problem = open_design(today, job.projects, job.design)
    with problem.control.quietly():
        search = _search(job.near.trial(problem, today), job.is_thorough)
        if not search.best and search.status != "stopped" and not problem.upper.is_settled:
            afresh = job.near._replace(decisions={}).trial(problem, today)
            search = _search(afresh, job.is_thorough)
    return Outcome.of(search, today)


def _search(start: Trial, is_thorough: bool) -> Search:
    """Optimise the continuous decisions from `start`, and return the search.

    It takes one rough run of SAB, or if `is_thorough` a checked search with basin hopping. If no
    decision is free to move, the start is the answer, or SolverError is raised if it is undefined.
    """
    problem = start.problem
    plan = problem.plan
    if problem.upper.is_settled:
        if not start.is_defined:
            raise SolverError("The objective or a limit has no value or no slope there.")
        return _begun_at(start).end("converged")
    start = inside(start)
    if is_thorough:
        return local_search(start, plan.with_radius(plan.design_radius), thorough=True)
    search = _begun_at(start)
    try:
        climb(search, start, plan.for_ranking_design())
    except StoppedError as stop:
        search.end("stopped", str(stop))
    return search


def _begun_at(start: Trial) -> Search:
    """Return a new search that has the start as its first point."""
    search = Search(start.problem)
    search.record(search.offer(start), start, accepted=True)
    return search
