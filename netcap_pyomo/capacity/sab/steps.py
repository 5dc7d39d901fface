"""Steps from the linearised upper level, with rows added only as they turn out to matter."""

from dataclasses import dataclass, replace

import numpy as np

from netcap_pyomo.arrays import Bools, Floats, Ints, totals
from netcap_pyomo.capacity.bilevel import Bilevel, Trial
from netcap_pyomo.capacity.sab.lp import LpSolver, Tangents
from netcap_pyomo.capacity.sab.plateaus import Plateaus

_FEW_LIMITS = 150
_NEAR = 0.01
_ROWS_PER_ROUND = 100
_PENALTY = 1e3
LENIENCY = 3.0
"""Far from an optimum, excess that the LP cannot avoid costs this multiple of the limit's price.

In a city some limit is often too far over for one step to mend. At the full penalty the LP would
give up everything else for it.
"""
_USUAL_PRICES, _RAISES = 10.0, 3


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
    given_up: Bools
    """By limit: whether the LP would sooner pay its penalty than meet it."""

    @property
    def usual_price(self) -> float:
        return float(np.median(self.prices[self.prices > 0])) if self.prices.any() else 0.0


class Stepper:
    def __init__(self, problem: Bilevel) -> None:
        self._problem = problem
        self._lp = LpSolver(problem.formulation, problem.profile.lp)
        self._watched: Ints = np.empty(0, dtype=np.int64)
        self.plateaus = Plateaus()
        self._last: Step | None = None

    def ascend(
        self,
        at: Trial,
        reach: Floats,
        cuts: Tangents | None = None,
        lenient: bool = False,
        gain: Floats | None = None,
    ) -> Step:
        """Return the best step of at most `reach` in each decision, for the objective or a `gain`.

        Cuts are measured from `at`.
        """
        penalties, last = np.full(len(at.excess), np.inf), self._last
        if lenient and last and last.prices.any():
            penalties = LENIENCY * np.maximum(last.prices, _USUAL_PRICES * last.usual_price)
        for _ in range(_RAISES + 1):
            self._last = step = self._solve(at, reach, cuts, penalties=penalties, gain=gain)
            too_cheap = step.given_up & (
                step.overshoot > np.maximum(self.plateaus.excess(at), 0) + _NEAR / 10
            )
            if not np.isfinite(penalties[too_cheap]).any():
                break
            penalties[too_cheap] *= 10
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
        penalties: Floats | float = np.inf,
        gain: Floats | None = None,
    ) -> Step:
        upper, control = self._problem.upper, self._problem.control
        gain, (down, up) = at.gradient if gain is None else gain, at.step_bounds(reach)
        worth = np.abs(gain * upper.scale).max(initial=0) or 1.0
        full = _PENALTY * max(abs(at.objective), worth * len(gain) ** 0.5)
        penalties = np.minimum(penalties, np.full(len(at.excess), full))
        least = 0.01 * at.inexactness
        enforced = np.flatnonzero(~upper.exempt)
        limits = enforced
        if len(enforced) > _FEW_LIMITS:
            limits = np.union1d(self._watched, np.flatnonzero(at.excess > -1e-4))
        while True:
            tangents = self.plateaus.tangents(at, limits)
            tangents = tangents + cuts if cuts else tangents
            if margin:
                inside = margin * upper.physical[tangents.limits]
                tangents = replace(tangents, excess=tangents.excess + inside)
            control.check()
            with control.phase("lp"):
                if friction:
                    drag = friction * worth / upper.scale
                    both = replace(tangents, slopes=np.hstack([tangents.slopes, -tangents.slopes]))
                    gains, most = np.r_[gain - drag, -gain - drag], np.r_[up, -down]
                    moves, duals = self._lp.maximise(gains, 0 * most, most, both, penalties, least)
                    change = np.subtract(*np.split(moves, 2))
                else:
                    change, duals = self._lp.maximise(gain, down, up, tangents, penalties, least)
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
        return Step(
            change, float(gain @ change), overshoot, prices, duals, prices > 0.99 * penalties
        )
