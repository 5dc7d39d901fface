"""A way back for a load that has jumped just over its limit, and is flat there.

That happens once every trip that could switch to a link has switched. The true slopes then show no
way back, so the last steep ones stand in, with a guess at how far the point is from the edge.
"""

from typing import NamedTuple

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
    def __init__(self) -> None:
        self._last: dict[int, _Slope] = {}

    def tangents(self, at: Trial, limits: Ints) -> Tangents:
        """Those of the limits at `at`, which is told what is assumed of it."""
        slopes, upper = at.slopes(limits), at.problem.upper
        steepness = np.linalg.norm(slopes * upper.scale, axis=1).tolist()
        is_over = (at.excess[limits] > FEASIBLE) & upper.physical[limits]
        for k, limit in enumerate(limits.tolist()):
            last = self._last.get(limit)
            if limit in at.assumed:
                slopes[k] = at.assumed[limit]
            elif is_over[k] and last and last.towers_over(steepness[k]):
                depth = max(DEEPER * last.depth, at.excess[limit], at.worst / DEEPER)
                at.assume(limit, depth, last.slopes)
                slopes[k], self._last[limit] = last.slopes, last._replace(depth=depth)
            else:
                self._last[limit] = _Slope(slopes[k].copy(), steepness[k])
        return Tangents(limits, at.excess[limits], slopes)
