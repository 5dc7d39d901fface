"""SAB's main loop: sequential linear programming with a trust region and an exact penalty.

Plain SAB solves the lower level, linearises the limits with its Jacobians, solves that LP, takes a
step, and tests for convergence. Here the step is bounded by a trust region, and accepted only if a
merit function rises. docs/formulation.md states the steps and the safeguards.
"""

from typing import NamedTuple

import numpy as np

from netcap_pyomo.capacity.interface import Point
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.curvature import Curvature, second_order_correction
from netcap_pyomo.capacity.sab.cuts import Cuts
from netcap_pyomo.capacity.sab.merit import Merit
from netcap_pyomo.capacity.sab.radius import TrustRegion
from netcap_pyomo.capacity.sab.restoration import restore
from netcap_pyomo.capacity.sab.subproblem import Step, Subproblem
from netcap_pyomo.capacity.search import AnySearch

_BISECTIONS = 2
_INEXACTNESS_PER_GAIN = 100
"""A trial point may be off by this multiple of its predicted gain, as a share of the objective."""
_EXCESS_PER_RADIUS = 10
"""A climb with a small first radius has a lower cap on excess: this multiple of that radius."""
_LEAST_SHRINK_FACTOR = 0.2
_INTERIM_MARGIN = 0.2
"""An interim restoration aims inside the limits by this share of the excess, to take few steps."""
_LATE = 0.3
_LATE_INTERVAL = 4
"""In the last `_LATE` of the time limit, interim restorations come every so many steps."""
_SETTLED = 1e-4
"""From this excess a few Newton steps lead inside the limits, and lose next to nothing."""
_WORTHWHILE_TOLERANCES = 100
"""A climb must beat an incumbent by so many times the tolerance to be restored to feasibility."""


class _Proposal(NamedTuple):
    """A step that the LP proposes, the merit function that will judge it, and its predicted gain.

    The gain is in that merit function, whose penalties come from the step's shadow prices.
    """

    step: Step
    merit: Merit
    predicted_gain: float


def climb(
    search: AnySearch, start: Point, plan: SearchPlan, incumbent: Point | None = None
) -> None:
    """Run SAB from one start to a local optimum, and leave its best point and status in `search`.

    `plan` holds the radius, tolerances and budgets. `incumbent` is the search's best point from an
    earlier run. If it is given, the search keeps its status unless this run finds a better one.
    """
    _Climb(search, start, plan, incumbent).run()


