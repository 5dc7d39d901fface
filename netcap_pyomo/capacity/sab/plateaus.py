"""A way back for a load that has jumped just over its limit, and is flat there.

That happens once every trip that could switch to a link has switched. The true slopes then show no
way back, so the last steep ones stand in, with a guess at how far the point is from the edge.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from netcap_pyomo.arrays import Floats, Ints
from netcap_pyomo.capacity.bilevel import FEASIBLE, Trial
from netcap_pyomo.capacity.sab.lp import Tangents

FLAT = 0.05
"""A broken limit is on a plateau if its slopes have fallen to this share of the last ones."""
DEEPER = 3.0
"""What multiplies the guess at each further point on the plateau."""
_DEEPEST = 0.3


class _Slope(NamedTuple):
    slopes: Floats
    steepness: float
    depth: float = 0.0

    def towers_over(self, steepness: float) -> bool:
        return steepness < FLAT * self.steepness and self.depth < _DEEPEST


class Plateaus:
    """One climb's guesses. A trial itself keeps its true excess."""

    def __init__(self) -> None:
        self._last: dict[int, _Slope] = {}
        self._assumed: WeakKeyDictionary[Trial, dict[int, _Slope]] = WeakKeyDictionary()

    def excess(self, at: Trial) -> Floats:
        """By limit: how far over it the point is taken to be."""
        excess = at.excess.copy()
        for limit, assumed in self._assumed.get(at, {}).items():
            excess[limit] = assumed.depth
        return excess

    def tangents(self, at: Trial, limits: Ints) -> Tangents:
        slopes, upper = at.slopes(limits), at.problem.upper
        assumed = self._assumed.setdefault(at, {})
        steepness = np.linalg.norm(slopes * upper.scale, axis=1).tolist()
        is_over = (
            (at.excess[limits] > FEASIBLE) & upper.physical[limits] & (not at.problem.is_smooth)
        )
        for k, limit in enumerate(limits.tolist()):
            last = self._last.get(limit)
            if limit in assumed:
                slopes[k] = assumed[limit].slopes
            elif is_over[k] and last and last.towers_over(steepness[k]):
                depth = max(DEEPER * last.depth, at.excess[limit], at.max_excess / DEEPER)
                assumed[limit] = self._last[limit] = last._replace(depth=depth)
                slopes[k] = last.slopes
            else:
                self._last[limit] = _Slope(slopes[k].copy(), steepness[k])
        return Tangents(limits, self.excess(at)[limits], slopes)
