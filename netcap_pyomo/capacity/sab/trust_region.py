"""The sensitivity analysis-based algorithm (SAB), with a trust region in place of a fixed step.

The paper's loop is: solve the lower level, linearise the limits with its Jacobians, solve that LP,
step, and test for convergence. `Sab.run` is that loop. docs/formulation.md gives what each device
that is added to it was measured to be worth.
"""

from dataclasses import dataclass

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.sab.curvature import Curvature, corrected
from netcap_pyomo.capacity.sab.cuts import Cuts
from netcap_pyomo.capacity.sab.feasibility import refuse_runaway, restore
from netcap_pyomo.capacity.sab.plateaus import Plateaus
from netcap_pyomo.capacity.sab.radius import FIRST_RADIUS, WELL_KEPT, Radius
from netcap_pyomo.capacity.sab.steps import Step, Stepper
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.profiles import SabSettings

ACCEPTED = 0.05
"""The share of its promise that a step must keep. It is low, as each trial costs an equilibrium."""
SURCHARGE = 1.5
"""Excess is charged at this multiple of the LP's prices, so that breaking a limit does not pay."""
LEAST_CHARGE = 0.3
"""As a share of the median price: a limit that has no price yet is not free to break."""
MOST_EXCESS = 0.1
"""No step may break a limit by more. Further out, flows divert, and slopes show no way back."""
MOST_COARSE = 0.1
"""The inexactness of equilibria and slopes while steps still promise 0.1% of the objective."""
HALVINGS = 2
"""Probes on the way back from a plateau, to find where the limit rose."""
LONGEST_WAIT = 25
"""Iterations between feasible points, for a run that is stopped. The first waits are shorter."""
SETTLED = 1e-4
"""From this excess a few Newton steps lead inside the limits, and lose next to nothing."""
_SMOOTH_GAIN = 1e-7
"""Where the loads are smooth, even so small a gain shows that the climb is not over."""
_LEAST_SHRINK = 0.2
_MOST_FAILURES, _SETTLING_STEPS = 25, 20


@dataclass(frozen=True, eq=False)
class Merit:
    """The objective, less a charge on each limit's excess."""

    charges: Floats
    plateaus: Plateaus

    @classmethod
    def of(cls, step: Step, plateaus: Plateaus) -> "Merit":
        return cls(np.maximum(SURCHARGE * step.prices, LEAST_CHARGE * step.usual_price), plateaus)

    def __call__(self, trial: Trial) -> float:
        return trial.objective - float(self.charges @ np.maximum(self.plateaus.excess(trial), 0))

    def promise(self, at: Trial, step: Step) -> float:
        """The gain in merit that the LP predicts."""
        return at.objective + step.gain - float(self.charges @ step.overshoot) - self(at)


