"""The corners near an optimum, which may be higher although the way to them starts downhill.

Smooth limits need not be convex. So a city has a few optima close together, and which of them a
climb reaches depends on its start. An edge lets go of one limit or bound that binds, and keeps the
others. The LP follows it if it is paid a little for that.
"""

from collections.abc import Iterator

import numpy as np

from netcap_pyomo.arrays import Floats
from netcap_pyomo.capacity.bilevel import VERIFIED, Trial
from netcap_pyomo.capacity.sab.radius import FIRST_RADIUS, NARROW_RADIUS, WIDE_RADIUS
from netcap_pyomo.capacity.sab.steps import Step, Stepper
from netcap_pyomo.capacity.sab.trust_region import Sab
from netcap_pyomo.capacity.search import Search

_PUSH, _MOST_EDGES = 0.04, 50
"""Edges are tried that fall by less than this share of the objective's steepest slope."""
_COARSENESS, _WORTHWHILE = 0.1, 1e-6
"""An edge's end is solved this coarsely. A climb goes on from it if it gains the second share."""


def try_edges(search: Search) -> Search:
    """Move from corner to better corner, until every flat edge of the last one has been tried.

    An edge that failed at an earlier corner seldom works at a later one, so it waits until last.
    """
    stepper, best, tried = Stepper(search.problem), None, set()
    while search.best is not best and search.status == "converged" and (best := search.best):
        corner = stepper.ascend(best, NARROW_RADIUS * best.scale)
        edges = sorted(_pushed_gains(best, corner), key=lambda each: each[0] in tried)
        for number, (edge, gain) in enumerate(edges, 1):
            tried.add(edge)
            search.problem.control.report(f"trying edge {number} of {len(edges)} of an optimum")
            step = stepper.ascend(best, FIRST_RADIUS * best.scale, gain=gain)
            if (end := search.attempt(best.decision + step.change, best, _COARSENESS)) is None:
                continue
            # What curvature has done to the limits that bind there is charged at their prices.
            gained = end.objective - best.objective - step.prices @ np.nan_to_num(end.excess)
            if gained > corner.gain + _WORTHWHILE * best.objective_scale:
                search.record(end, best, accepted=True)
                Sab(search, end, WIDE_RADIUS, rival=best).run()
            if search.best is not best:
                break
        else:
            if corner.gain > _WORTHWHILE * best.objective_scale:
                return Sab(search, best, NARROW_RADIUS, rival=best).run()
    return search


def _pushed_gains(at: Trial, corner: Step) -> Iterator[tuple[int, Floats]]:
    """Yield the flattest edges, each with a gradient that tilts it upwards.

    An edge has the number of what it lets go of. Bounds are numbered after the limits. A climb
    ends a little inside its corner, so the LP's short step to that `corner` shows what binds.
    """
    binding = np.flatnonzero((corner.prices > 0) | (at.excess > -VERIFIED))
    room, each = np.array(at.step_bounds(np.inf * at.scale)), np.eye(len(at.decision))
    is_bound = (np.abs(room - corner.change) < VERIFIED * at.scale).ravel()
    rows = np.vstack([at.slopes(binding) * at.scale, np.vstack([-each, each])[is_bound]])
    edges = np.r_[binding, len(at.excess) + np.flatnonzero(is_bound)]
    ways, gain = -np.linalg.pinv(rows, 1e-9), at.gradient * at.scale
    ways /= np.linalg.norm(ways, axis=0) + 1e-300
    falls, push = -gain @ ways, _PUSH * np.abs(gain).max()
    for k in np.argsort(falls)[: min(np.count_nonzero(falls < push), _MOST_EDGES)]:
        yield int(edges[k]), (gain + push * ways[:, k]) / at.scale
