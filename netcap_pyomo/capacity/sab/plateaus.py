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
    """A limit's gradient from when it was last steep, to stand in where the true one has gone flat.

    `steepness` is its norm in scaled decisions. `assumed_excess` is the relative violation that was
    last assumed with it, or 0 if it has not stood in yet.
    """

    slopes: Floats
    steepness: float
    assumed_excess: float = 0.0

    def should_replace(self, steepness: float) -> bool:
        """Tell whether this remembered gradient should stand in for a true one of norm `steepness`.

        It should if the true one is far flatter, unless the violation assumed has already grown too
        large.
        """
        return steepness < _FLAT * self.steepness and self.assumed_excess < _MOST_ASSUMED_EXCESS


class Plateaus:
    """Supplies SAB's linearised limits, with substitutes for those that are stuck on a plateau.

    A limit is on a plateau if it is broken and its gradient has all but vanished. Its last steep
    gradient then stands in, with an assumed violation. A point itself keeps its true values, and
    nothing is replaced if the plan has no `plateau_slopes`.
    """

    def __init__(self, plan: SearchPlan) -> None:
        self._is_on = plan.devices.plateau_slopes
        self._last: dict[int, _Remembered] = {}
        self._substitutes: WeakKeyDictionary[Point, dict[int, _Remembered]] = WeakKeyDictionary()

    def excess(self, at: Point) -> Floats:
        """Return every limit's relative violation at a point, as SAB should see it.

        That is the true value, except where `tangents` has found the limit broken but flat at this
        point, and has assumed one for it.
        """
        excess = at.excess.copy()
        for limit, substitute in self._substitutes.get(at, {}).items():
            excess[limit] = substitute.assumed_excess
        return excess

    def tangents(self, at: Point, limits: Ints) -> Tangents:
        """Linearise the numbered `limits` at a point, as rows of the LP.

        With the option `plateau_slopes`, a broken limit whose gradient has all but vanished gets
        its last steep gradient, and a violation that is overstated to force a step back. The
        gradients of the other limits are stored for that purpose.
        """
        slopes = at.slopes(limits)
        if self._is_on:
            self._substitute(at, limits, slopes)
        return Tangents(limits, self.excess(at)[limits], slopes)

    def _substitute(self, at: Point, limits: Ints, slopes: Floats) -> None:
        """Overwrite, in `slopes`, the rows of limits that are broken but flat at `at`.

        `slopes` has a row for each of `limits`. Such a limit gets its last steep row, and an
        assumed violation that grows with each point on the plateau. The other rows are remembered.
        """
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
