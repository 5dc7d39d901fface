"""Feasibility restoration: Newton steps from an iterate just outside the limits to one inside."""

from copy import copy

import numpy as np

from netcap_pyomo.capacity.interface import Point
from netcap_pyomo.capacity.sab.cuts import Cuts
from netcap_pyomo.capacity.sab.subproblem import Subproblem
from netcap_pyomo.capacity.search import AnySearch

_REACH_PER_EXCESS = 10
"""However small the radius, a step may go this multiple of the excess, in units of scale."""
_INEXACTNESS_PER_EXCESS = 10
_MOST_EXCESS_FOR_MARGIN = 0.05


def restore(
    search: AnySearch,
    subproblem: Subproblem,
    start: Point,
    radius: float,
    cuts: Cuts | None = None,
    margin: float = 0.0,
) -> None:
    """Look for a feasible point near `start` by Newton-like LP steps, and offer each to the search.

    Each step meets the linearised limits and any `cuts`. It maximises the objective's gain less a
    larger charge on its scaled ℓ1 length, so it is short. `radius` bounds it, unless the violation
    calls for more. Scaling the productions back would not do, since loads are not monotone in them.

    With a `margin`, each step aims inside the limits by that share of the violation, so that fewer
    steps and rougher equilibria are enough. It may give up without a feasible point.
    """
    plan = subproblem.plan
    scale = search.problem.upper.scale
    cuts = copy(cuts) if cuts else Cuts(plan, scale)
    at: Point | None = start
    for _ in range(plan.restoration_steps):
        if at is None or at.is_feasible:
            return
        reach = np.maximum(radius * scale, _REACH_PER_EXCESS * at.max_excess * at.scale)
        inside = margin * min(at.max_excess, _MOST_EXCESS_FOR_MARGIN)
        step = subproblem.restoration_step(at, reach, cuts.tangents_at(at), inside)
        if not step.change.any():
            return
        cuts.add(at)
        inexactness = 0.0
        if margin and plan.devices.inexact_equilibria:
            inexactness = min(plan.max_inexactness, _INEXACTNESS_PER_EXCESS * at.max_excess)
        at = search.attempt(at.decision + step.change, at, inexactness)