class Sab:
    """One climb. With a `rival`, it leaves the search as it was unless it can beat that point.

    If it `lands`, it finds a feasible point now and then, for a run that is stopped on the way.
    """

    def __init__(
        self,
        search: Search,
        start: Trial,
        radius: float = FIRST_RADIUS,
        rival: Trial | None = None,
        lands: bool = True,
    ) -> None:
        self._search, self._at, self._rival = search, start, rival
        self._before: Trial | None = None
        scale = search.problem.upper.scale
        self._radius, self._cuts = Radius(radius, scale), Cuts(scale)
        self._stepper = Stepper(search.problem)
        self._curvature = Curvature(scale) if search.problem.is_smooth else None
        self._most_excess = min(MOST_EXCESS, 10 * radius)
        self._next_landing = 1 if lands and not rival else np.inf

    def run(self, settings: SabSettings | None = None) -> Search:
        search = self._search
        settings = settings or search.problem.profile.sab
        record, idle, failures = -np.inf, 0, search.failures
        min_gain = min(settings.min_gain, _SMOOTH_GAIN) if self._curvature else settings.min_gain
        for number in range(1, settings.max_iterations + 1):
            if search.failure and search.failures > failures + _MOST_FAILURES:
                raise search.failure
            at = self._at
            step, merit, promise = self._plan(lenient=at.inexactness > 0)
            if self._retreat(merit, promise):
                continue
            if merit(at) > record + min_gain * at.objective_scale:
                record, idle = merit(at), 0
            idle += 1
            if idle > settings.patience:
                return self._finish("converged")
            if promise > settings.tolerance * at.objective_scale:
                if self._try(step, merit, promise):
                    refuse_runaway(self._at, step)
                    self._land_if_due(number)
            elif at.inexactness and (exact := search.attempt(at.decision, at)):
                self._at = exact
            else:
                return self._finish("converged", is_exact=True)
        return self._finish("stopped", "iteration limit")

    def _plan(self, lenient: bool) -> tuple[Step, Merit, float]:
        """The LP's step, the merit that its prices make, and the gain in it that is promised."""
        at = self._at
        # However small its share of the radius, a large production must be able to mend an excess.
        outgrown = at.scale - at.problem.upper.scale
        mending = np.clip(2 * at.max_excess, 0, self._radius.size) * outgrown
        reach = np.maximum(self._radius.reach, mending)
        step = self._stepper.ascend(at, reach, self._cuts.seen_from(at), lenient)
        self._cuts.age(step.duals)
        if self._curvature:
            step = self._curvature.bent(at, step, self._stepper, reach)
        merit = Merit.of(step, self._stepper.plateaus)
        return step, merit, merit.promise(at, step)

    def _try(self, step: Step, merit: Merit, promise: float) -> bool:
        """Solve the lower level at the step's end, and move there if enough is gained."""
        at, search = self._at, self._search
        inexactness = min(MOST_COARSE, 100 * promise / at.objective_scale)
        trial = search.attempt(at.decision + step.change, at, inexactness)
        if trial is None:
            self._radius.reject(step.change)
            return False
        kept = (merit(trial) - merit(at)) / promise
        if self._curvature and kept < WELL_KEPT and trial.max_excess < self._most_excess:
            second = search.attempt(corrected(at, step, trial), trial, inexactness)
            if second and merit(second) > merit(trial):
                trial, kept = second, (merit(second) - merit(at)) / promise
        accepted = kept > ACCEPTED and trial.max_excess <= max(self._most_excess, at.max_excess)
        search.record(trial, at, accepted)
        if self._curvature and trial.max_excess < self._most_excess:
            self._curvature.learn(at, trial, step)
        if accepted:
            self._radius.accept(step.change, kept)
            self._at, self._before = trial, at
            self._cuts.moved_to(trial)
            at.release_slopes()
        else:
            self._reject(trial, kept)
        return accepted

    def _reject(self, trial: Trial, kept: float = 0.0) -> None:
        """Shrink the radius, and let the next LP know of the limits that the trial broke.

        A smooth merit is near a parabola, so the share of the promise `kept` shows how far to go.
        """
        at, change = self._at, trial.decision - self._at.decision
        is_parabola = self._curvature and kept < 0
        self._radius.reject(change, max(0.5 / (1 - kept), _LEAST_SHRINK) if is_parabola else 0.5)
        probe: Trial | None = trial
        for halving in range(1, HALVINGS + 2):
            if probe is None or probe.is_feasible:
                return
            if not self._cuts.add(probe, at) or halving > HALVINGS:
                return
            probe = self._search.attempt(at.decision + change / 2**halving, at, trial.inexactness)

    def _retreat(self, merit: Merit, promise: float) -> bool:
        """Take the last step back if the prices at its end show it to be a loss beyond repair."""
        at, before = self._at, self._before
        if not before or merit(before) - merit(at) - promise <= abs(
            at.objective - before.objective
        ):
            return False
        self._at, self._before = before, None
        self._reject(at)
        return True

    def _land_if_due(self, number: int) -> None:
        """Iterates lie just outside the limits. Find a point inside, and go on from outside."""
        control = self._search.problem.control
        if number >= self._next_landing:
            self._restore(margin=0.2)
            is_late = control.remaining < 0.3 * control.time_limit
            self._next_landing = number + (4 if is_late else min(2 * number, LONGEST_WAIT))

    def _settle(self) -> None:
        """Narrow the radius step by step, which brings the iterates close to the limits."""
        for _ in range(_SETTLING_STEPS):
            if self._at.max_excess < SETTLED:
                return
            size, (step, merit, promise) = self._radius.size, self._plan(lenient=False)
            if not self._retreat(merit, promise) and promise > 0:
                self._try(step, merit, promise)
            if not step.given_up.any():
                self._radius.narrow(size / 2)

    def _restore(self, margin: float = 0.0) -> None:
        restore(self._search, self._stepper, self._at, self._radius.size, self._cuts, margin)

    def _finish(self, status: str, reason: str = "", is_exact: bool = False) -> Search:
        search, rival = self._search, self._rival
        least = 100 * search.problem.profile.sab.tolerance * self._at.objective_scale
        if not rival or self._at.objective > rival.objective + least:
            if status == "converged":
                self._settle()
            search.offer(self._at)
            self._restore()
        if rival and search.best is rival:
            return search
        search.is_exact = is_exact
        return search.end(status, reason) if search.best else search.end("stalled")
