"""SAB's subproblem: the linearised upper level, solved by row generation.

A row of slopes costs a linear solve in the lower level, and a city has thousands of limits. So the
LP starts with the limits that were near to binding, and takes in others as its step breaks them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, Ints, totals
from netcap_pyomo.capacity.interface import Point, Problem
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.lp import LpSolver, Tangents
from netcap_pyomo.capacity.sab.plateaus import Plateaus

_FEW_LIMITS = 150
"""Up to so many limits, all are in the LP from the start."""
_ROWS_PER_ROUND = 100
_NEARLY_BINDING = 1e-4
_NEAR = 0.01
"""A limit with this much room after a step, or less, may be in the next LP from its start."""
_FULL_PENALTY = 1e3
"""The LP's charge for a unit of excess that it cannot avoid, in units of the objective."""
_STEERED_PENALTY = 3.0
_MEDIAN_PRICES = 10.0
"""A steered penalty is `_STEERED_PENALTY` × a limit's last price, or × so many median prices."""
_PENALTY_RAISES = 3
_TOLERATED_RISE = 1e-3
"""A steered penalty is raised if the LP pays it in order to add more than this to an excess."""
_RESTORATION_COST = 1.5
"""What restoration charges for moving a decision, as a multiple of the steepest gain."""
_DROPPED_SLOPES = 0.01
"""At an inexact point, a row's slopes below this × the inexactness × its largest are dropped."""

_Solve = Callable[[Tangents], tuple[Floats, Floats]]
"""Solves the LP for given rows, and returns its step and the rows' duals."""


@dataclass(frozen=True, eq=False)
class Step:
    """A solution of SAB's linear program: the change in the decisions, its gain, and its duals."""

    change: Floats
    """By decision."""
    gain: float
    """The predicted gain in the objective."""
    overshoot: Floats
    """By limit: the excess that the LP could not avoid."""
    prices: Floats
    """By limit: its shadow price, which is the objective gained per unit of excess allowed."""
    duals: Floats
    """By row of the LP, with the cuts last. A limit's price is the sum over its rows."""
    pays_penalty: Bools
    """By limit: whether the LP would sooner pay the penalty than meet it."""

    @property
    def median_price(self) -> float:
        """The median of the positive shadow prices, or 0 if there is none."""
        if not self.prices.any():
            return 0.0
        return float(np.median(self.prices[self.prices > 0]))


