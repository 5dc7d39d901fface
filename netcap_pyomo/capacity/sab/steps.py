"""Steps from the linearised upper level, with rows added only as they turn out to matter."""

from dataclasses import dataclass

import numpy as np

from netcap_pyomo.arrays import Floats, Ints, totals
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.sab.lp import LpSolver, Tangents

_FEW_LIMITS = 150
_NEAR = 0.01
_ROWS_PER_ROUND = 100
_PENALTY = 1e3


@dataclass(frozen=True, eq=False)
class Step:
    change: Floats
    gain: float
    """In the objective, as the LP predicts it."""
    overshoot: Floats
    """By limit: the excess that the LP could not avoid."""
    prices: Floats
    """By limit: objective gained per unit of excess allowed."""
    duals: Floats


class Stepper:
    def __init__(self, problem: Bilevel) -> None:
        self._problem = problem
        self._lp = LpSolver(problem.formulation, problem.profile.lp)
        self._usual_price = np.inf
        self._watched: Ints = np.empty(0, dtype=np.int64)

    def ascend(self, at: Trial, reach: Floats, cuts: Tangents | None = None) -> Step:
        """The best step of at most `reach` in each decision. Cuts are measured from `at`."""
        # The full penalty would give up any amount of the objective to shed the last overshoot.
        step = self._solve(at, reach, cuts, 0.0, 3 * self._usual_price)
        if step.overshoot.sum() > 0.5 * np.maximum(at.excess, 0).sum() + 1e-10:
            step = self._solve(at, reach, cuts, 0.0) if self._usual_price < np.inf else step
        if step.overshoot.sum() <= 1e-10 and step.prices.any():
            self._usual_price = step.prices.max()
        return step

    def restore(self, at: Trial, reach: Floats, cuts: Tangents | None = None) -> Step:
        """The least step that meets the limits, sparing the objective where it can."""
        return self._solve(at, reach, cuts, friction=1.5)

    def _solve(
        self,
        at: Trial,
        reach: Floats,
        cuts: Tangents | None,
        friction: float,
        most_penalty: float = np.inf,
    ) -> Step:
        upper, control = self._problem.upper, self._problem.control
        gain = at.gradient
        down, up = (
            np.maximum(upper.lower - at.decision, -reach),
            np.minimum(upper.upper - at.decision, reach),
        )
        worth = np.abs(gain * upper.scale).max(initial=0) or 1.0
        penalty = min(most_penalty, _PENALTY * max(abs(at.objective), worth * len(gain) ** 0.5))
        enforced = np.flatnonzero(~upper.exempt)
        limits = enforced
        if len(enforced) > _FEW_LIMITS:
            limits = np.union1d(self._watched, np.flatnonzero(at.excess > -1e-4))
        while True:
            tangents = Tangents(limits, at.excess[limits], at.slopes(limits))
            tangents = tangents + cuts if cuts else tangents
            control.check()
            with control.phase("lp"):
                if friction:
                    drag = friction * worth / upper.scale
                    both = Tangents(
                        tangents.limits,
                        tangents.excess,
                        np.hstack([tangents.slopes, -tangents.slopes]),
                    )
                    gains, most = (
                        np.concatenate([gain - drag, -gain - drag]),
                        np.concatenate([up, -down]),
                    )
                    moves, duals = self._lp.maximise(gains, 0 * most, most, both, penalty)
                    change = np.subtract(*np.split(moves, 2))
                else:
                    change, duals = self._lp.maximise(gain, down, up, tangents, penalty)
            control.counts["lp_solves"] += 1
            if len(limits) == len(enforced):
                break
            predicted = at.predicted(change)
            broken = np.setdiff1d(np.flatnonzero(predicted > 1e-9), limits)
            if not len(broken):
                moved = np.abs(predicted[enforced] - at.excess[enforced])
                near = predicted[enforced] > -np.minimum(_NEAR + moved, 2 * moved + 1e-4)
                if not friction:
                    self._watched = enforced[near]
                break
            limits = np.union1d(limits, broken[np.argsort(-predicted[broken])[:_ROWS_PER_ROUND]])

        overshoot = np.zeros(len(at.excess))
        np.maximum.at(overshoot, tangents.limits, tangents.excess + tangents.slopes @ change)
        prices = totals(tangents.limits, duals, len(at.excess))
        return Step(change, float(gain @ change), overshoot, prices, duals)
