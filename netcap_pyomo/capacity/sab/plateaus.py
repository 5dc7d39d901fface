"""Substitute slopes for a load that has risen just above its limit, and is flat there.

That happens once every trip that could switch to a link has switched. The true slopes then show no
way back. So the limit's last steep slopes stand in, with a guess at how far back the rise began.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.capacity.interface import FEASIBLE, Point
from netcap_pyomo.capacity.plan import SearchPlan
from netcap_pyomo.capacity.sab.lp import Tangents

_FLAT = 0.05
"""A broken limit is on a plateau if its slopes have fallen to this share of the last ones."""
_GROWTH = 3.0
"""What multiplies the assumed excess at each further point on the plateau."""
_MOST_ASSUMED_EXCESS = 0.3


class _Remembered(NamedTuple):
    """A limit's last steep slopes, their scaled length, and the excess assumed with them."""

    slopes: Floats
    steepness: float
    assumed_excess: float = 0.0

    def should_replace(self, steepness: float) -> bool:
        """Tell whether these slopes should stand in for true ones of that scaled length."""
        return steepness < _FLAT * self.steepness and self.assumed_excess < _MOST_ASSUMED_EXCESS


class Plateaus:
    """Gives one climb its tangents and excesses, with substitutes for limits on a plateau.

    A point itself keeps its true values. If the plan has no plateau slopes, nothing is replaced.
    """

    def __init__(self, plan: SearchPlan) -> None:
        self._is_on = plan.devices.plateau_slopes
        self._last: dict[int, _Remembered] = {}
        self._substitutes: WeakKeyDictionary[Point, dict[int, _Remembered]] = WeakKeyDictionary()

    def excess(self, at: Point) -> Floats:
        """Return every limit's excess at a point: the true one, or that assumed on a plateau."""
        excess = at.excess.copy()
        for limit, substitute in self._substitutes.get(at, {}).items():
            excess[limit] = substitute.assumed_excess
        return excess

    def tangents(self, at: Point, limits: Ints) -> Tangents:
        """Return the LP's rows for those limits at a point, with substitutes on a plateau."""
        slopes = at.slopes(limits)
        if self._is_on:
            self._substitute(at, limits, slopes)
        return Tangents(limits, self.excess(at)[limits], slopes)

    def _substitute(self, at: Point, limits: Ints, slopes: Floats) -> None:
        """Overwrite the rows of `slopes` whose limits are on a plateau, and remember the others."""
        upper = at.problem.upper
        substitutes = self._substitutes.setdefault(at, {})
        steepness = np.linalg.norm(slopes * upper.scale, axis=1).tolist()
        is_overloaded = (at.excess[limits] > FEASIBLE) & upper.physical[limits]
        for row, limit in enumerate(limits.tolist()):
            last = self._last.get(limit)
            if limit in substitutes:
                slopes[row] = substitutes[limit].slopes
            elif is_overloaded[row] and last and last.should_replace(steepness[row]):
                guess = max(
                    _GROWTH * last.assumed_excess, at.excess[limit], at.max_excess / _GROWTH
                )
                substitutes[limit] = self._last[limit] = last._replace(assumed_excess=guess)
                slopes[row] = last.slopes
            else:
                self._last[limit] = _Remembered(slopes[row].copy(), steepness[row])
