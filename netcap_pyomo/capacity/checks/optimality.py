"""A first-order optimality check that does not rely on the method that found the point.

It solves its own LP in ever smaller boxes around the point, and believes a predicted gain only when
the true equilibrium confirms it.
"""

from typing import Any, NamedTuple

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.interface import Point
from netcap_pyomo.capacity.search import AnySearch
from netcap_pyomo.errors import SolverError
from netcap_pyomo.nlp.linear import maximise

RADII = 1e-2 * 0.4 ** np.arange(12)
"""The half-widths of the boxes, in units of each decision's scale."""
_NEAR = 0.05
"""A limit with more room than this is left out of the first LP."""
_MOST_CUTS_PER_PROBE = 40


class Ascent(NamedTuple):
    """A point that is better than the one checked, and the radius within which it was found.

    The radius is the half-width of a box, in units of each decision's scale.
    """

    point: Any
    radius: float


def find_ascent(search: AnySearch, at: Point, min_gain: float = 0.0) -> Ascent | None:
    """Look for a point near `at` that gains more than a share `min_gain` of the objective.

    It probes LP steps in ever smaller boxes, and offers each probe to `search`. The point found may
    break limits, but its gain must outweigh a charge of at least twice their shadow prices. A
    `min_gain` of 0 means the plan's.

    Returns None if there is no such point, so that `at` is a local optimum to that precision.
    Raises SolverError if the last probe that promised a gain could not be solved.
    """
    control = at.problem.control
    wanted = (min_gain or at.problem.plan.min_gain) * at.objective_scale
    limits = np.flatnonzero(at.excess > -_NEAR)
    slopes = at.slopes(limits)
    slack = np.maximum(-at.excess[limits], 0)
    failure: SolverError | None = None
    for radius in RADII:
        control.check()
        control.report("checking for a better point nearby")
        with control.phase("lp"):
            step, duals = _best_step(at, radius * at.scale, slopes, slack)
        if at.gradient @ step <= wanted:
            break
        probe = search.attempt(at.decision + step, at)
        if probe is None:
            failure = search.failure
            continue
        failure = None
        prices = np.bincount(limits, duals, len(at.excess))
        added_excess = np.maximum(probe.excess - np.maximum(at.excess, 0), 0)
        mean_price = np.mean(prices[prices > 0]) if prices.any() else at.objective_scale
        charge = 2 * np.maximum(prices, mean_price) @ added_excess
        if probe.objective - at.objective - charge > wanted:
            return Ascent(probe, radius)

        # Across a kink the limits have other slopes, which the next LP must respect as well.
        count = min(_MOST_CUTS_PER_PROBE, np.count_nonzero(added_excess))
        broken = np.argsort(-added_excess)[:count]
        slopes_there = probe.slopes(broken)
        limits = np.concatenate([limits, broken])
        slopes = np.vstack([slopes, slopes_there])
        slack = np.concatenate([slack, np.maximum(slopes_there @ step - probe.excess[broken], 0)])
    if failure:
        raise failure
    return None


def _best_step(at: Point, reach: Floats, slopes: Floats, slack: Floats) -> tuple[Floats, Floats]:
    """Maximise the linearised objective over steps within `reach`, with slopes · step ≤ slack.

    Returns the step and each row's dual. The LP is scaled so that its numbers are about 1.
    """
    down, up = at.step_bounds(reach)
    gain = at.gradient * reach
    gain_unit = np.abs(gain).max() or 1.0
    rows = slopes * reach
    can_bind = np.abs(rows).sum(1) > slack + 1e-12
    row_units = np.abs(rows[can_bind]).max(1, initial=1e-300)
    scaled_rows = rows[can_bind] / row_units[:, None]
    scaled_slack = slack[can_bind] / row_units
    step, prices = maximise(gain / gain_unit, down / reach, up / reach, scaled_rows, scaled_slack)
    duals = np.zeros(len(can_bind))
    duals[can_bind] = prices * gain_unit / row_units
    return step * reach, duals
