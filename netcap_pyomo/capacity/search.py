"""What any search for the capacity keeps track of, and hands back."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.equilibrium.state import UndefinedError
from netcap_pyomo.errors import SolverError, SolverSetupError

CITY, _CITY_SLOPE_ERROR = 100_000, 2e-3
"""Above this many origins × links, a search with smooth loads lets its slopes be off by this share.

They then cost a quarter as much, and the optimum moves by about the square of that share."""


class Iteration(NamedTuple):
    iteration: int
    capacity: float
    peak_utilization: float
    step: float
    """The largest change in a production."""
    accepted: bool
    seconds: float
    upper_objective: float


def in_words(trial: Trial) -> str:
    """Its trips, or the value of an edited objective."""
    return trial.problem.upper.in_words(trial.objective, trial.equilibrium.total_trips)


@dataclass(eq=False)
class Search:
    """The best feasible point seen, whatever led to it, and a record of the iterations."""

    problem: Bilevel
    best: Trial | None = None
    closest: Trial | None = None
    """The point that broke its limits least."""
    status: str = "stopped"
    reason: str = ""
    is_exact: bool = True
    """False if the climb to the best point ended with a little still to be gained."""
    failures: int = 0
    """Trial points at which the lower level could not be solved."""
    failure: SolverError | None = None
    """The cause of the last one."""
    history: list[Iteration] = field(default_factory=list)
    bound: float | None = None
    """On the objective, from a global solver. It is infinite if that found none."""

    def offer(self, trial: Trial) -> Trial:
        better = self.best is None or trial.objective > self.best.objective
        if trial.is_feasible and better and trial.is_defined:
            if trial.inexactness:
                return self.offer(self.evaluate(trial.decision, trial))
            self.best = trial
        if self.closest is None or trial.max_excess < self.closest.max_excess:
            self.closest = trial
        return trial

    def evaluate(self, decision: Floats, near: Trial | None, inexactness: float = 0.0) -> Trial:
        """Evaluate a decision, with slopes as close as a search needs them."""
        is_city = self.problem.is_smooth and self.problem.size > CITY
        return self.problem.evaluate(decision, near, inexactness, _CITY_SLOPE_ERROR * is_city)

    def attempt(
        self, decision: Floats, near: Trial | None, inexactness: float = 0.0
    ) -> Trial | None:
        """Evaluate the nearest decision within the bounds; None if a level is undefined there."""
        try:
            decision = self.problem.upper.clipped(decision)
            trial = self.offer(self.evaluate(decision, near, inexactness))
        except SolverSetupError:
            raise
        except SolverError as error:
            control = self.problem.control
            control.counts["failed_trials"] += 1
            self.failures, self.failure = self.failures + 1, error
            if control.counts["failed_trials"] == 1 and not isinstance(error, UndefinedError):
                control.notice(f"A trial point was rejected, and more may be. {error}")
            return None
        return trial if trial.is_defined else None

    def record(self, trial: Trial, before: Trial, accepted: bool) -> None:
        control = self.problem.control
        now, then = trial.equilibrium, before.equilibrium
        step = float(np.abs(now.inputs.production - then.inputs.production).max())
        peak, number, seconds = trial.peak_utilization, len(self.history), control.solving_seconds
        value = self.problem.upper.stated(trial.objective)
        self.history.append(
            Iteration(number, now.total_trips, peak, step, accepted, seconds, value)
        )
        best = f"the best has {in_words(self.best)}" if self.best else "none is feasible yet"
        control.report(f"iteration {number}: {best}, trial at {peak:.2%} of a limit")

    def end(self, status: str, reason: str = "") -> "Search":
        self.status, self.reason = status, reason
        return self
