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
LENIENCY = 4.0
"""Far from an optimum, excess that the LP cannot avoid costs this multiple of the last top price.

In a city some limit is often too far over for one step to mend. At the full penalty every other
limit's price would soar with it, and the whole climb would wait.
"""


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
        self._watched: Ints = np.empty(0, dtype=np.int64)
        self._top_price = 0.0

    def ascend(self, at: Trial, reach: Floats, cuts: Tangents | None = None) -> Step:
        """The best step of at most `reach` in each decision. Cuts are measured from `at`."""
        penalty = (LENIENCY * self._top_price if at.coarseness else 0) or np.inf
        step = self._solve(at, reach, cuts, penalty=penalty)
        while step.overshoot[step.prices > 0.99 * penalty].sum() > np.maximum(at.excess, 0).sum():
            step = self._solve(at, reach, cuts, penalty=(penalty := LENIENCY * penalty))
        self._top_price = step.prices.max(initial=0)
        return step

    def restore(
        self, at: Trial, reach: Floats, cuts: Tangents | None = None, margin: float = 0.0
    ) -> Step:
        """The least step that meets the limits, sparing the objective where it can."""
        return self._solve(at, reach, cuts, friction=1.5, margin=margin)

    def _solve(
        self,
        at: Trial,
        reach: Floats,
        cuts: Tangents | None,
        friction: float = 0.0,
        margin: float = 0.0,
        penalty: float = np.inf,
    ) -> Step:
        upper, control = self._problem.upper, self._problem.control
        gain = at.gradient
        down, up = (
            np.maximum(upper.lower - at.decision, -reach),
            np.minimum(upper.upper - at.decision, reach),
        )
        worth = np.abs(gain * upper.scale).max(initial=0) or 1.0
        penalty = min(penalty, _PENALTY * max(abs(at.objective), worth * len(gain) ** 0.5))
        least = 0.01 * at.coarseness
        enforced = np.flatnonzero(~upper.exempt)
        limits = enforced
        if len(enforced) > _FEW_LIMITS:
            limits = np.union1d(self._watched, np.flatnonzero(at.excess > -1e-4))
        while True:
            tangents = Tangents(limits, at.excess[limits], at.slopes(limits))
            tangents = tangents + cuts if cuts else tangents
            if margin:
                inside = margin * upper.physical[tangents.limits]
                tangents = Tangents(tangents.limits, tangents.excess + inside, tangents.slopes)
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
                    moves, duals = self._lp.maximise(gains, 0 * most, most, both, penalty, least)
                    change = np.subtract(*np.split(moves, 2))
                else:
                    change, duals = self._lp.maximise(gain, down, up, tangents, penalty, least)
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