class _Climb:
    """The state of one run of SAB: its iterate, trust region, cuts and curvature.

    Iterates usually lie just outside the limits. Only restoration leads inside them.
    """

    def __init__(
        self, search: AnySearch, start: Point, plan: SearchPlan, incumbent: Point | None
    ) -> None:
        scale = search.problem.upper.scale
        self._search = search
        self._plan = plan
        self._devices = plan.devices
        self._incumbent = incumbent
        self._iterate = start
        self._previous: Point | None = None
        self._region = TrustRegion(plan, scale)
        self._subproblem = Subproblem(search.problem, plan)
        self._cuts = Cuts(plan, scale)
        self._curvature = Curvature(scale) if plan.devices.curvature else None
        self._excess_cap = np.inf
        if plan.devices.excess_cap:
            self._excess_cap = min(plan.max_excess, _EXCESS_PER_RADIUS * plan.radius)
        # An incumbent is already an answer for a run that is stopped.
        self._next_restoration = 1 if plan.devices.interim_restoration and not incumbent else np.inf

    def run(self) -> None:
        """Take SAB steps until a stopping rule holds, restore feasibility, and end the search.

        It stops when the LP predicts next to no gain, when the merit function stops rising, or at
        the iteration limit. Raises the last SolverError if too many trial points could not be
        evaluated.
        """
        search = self._search
        plan = self._plan
        earlier_failures = search.failures
        best_merit = -np.inf
        iterations_without_progress = 0
        for number in range(1, plan.max_iterations + 1):
            if search.failure and search.failures > earlier_failures + plan.max_failures:
                raise search.failure
            at = self._iterate
            proposal = self._propose(steer=at.inexactness > 0)
            if self._undo_if_lost(proposal):
                continue

            merit = proposal.merit(at)
            if merit > best_merit + plan.stall_gain * at.objective_scale:
                best_merit = merit
                iterations_without_progress = 0
            iterations_without_progress += 1
            if self._devices.stall_test and iterations_without_progress > plan.patience:
                return self._finish("converged")

            if proposal.predicted_gain > plan.tolerance * at.objective_scale:
                if self._try(proposal):
                    search.problem.refuse_unbounded(self._iterate.decision, proposal.step.change)
                    self._restore_if_due(number)
            elif not self._make_iterate_exact():
                return self._finish("converged", is_exact=True)
        return self._finish("stopped", "iteration limit")

    def _propose(self, steer: bool) -> _Proposal:
        """Solve the LP at the iterate, and return its step with the merit function to judge it.

        `steer` lets the LP start from lower penalties on broken limits. Cuts that have long been
        slack are dropped, and the step uses the curvature estimate if there is one.
        """
        at = self._iterate
        # A production far above its usual scale must be able to move enough to mend an excess.
        outgrown = at.scale - at.problem.upper.scale
        mending = np.clip(2 * at.max_excess, 0, self._region.radius) * outgrown
        reach = np.maximum(self._region.reach, mending)
        step = self._subproblem.ascent_step(at, reach, self._cuts.tangents_at(at), steer)
        self._cuts.drop_idle(step.duals)
        if self._curvature:
            step = self._curvature.quadratic_step(at, step, self._subproblem, reach)
        merit = Merit(self._plan, step, self._subproblem.plateaus)
        return _Proposal(step, merit, merit.predicted_gain(at, step))

    def _try(self, proposal: _Proposal) -> bool:
        """Evaluate the end of a step, accept or reject it, and return whether it was accepted.

        Either way the trust region is updated. An accepted point becomes the iterate. A step is
        rejected if it gains too little of its predicted merit, breaks a limit too far, or cannot be
        evaluated.
        """
        at = self._iterate
        step = proposal.step
        trial = self._trial_point(proposal)
        if trial is None:
            self._region.reject(step.change)
            return False
        ratio = self._gain_ratio(proposal, trial)
        is_within_cap = trial.max_excess <= max(self._excess_cap, at.max_excess)
        accepted = ratio > self._plan.accept_ratio and is_within_cap
        self._search.record(trial, at, accepted)
        if self._curvature and trial.max_excess < self._excess_cap:
            self._curvature.update(at, trial, step)
        if accepted:
            self._region.accept(step.change, ratio)
            self._previous = at
            self._iterate = trial
            self._cuts.prune(trial)
            at.release_slopes()
        else:
            self._reject(trial, ratio)
        return accepted

    def _trial_point(self, proposal: _Proposal) -> Point | None:
        """Return the evaluated end of a proposed step, or None if it cannot be evaluated.

        If the step gains too little of its predicted merit, and is not far outside the limits, a
        second-order correction is tried where the plan allows. That point is returned instead if it
        has more merit.
        """
        at = self._iterate
        step, merit, predicted_gain = proposal
        inexactness = 0.0
        if self._devices.inexact_equilibria:
            allowed = _INEXACTNESS_PER_GAIN * predicted_gain / at.objective_scale
            inexactness = min(self._plan.max_inexactness, allowed)
        trial = self._search.attempt(at.decision + step.change, at, inexactness)
        if trial is None or not self._devices.second_order_correction:
            return trial
        is_poor = self._gain_ratio(proposal, trial) < self._plan.expand_ratio
        if is_poor and trial.max_excess < self._excess_cap:
            decision = second_order_correction(at, step, trial)
            corrected = self._search.attempt(decision, trial, inexactness)
            if corrected and merit(corrected) > merit(trial):
                return corrected
        return trial

    def _gain_ratio(self, proposal: _Proposal, trial: Point) -> float:
        """Return the actual gain in merit from the iterate to a trial point, over the predicted."""
        merit = proposal.merit
        return (merit(trial) - merit(self._iterate)) / proposal.predicted_gain

    def _reject(self, trial: Point, ratio: float = 0.0) -> None:
        """Shrink the trust region after `trial` is rejected, and add cuts for limits it broke.

        `ratio` is the step's actual over its predicted gain; a negative one may shrink the region
        more. If a broken limit is flat at `trial`, points nearer the iterate are evaluated for
        better cuts.
        """
        at = self._iterate
        change = trial.decision - at.decision
        factor = 0.5
        if self._devices.interpolation and ratio < 0:
            # This is the peak of the parabola with the predicted slope and the actual gain.
            factor = max(0.5 / (1 - ratio), _LEAST_SHRINK_FACTOR)
        self._region.reject(change, factor)

        bisections = _BISECTIONS if self._devices.bisection else 0
        point: Point | None = trial
        for number in range(bisections + 1):
            if point is None or point.is_feasible:
                return
            is_on_plateau = self._cuts.add(point, at)
            if not is_on_plateau or number == bisections:
                return
            halfway = at.decision + change / 2 ** (number + 1)
            point = self._search.attempt(halfway, at, trial.inexactness)

    def _undo_if_lost(self, proposal: _Proposal) -> bool:
        """Go back to the previous iterate if the last accepted step now proves to be a clear loss.

        It is judged by the newer merit function of `proposal`. The loss must exceed the proposal's
        predicted gain, plus the last step's change in the objective. The step then counts as
        rejected. Returns whether it was undone, which it never is if the plan has no `undo`.
        """
        at = self._iterate
        previous = self._previous
        if previous is None or not self._devices.undo:
            return False
        loss = proposal.merit(previous) - proposal.merit(at) - proposal.predicted_gain
        if loss <= abs(at.objective - previous.objective):
            return False
        self._iterate = previous
        self._previous = None
        self._reject(at)
        return True

    def _make_iterate_exact(self) -> bool:
        """Solve an inexact iterate again at full precision, and return whether that was done."""
        at = self._iterate
        exact = self._search.attempt(at.decision, at) if at.inexactness else None
        if exact:
            self._iterate = exact
        return exact is not None

    def _restore_if_due(self, number: int) -> None:
        """Look for a feasible point near the iterate, if that is due at the iteration `number`.

        A search that is cut short then has an answer. The intervals grow, but are short near the
        time limit. The iterate stays where it is.
        """
        if number < self._next_restoration:
            return
        self._restore(_INTERIM_MARGIN)
        control = self._search.problem.control
        if control.remaining < _LATE * control.time_limit:
            self._next_restoration = number + _LATE_INTERVAL
        else:
            self._next_restoration = number + min(2 * number, self._plan.restoration_interval)

    def _settle(self) -> None:
        """Take a few more steps with a halving radius, until the iterate is nearly feasible."""
        for _ in range(self._plan.settling_steps):
            if self._iterate.max_excess < _SETTLED:
                return
            radius = self._region.radius
            proposal = self._propose(steer=False)
            if not self._undo_if_lost(proposal) and proposal.predicted_gain > 0:
                self._try(proposal)
            if not proposal.step.pays_penalty.any():
                self._region.narrow(radius / 2)

    def _restore(self, margin: float = 0.0) -> None:
        """Offer the search a feasible point near the iterate, if one is found. The iterate stays.

        Each step aims inside the limits by the share `margin` of the present violation.
        """
        radius = self._region.radius
        restore(self._search, self._subproblem, self._iterate, radius, self._cuts, margin)

    def _finish(self, status: str, reason: str = "", is_exact: bool = False) -> None:
        """Seek a feasible point near the last iterate, and end the search with that status.

        The status is "stalled" instead if the search has no feasible point. `is_exact` says that
        the LP predicted no further gain. A run that fails to beat its incumbent leaves the status
        as it was.
        """
        search = self._search
        incumbent = self._incumbent
        worthwhile = _WORTHWHILE_TOLERANCES * self._plan.tolerance * self._iterate.objective_scale
        if not incumbent or self._iterate.objective > incumbent.objective + worthwhile:
            if status == "converged" and self._devices.settling:
                self._settle()
            search.offer(self._iterate)
            self._restore()
        if incumbent and search.best is incumbent:
            return
        search.is_exact = is_exact
        if search.best:
            search.end(status, reason)
        else:
            search.end("stalled")
