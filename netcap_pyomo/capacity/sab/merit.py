"""The merit function by which SAB judges a step: an exact (ℓ1) penalty function."""

import numpy as np

from netcap_pyomo.capacity.interface import Point
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.plateaus import Plateaus
from netcap_pyomo.capacity.sab.subproblem import Step

_PENALTY_FLOOR = 0.3
"""The least penalty, as a share of the median shadow price. No limit is then free to break."""


class Merit:
    """An ℓ1 merit function: the objective, less a penalty on each limit's relative violation.

    The penalties are a multiple of the shadow prices in the LP's `step`, so that breaking a limit
    does not pay. Each iteration thus has its own merit function. `plateaus` may put a larger,
    assumed violation in place of a true one whose slopes have gone flat.
    """

    def __init__(self, plan: SearchPlan, step: Step, plateaus: Plateaus) -> None:
        floor = _PENALTY_FLOOR * step.median_price if plan.devices.penalty_floor else 0.0
        self._penalties = np.maximum(plan.penalty_factor * step.prices, floor)
        self._plateaus = plateaus

    def __call__(self, point: Point) -> float:
        """Return a point's objective, less the penalties on the limits that it breaks."""
        excess = np.maximum(self._plateaus.excess(point), 0)
        return point.objective - float(self._penalties @ excess)

    def predicted_gain(self, at: Point, step: Step) -> float:
        """Return the gain in merit that the LP predicts for a step from a point."""
        return at.objective + step.gain - float(self._penalties @ step.overshoot) - self(at)