class Subproblem:
    """The linearised upper level, whose LP gives the steps for one run of SAB.

    Between solves it remembers which limits were near to binding, and their last shadow prices.
    """

    def __init__(self, problem: Problem, plan: SearchPlan) -> None:
        self.plan = plan
        self.plateaus = Plateaus(plan)
        self._problem = problem
        self._lp = LpSolver(problem.formulation, problem.profile.lp)
        self._working_set: Ints = np.empty(0, dtype=np.int64)
        self._last: Step | None = None

    def ascent_step(
        self,
        at: Point,
        reach: Floats,
        cuts: Tangents | None = None,
        steer: bool = False,
        gradient: Floats | None = None,
    ) -> Step:
        """Return the LP's best step from a point, of at most `reach` in each decision.

        The LP maximises along the objective's gradient, or along another `gradient`, less penalties
        for breaking the linearised limits and the extra rows `cuts`. `steer` lets the penalties
        start low, from the last shadow prices, and raises those for which the LP would break a
        limit further. At the full penalty it would give up everything for one limit that a single
        step cannot mend.
        """
        gradient = at.gradient if gradient is None else gradient
        penalties = np.full(len(at.excess), np.inf)
        last = self._last
        if steer and self.plan.devices.penalty_steering and last and last.prices.any():
            prices = np.maximum(last.prices, _MEDIAN_PRICES * last.median_price)
            penalties = _STEERED_PENALTY * prices
        for _ in range(_PENALTY_RAISES + 1):
            step = self._last = self._ascend(at, reach, cuts, gradient, penalties)
            excess = np.maximum(self.plateaus.excess(at), 0)
            is_too_low = step.pays_penalty & (step.overshoot > excess + _TOLERATED_RISE)
            if not np.isfinite(penalties[is_too_low]).any():
                break
            penalties[is_too_low] *= 10
        return step

    def restoration_step(
        self, at: Point, reach: Floats, cuts: Tangents | None = None, margin: float = 0.0
    ) -> Step:
        """Return a short step from `at` that meets the linearised limits, as far as it can.

        The LP maximises the objective's gain, less a charge on the step's scaled ℓ1 length of 1.5
        times the objective's steepest slope. No decision moves more than `reach`, and `cuts` are
        extra rows. It aims inside the limits of links, turns and car parks by the share `margin`.
        """
        upper = self._problem.upper
        gradient = at.gradient
        down, up = at.step_bounds(reach)
        penalties = np.full(len(at.excess), self._full_penalty(at, gradient))
        move_cost = _RESTORATION_COST * self._steepest_slope(gradient) / upper.scale
        # Each decision has two variables: how far it rises, and how far it falls.
        gains = np.r_[gradient - move_cost, -gradient - move_cost]
        most = np.r_[up, -down]

        def solve(rows: Tangents) -> tuple[Floats, Floats]:
            """Solve the restoration LP over those rows, and return its step and their duals."""
            split = replace(rows, slopes=np.hstack([rows.slopes, -rows.slopes]))
            dropped = _DROPPED_SLOPES * at.inexactness
            moves, duals = self._lp.maximise(gains, 0 * most, most, split, penalties, dropped)
            rise, fall = np.split(moves, 2)
            return rise - fall, duals

        rows, change, duals, _ = self._generate_rows(at, solve, cuts, margin)
        return _step(at, gradient, rows, change, duals, penalties)

    def _ascend(
        self, at: Point, reach: Floats, cuts: Tangents | None, gradient: Floats, penalties: Floats
    ) -> Step:
        """Return the step within `reach` that maximises gradient · step, less violation penalties.

        `penalties` is by limit, and is capped at the full penalty. `cuts` are extra rows. The
        limits that the step comes near are remembered, as the first rows of the next LP.
        """
        down, up = at.step_bounds(reach)
        penalties = np.minimum(penalties, self._full_penalty(at, gradient))

        def solve(rows: Tangents) -> tuple[Floats, Floats]:
            """Solve the LP over those rows, and return its step and their duals."""
            dropped = _DROPPED_SLOPES * at.inexactness
            return self._lp.maximise(gradient, down, up, rows, penalties, dropped)

        rows, change, duals, predicted = self._generate_rows(at, solve, cuts)
        if predicted is not None:
            enforced = np.flatnonzero(~self._problem.upper.exempt)
            moved = np.abs(predicted[enforced] - at.excess[enforced])
            allowance = np.minimum(_NEAR + moved, 2 * moved + _NEARLY_BINDING)
            self._working_set = enforced[predicted[enforced] > -allowance]
        return _step(at, gradient, rows, change, duals, penalties)

    def _generate_rows(
        self, at: Point, solve: _Solve, cuts: Tangents | None, margin: float = 0.0
    ) -> tuple[Tangents, Floats, Floats, Floats | None]:
        """Solve the LP, and add the limits that its step would break, until it breaks no other.

        `solve` solves it for given rows. `cuts` are extra rows, and `margin` tightens the limits of
        links, turns and car parks by that share. Returns the last rows, step and duals, and every
        limit's predicted relative violation, or None for that if all limits were rows.
        """
        upper = self._problem.upper
        control = self._problem.control
        enforced = np.flatnonzero(~upper.exempt)
        limits = enforced
        if len(enforced) > _FEW_LIMITS:
            limits = np.union1d(self._working_set, np.flatnonzero(at.excess > -_NEARLY_BINDING))
        while True:
            rows = self.plateaus.tangents(at, limits)
            if cuts is not None:
                rows += cuts
            if margin:
                rows = replace(rows, excess=rows.excess + margin * upper.physical[rows.limits])
            control.check()
            with control.phase("lp"):
                change, duals = solve(rows)
            control.counts["lp_solves"] += 1
            if len(limits) == len(enforced):
                return rows, change, duals, None
            predicted = at.predicted(change)
            broken = np.setdiff1d(np.flatnonzero(predicted > 1e-9), limits)
            if not len(broken):
                return rows, change, duals, predicted
            worst = broken[np.argsort(-predicted[broken])[:_ROWS_PER_ROUND]]
            limits = np.union1d(limits, worst)

    def _steepest_slope(self, gradient: Floats) -> float:
        """Return the largest entry of |gradient| × the decisions' scales, or 1 if all are 0."""
        return np.abs(gradient * self._problem.upper.scale).max(initial=0) or 1.0

    def _full_penalty(self, at: Point, gradient: Floats) -> float:
        """Return the LP's highest charge per unit of violation, far above any shadow price."""
        typical_gain = self._steepest_slope(gradient) * len(gradient) ** 0.5
        return _FULL_PENALTY * max(abs(at.objective), typical_gain)


def _step(
    at: Point, gradient: Floats, rows: Tangents, change: Floats, duals: Floats, penalties: Floats
) -> Step:
    """Build a `Step` from an LP's solution `change` and the `duals` of its `rows`.

    A limit may have several rows: its price is the sum of their duals, and its remaining violation
    their largest. `penalties` is what the LP charged per unit of each limit's violation.
    """
    overshoot = np.zeros(len(at.excess))
    np.maximum.at(overshoot, rows.limits, rows.excess + rows.slopes @ change)
    prices = totals(rows.limits, duals, len(at.excess))
    pays_penalty = prices > 0.99 * penalties
    return Step(change, float(gradient @ change), overshoot, prices, duals, pays_penalty)
