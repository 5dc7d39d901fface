"""A first-order check that owes nothing to the method that found the point.

It has its own LP, and believes a way up only when the true equilibrium there confirms it.
"""

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import Trial
from netcap_pyomo.capacity.search import Search
from netcap_pyomo.errors import SolverError
from netcap_pyomo.nlp.linear import maximise

RADII = 1e-2 * 0.4 ** np.arange(12)
"""In units of each decision's scale."""
_NEAR = 0.05


def find_ascent(search: Search, at: Trial, share: float = 0.0) -> tuple[Trial, float] | None:
    """A point close by that gains more than `sab.min_gain` of the objective, and its distance.

    What it breaks of a limit is charged at twice that limit's price. Raises SolverError if the
    slopes promise such a gain, and the lower level has no solution on the way to it. A `share`
    takes the place of `sab.min_gain`.
    """
    control = at.problem.control
    wanted = (share or at.problem.profile.sab.min_gain) * at.objective_scale
    limits = np.flatnonzero(at.excess > -_NEAR)
    slopes, room = at.slopes(limits), np.maximum(-at.excess[limits], 0)
    blocked: SolverError | None = None
    for radius in RADII:
        control.check()
        control.report("checking for a way up")
        reach = radius * at.scale
        down, up = at.step_bounds(reach)
        with control.phase("lp"):
            step, duals = _best_step(at.gradient, down, up, slopes, room, reach)
        if at.gradient @ step <= wanted:
            break
        if (probe := search.attempt(at.decision + step, at)) is None:
            blocked = search.failure
            continue
        prices = np.bincount(limits, duals, len(at.excess))
        broken = np.maximum(probe.excess - np.maximum(at.excess, 0), 0)
        usual = np.mean(prices[prices > 0]) if prices.any() else at.objective_scale
        charge = 2 * np.maximum(prices, usual) @ broken
        if probe.objective - at.objective - charge > wanted:
            return probe, radius
        # Across a kink the limits have other slopes, which the next LP must respect as well.
        blocked, crossed = None, np.argsort(-broken)[: min(40, np.count_nonzero(broken))]
        there = probe.slopes(crossed)
        limits, slopes = np.concatenate([limits, crossed]), np.vstack([slopes, there])
        room = np.concatenate([room, np.maximum(there @ step - probe.excess[crossed], 0)])
    if blocked:
        raise blocked
    return None


def _best_step(
    gain: Floats, down: Floats, up: Floats, slopes: Floats, room: Floats, reach: Floats
) -> tuple[Floats, Floats]:
    """And each row's dual. The LP is scaled so that its numbers are about 1."""
    rows = slopes * reach
    sizes, unit = np.abs(rows).max(1, initial=1e-300), np.abs(gain * reach).max() or 1.0
    near = np.abs(rows).sum(1) > room + 1e-12
    rows, room = (rows / sizes[:, None])[near], (room / sizes)[near]
    step, prices = maximise(gain * reach / unit, down / reach, up / reach, rows, room)
    duals = np.zeros(len(near))
    duals[near] = prices * unit / sizes[near]
    return step * reach, duals
