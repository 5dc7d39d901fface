"""The state that every search method shares: the best feasible point, a status, and a log."""

from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.interface import Point, Problem
from netcap_pyomo.equilibrium.state import UndefinedError
from netcap_pyomo.errors import SolverError, SolverSetupError

ProblemT_co = TypeVar("ProblemT_co", bound=Problem, covariant=True)
PointT = TypeVar("PointT", bound=Point)


class Iteration(NamedTuple):
    """One trial point of a search, as a row of the table of iterations."""

    iteration: int
    capacity: float
    peak_utilization: float
    step: float
    """The largest change in a production."""
    accepted: bool
    seconds: float
    upper_objective: float


def in_words(point: Point) -> str:
    """Describe a point for a message: by its trips, or by its objective if that is a user's own."""
    return point.problem.upper.in_words(point.objective, point.total_trips)


@dataclass(eq=False)
class SearchState(Generic[ProblemT_co, PointT]):
    """The best feasible point that a search has seen, how the search ended, and its iterations.

    Methods evaluate points through `attempt`, so the best one is kept whatever led to it, and a
    search that is interrupted still has an answer.
    """

    problem: ProblemT_co
    best: PointT | None = None
    closest: PointT | None = None
    """The point that broke its limits least."""
    status: str = "stopped"
    reason: str = ""
    is_exact: bool = True
    """False if the climb to the best point ended with a little still to be gained."""
    failures: int = 0
    """The number of trial points at which the lower level could not be solved."""
    failure: SolverError | None = None
    """The cause of the last such failure."""
    history: list[Iteration] = field(default_factory=list)
    bound: float | None = None
    """An upper bound on the objective from a global solver. It is infinite if that found none."""

    def offer(self, point: PointT) -> PointT:
        """Keep a point as `best` if it is the best feasible, and as `closest` if least infeasible.

        Returns the point. If it would be the best but its equilibrium is inexact, it is first
        solved again at full precision, and that one is offered and returned.
        """
        is_better = self.best is None or point.objective > self.best.objective
        if point.is_feasible and is_better and point.is_defined:
            if point.inexactness:
                return self.offer(self.evaluate(point.decision, point))
            self.best = point
        if self.closest is None or point.max_excess < self.closest.max_excess:
            self.closest = point
        return point

    def evaluate(self, decision: Floats, near: PointT | None, inexactness: float = 0.0) -> PointT:
        """Solve the equilibrium at decisions, and return the point without keeping it as `best`.

        `near` is the warm start. Values may be off by the share `inexactness`, and slopes also by
        what the plan allows.
        """
        plan = self.problem.plan
        slope_error = plan.slope_error if plan.devices.inexact_slopes else 0.0
        return cast(PointT, self.problem.evaluate(decision, near, inexactness, slope_error))

    def attempt(
        self, decision: Floats, near: PointT | None, inexactness: float = 0.0
    ) -> PointT | None:
        """Evaluate decisions, clipped to their bounds, and keep the point if it is the best so far.

        `near` is the warm start, and values may be off by the share `inexactness`. Returns the
        point, or None if either level is undefined there or the lower level cannot be solved. Such
        a failure to solve is counted in `failures`.
        """
        try:
            decision = self.problem.upper.clipped(decision)
            point = self.offer(self.evaluate(decision, near, inexactness))
        except SolverSetupError:
            raise
        except SolverError as error:
            self._count_failure(error)
            return None
        return point if point.is_defined else None

    def record(self, point: PointT, before: PointT, accepted: bool) -> None:
        """Add the step from `before` to `point` to the table of iterations, and show progress."""
        control = self.problem.control
        row = Iteration(
            iteration=len(self.history),
            capacity=point.total_trips,
            peak_utilization=point.peak_utilization,
            step=float(np.abs(point.productions - before.productions).max()),
            accepted=accepted,
            seconds=control.solving_seconds,
            upper_objective=self.problem.upper.stated(point.objective),
        )
        self.history.append(row)
        best = f"the best has {in_words(self.best)}" if self.best else "none is feasible yet"
        control.report(
            f"iteration {row.iteration}: {best}, trial at {row.peak_utilization:.2%} of a limit"
        )

    def end(self, status: str, reason: str = "") -> Self:
        """Set the status with which the search ends, and return the search."""
        self.status = status
        self.reason = reason
        return self

    def _count_failure(self, error: SolverError) -> None:
        """Count a trial point whose equilibrium could not be solved, and keep its error.

        The first in a run gets a notice, unless the model was merely undefined there.
        """
        control = self.problem.control
        control.counts["failed_trials"] += 1
        self.failures += 1
        self.failure = error
        if control.counts["failed_trials"] == 1 and not isinstance(error, UndefinedError):
            control.notice(f"A trial point was rejected, and more may be. {error}")


Search = SearchState[Bilevel, Trial]
"""A search as a run sees it, with the equilibrium behind each point."""
AnySearch = SearchState[Problem, Any]
"""A search as SAB sees it, through the protocols of interface.py alone."""
